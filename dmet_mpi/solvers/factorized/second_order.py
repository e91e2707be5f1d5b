"""The 1-RDM to second order in the interaction, from amplitudes that are never all held at once.

With the amplitudes t of MP2, their spin-summed form u, and Y[P, i, a] = sum u_ij^ab L[P, j, b]:

    D_ik = -sum t_ij^ab u_kj^ab        D_bc = sum t_ij^ab u_ij^ac
    D_ia = -(f_ia + sum Y[P, i, c] L[P, c, a] - sum L[P, i, k] Y[P, k, a]) / (e_a - e_i)

The last are the singles, through which correlation changes a dipole most.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import Team
from dmet_mpi.solvers.factorized import problem
from dmet_mpi.solvers.factorized.problem import Channel

ROWS = 256  # pairs ia at a time; fewer would not keep the processor busy


def own_ranges(first: Channel, second: Channel, team: Team) -> Iterator[slice]:
    """This member's ranges of the first channel's virtual orbitals."""
    count = len(first.virtual) if first.ov.size * second.ov.size else 0
    step = min(ROWS // max(first.nocc, 1), count // team.size) + 1
    return (slice(a, a + step) for a in range(0, count, step)[team.rank :: team.size])


def denominators(first: Channel, second: Channel, some: slice) -> Array:
    """e_a + e_b - e_i - e_j as [i, a, j, b], for `some` a."""
    return np.add.outer(first.gaps()[:, some], second.gaps())


def first_order(first: Channel, second: Channel, some: slice) -> Array:
    """-(ia|jb) over those denominators."""
    return problem.product(-first.ov[:, :, some], second.ov) / denominators(first, second, some)


def folded(doubles: Array, second: Channel) -> Array:
    """sum x[i, a, j, b] L[P, j, b], as [P, i, a]."""
    return np.tensordot(second.ov, doubles, ((1, 2), (2, 3)))


def second_densities(left: Array, right: Array) -> tuple[Array, Array]:
    """Those of the second electron's hole and particle, for two arrays [i, a, j, b]."""
    x, y = (each.reshape(-1, *each.shape[2:]) for each in (left, right))
    return np.sum(x @ y.mT, axis=0), np.tensordot(x, y, ((0, 1), (0, 1)))


def second_order_rdm1(channels: Sequence[Channel], progress: Progress, team: Team) -> list[Array]:
    """What correlation adds to one spin's density, for each channel. With projectors it is the
    fragment's share, in the same form as CCSD has it. All members call this."""
    found, occupancy = [np.zeros(c.factors.shape[1:]) for c in channels], 2 // len(channels)
    for (s, first), (t, second) in product(enumerate(channels), repeat=2):
        o1, o2, is_whole = first.nocc, second.nocc, first.projector is second.projector is None
        for some in own_ranges(first, second, team):
            progress(f"the density of MP2, {100 * some.start // len(first.virtual)}%")
            amplitudes = first_order(first, second, some)
            u = occupancy * amplitudes - problem.swapped(amplitudes) if s == t else amplitudes
            singles = _singles(first, folded(u, second), some)
            if not is_whole:
                u = (first.share(u) + problem.swapped(second.share(problem.swapped(u)))) / 2
                singles = (first.share(singles) + _singles(first, folded(u, second), some)) / 2
            holes, particles = second_densities(amplitudes, u)
            found[t][:o2, :o2] -= holes
            found[t][o2:, o2:] += particles
            found[s][:o1, o1:] += 2 * singles
    found = list(map(team.sum, found))
    for rdm1, c in zip(found, channels, strict=True):
        if c.coupling is not None:
            rdm1[: c.nocc, c.nocc :] -= 2 * c.share(c.coupling / c.gaps())
    return [(each + each.T) / 2 for each in found]


def _singles(channel: Channel, y: Array, some: slice) -> Array:
    """The terms of D_ia that come from Y for `some` a."""
    o, factors = channel.nocc, channel.factors
    found = -np.tensordot(y, factors[:, o:, o:][:, some], ((0, 2), (0, 1)))
    found[:, some] += np.tensordot(factors[:, :o, :o], y, ((0, 1), (0, 1)))
    return found / channel.gaps()

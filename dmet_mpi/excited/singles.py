"""Configuration interaction with single excitations (CIS), which finds where the states lie.

    (A r)_ia = (e_a - e_i) r_ia + sum (ia|jb) r_jb - sum (ij|ab) r_jb

The first sum runs over both spins, and so vanishes for the triplets of a closed shell.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, eigh

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import Team
from dmet_mpi.solvers.factorized.problem import Channel, product
from dmet_mpi.solvers.factorized.shares import cut_like
from dmet_mpi.solvers.roots import lowest_roots

Singles = list[Array]  # r[i, a] of each channel, whose squares sum to 1

START = 1200  # the lowest excitations, among which the guesses are exact
TOLERANCE = 2e-3  # the states only choose orbitals, and their energies are good to its square


def lowest_singles(
    channels: Sequence[Channel],
    is_triplet: bool,
    count: int,
    max_steps: int,
    progress: Progress,
    team: Team,
) -> tuple[Array, list[Singles]]:
    """The energies and the vectors of up to so many states. All members call this."""
    coulomb, gaps = 0 if is_triplet else 2 // len(channels), [c.gaps() for c in channels]
    own = [c.factors[team.share(len(c.factors))] for c in channels]

    def apply(vector: Array) -> Array:
        progress("CIS")
        singles = cut_like(vector.astype(own[0].dtype), gaps)
        both = [(x, r, len(r)) for x, r in zip(own, singles, strict=True)]
        charge = coulomb * sum(np.einsum("xia,ia->x", x[:, :o, o:], r) for x, r, o in both)
        parts = [
            np.einsum("x,xia->ia", charge, x[:, :o, o:])
            - np.tensordot(x[:, :o, :o], r @ x[:, o:, o:], ((0, 1), (0, 1)))
            for x, r, o in both
        ]
        return team.sum(_flat(parts)) + _flat(gaps) * vector

    diagonal = _flat([each.singles_diagonal() for each in channels])
    guesses = team.broadcast(None if team.rank else _guesses(channels, coulomb, count), 0)
    assert guesses is not None
    energies, vectors = lowest_roots(apply, diagonal, guesses, TOLERANCE, max_steps, team, True)
    return energies, [cut_like(each.astype(own[0].dtype), gaps) for each in vectors]


def _guesses(channels: Sequence[Channel], coulomb: int, count: int) -> list[Array]:
    diagonals = [each.singles_diagonal() for each in channels]
    highest = np.sort(_flat(diagonals))[:START][-1]
    marks, blocks, rows = [each <= highest for each in diagonals], [], []
    for channel, mark in zip(channels, marks, strict=True):
        (i, a), factors = np.nonzero(mark), channel.factors
        (holes, i), (particles, a) = (np.unique(x, return_inverse=True) for x in (i, a))
        particles = particles + channel.nocc
        eri = product(factors[:, holes[:, None], holes], factors[:, particles[:, None], particles])
        blocks.append(np.diag(channel.gaps()[mark]) - eri[i[:, None], i, a[:, None], a])
        rows.append(channel.ov[:, mark])
    matrix = block_diag(*blocks) + coulomb * np.hstack(rows).T @ np.hstack(rows)
    lowest = eigh(matrix, subset_by_index=(0, min(count, len(matrix)) - 1))[1]
    vectors = np.zeros((lowest.shape[1], len(_flat(marks))))
    vectors[:, _flat(marks)] = lowest.T
    return list(vectors)


def _flat(blocks: Sequence[Array]) -> Array:
    return np.concatenate([each.ravel() for each in blocks])

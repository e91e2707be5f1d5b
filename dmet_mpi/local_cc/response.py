"""The response of all electrons of a large molecule, for the pairs that no domain holds.

Only its long range matters to those, so it is kept in the few auxiliary functions that respond
strongly. `screening.py` defines the response Pi and the screening S.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.local_cc.compressed import Compressed
from dmet_mpi.local_cc.screening import FREQUENCIES, excitation_weights, screening_kernel
from dmet_mpi.numerics.subspace import leading
from dmet_mpi.numerics.team import Team

STRONG = 1e-3  # the weight of an auxiliary function that is kept
OF_ROWS = 0.03  # and of a row of the factors, over that
COUPLED = 1e-4  # hartree; two local orbitals with less between them share hardly a virtual one
BATCH = 12  # orbitals, whose rows together keep the processor busy


@dataclass(frozen=True)
class Response:
    channels: Sequence[Compressed]  # in the strong functions
    whole: Array  # Pi for each frequency
    kernels: Array | None  # see `screening_kernel`, unless no screening is wanted

    @classmethod
    def of(
        cls, channels: Sequence[Compressed], screens: bool, team: Team, progress: Progress
    ) -> Self:
        """All members call this, and those of a node have the result in common."""
        progress("the response of all electrons")
        rows = np.vstack([each.auxiliary[each.weights > STRONG / 3] for each in channels])
        functions = leading(rows, STRONG * len(channels), 0.3, team)[1].T.astype(np.float32)
        del rows
        strong, size = [_in_functions(x, functions, team) for x in channels], functions.shape[1]
        own = np.zeros((len(FREQUENCIES), size, size), np.float32)
        for channel in strong:
            orbitals = range(team.rank, len(channel.space.turn), team.size)
            for start in range(0, len(orbitals), BATCH):
                progress(f"the response of all electrons, {100 * start // len(orbitals)}%")
                some = orbitals[start : start + BATCH]
                rows = np.vstack([channel.auxiliary[channel.rows(i)] for i in some])
                halves = np.hstack([_coupled(channel, i, 2 / len(strong)) for i in some])
                for total, half in zip(own, halves, strict=True):
                    total += rows.T @ half
        own += own.mT
        shape = own.shape
        with team.common_single(*shape) as whole, team.common_single(*shape) as kernels:
            sums = [team.sum_to(each, k % team.size) for k, each in enumerate(own)]
            for k in range(team.rank, len(sums), team.size):
                progress("screening")
                whole[k], kernels[k] = sums[k], screening_kernel(sums[k]) if screens else 0.0
        return cls(strong, whole, kernels if screens else None)


def _in_functions(channel: Compressed, functions: Array, team: Team) -> Compressed:
    kept = np.flatnonzero(channel.weights > OF_ROWS * STRONG)
    own = team.share(len(kept))
    with (
        team.common_single(len(kept), functions.shape[1]) as auxiliary,
        team.common_single(len(kept), channel.virtual.shape[1]) as virtual,
    ):
        auxiliary[own] = channel.auxiliary[kept[own]] @ functions
        virtual[own] = channel.virtual[kept[own]]
    owners, weights = channel.owners[kept], channel.weights[kept]
    return replace(channel, owners=owners, weights=weights, virtual=virtual, auxiliary=auxiliary)


def _coupled(channel: Compressed, orbital: int, occupancy: float) -> Array:
    """sum_j M_ij R_j for each frequency, over the orbitals j up to i, where Pi = R^T M R.

    M is sparse, as two local orbitals are coupled only through the Fock matrix. The term of i
    itself is halved, since the transpose will be added.
    """
    space, own = channel.space, channel.rows(orbital)
    levels, products = space.occupied.mo_energy, space.turn[:, [orbital]] * space.turn
    is_near = np.abs(levels @ products) > COUPLED
    is_near[orbital], is_near[orbital + 1 :] = True, False
    products[:, orbital] /= 2
    rows, gaps = np.flatnonzero(is_near[channel.owners]), space.virtual.mo_energy - levels[:, None]
    owners, others = (np.cumsum(is_near) - 1)[channel.owners[rows]], channel.virtual[rows]
    blocks = []
    for frequency in FREQUENCIES:
        weights = products[:, is_near].T @ excitation_weights(gaps, frequency, occupancy)
        weights = (weights * space.scale**2).astype(np.float32)
        blocks.append(channel.virtual[own] @ (others * weights[owners]).T)
    found = np.vstack(blocks) @ channel.auxiliary[rows]
    return found.reshape(len(blocks), own.stop - own.start, found.shape[1])

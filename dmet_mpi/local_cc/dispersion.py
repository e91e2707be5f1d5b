"""The dispersion between monomers: the energy of the pairs that have one electron on each.

Each occupied orbital of the complex goes to the monomer whose IAOs hold most of it. With the
responses Pi_A of `screening.py`, the direct term is -sum_(A<B) int Tr Pi_A Pi_B dw / 2 pi, and the
screening is that of all monomers together less that of each alone.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.integrals.direct_fit import ROOM, DirectFit
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.screening import FREQUENCIES, WEIGHTS, beyond_second_order, responding
from dmet_mpi.local_cc.weak_pairs import outer_energies
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.team import Team
from dmet_mpi.scratch import Shelf


@dataclass(frozen=True)
class Spaces:
    """The orbitals of one channel, over the basis functions."""

    occupied: list[Levels]  # of each monomer
    virtual: Levels

    @classmethod
    def of(cls, mean_field: MeanField, spin: int, monomers: Sequence[Array]) -> "Spaces":
        """`monomers` mark the local orbitals of each."""
        filling, natural = np.linalg.eigh(mean_field.density[spin])
        filled, spaces = natural[:, filling > 0.5], []
        for own in monomers:
            shares, turn = np.linalg.eigh(filled[own].T @ filled[own])
            spaces.append(filled @ turn[:, shares > 0.5 + 1e-6])
        *occupied, virtual = (
            Levels(each.mo_energy, mean_field.in_integral_basis(each.orbitals[None])[-spin])
            for space in (*spaces, natural[:, filling <= 0.5])
            for each in [Levels.within(space, mean_field.fock[spin])]
        )
        return cls(occupied, virtual)


def dispersion(
    bases: tuple[Any, Any],
    channels: Sequence[Spaces],
    options: TheoryOptions,
    team: Team,
    progress: Progress,
) -> float:
    """`bases` are the orbital and the auxiliary one. All members call this. Beyond MP2, the energy
    is what the weak pairs would be given."""
    fit, parts = DirectFit(*bases, team, progress), np.zeros(3)
    shelf = Shelf("the dispersion", ROOM / team.size)
    own = defaultdict[int, list[tuple[int, int, Array]]](list)  # this member's part of each monomer
    for spin, spaces in enumerate(channels):
        orbitals, virtual = np.hstack([x.orbitals for x in spaces.occupied]), spaces.virtual
        levels = [(k, level) for k, x in enumerate(spaces.occupied) for level in x.mo_energy]
        for i, factors in filter(None, fit.integrals.factors(orbitals, virtual.orbitals, progress)):
            shelf[spin, i] = factors.astype(np.float32)
            own[levels[i][0]].append((spin, i, virtual.mo_energy[:, None] - levels[i][1]))
    for first in range(0, len(WEIGHTS), team.size):  # each member takes one of the frequencies
        mine, total = first + team.rank, np.zeros((bases[1].nao,) * 2, np.float32)
        weight = WEIGHTS[mine] if mine < len(WEIGHTS) else 0.0
        for monomer in range(len(channels[0].occupied)):
            response = np.zeros_like(total)
            for rank, frequency in enumerate(FREQUENCIES[first : first + team.size]):
                part = np.zeros_like(total)
                for spin, i, gaps in own[monomer]:
                    progress("dispersion")
                    root = responding(shelf[spin, i], gaps, frequency, 2 / len(channels))
                    part += root.T @ root
                part = team.sum_to(part, rank)
                response += part if rank == team.rank else 0.0
            parts[0] -= weight * np.sum(total * response, dtype=float)
            parts[2] -= weight and weight * _screening(response)
            total += response
        parts[2] += weight and weight * _screening(total)
    shelf.close()
    parts = team.sum(parts)
    ccsd, triples = outer_energies(parts, options.weak_weights)
    return float({"mp2": parts[0], "ccsd": ccsd, "ccsd(t)": ccsd + triples}[options.theory])


def _screening(response: Array) -> float:
    return float(beyond_second_order(np.linalg.eigvalsh(response.astype(float))).sum())

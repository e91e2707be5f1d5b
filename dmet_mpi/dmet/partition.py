"""The correlated state of the whole system, assembled from each fragment's share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.dmet.energies.base import EnergyFunctional
from dmet_mpi.dmet.energies.electron_count import FermiLevel, surplus_electrons
from dmet_mpi.dmet.observables import FragmentObservables
from dmet_mpi.embedding.electronic_state import HighLevel
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.numerics.tensors import adjoint
from dmet_mpi.solvers import Solution


@dataclass(frozen=True)
class Member:
    """One of the equivalent fragments that a cluster stands for."""

    fragment: int
    basis: Array  # (nspin, norb, m): the cluster's orbitals, moved to this fragment
    spins: slice  # turns the cluster's channels into this fragment's


@dataclass(frozen=True)
class Contribution:
    """All that the root knows of one solved cluster."""

    members: Sequence[Member]
    solution: Solution
    observables: FragmentObservables
    fermi_level: FermiLevel


def electron_count_error(
    fragmentation: Fragmentation,
    members: Mapping[int, Sequence[Member]],
    solutions: Mapping[int, Solution],
) -> Array:
    """sum_x Tr Q_x gamma_x - N, for each species and per cell."""
    error = -fragmentation.counts / fragmentation.cells.n_cells
    for index, solution in solutions.items():
        rows = members[index][0].basis[:, fragmentation.fragments[index]]
        filling = np.sum(rows @ solution.rdm1 * rows.conj(), axis=2).real
        counts = np.tensordot(fragmentation.spins.species(rows.shape[1]), filling)
        error += sum(counts[member.spins] for member in members[index])
    return error


def partition(
    fragmentation: Fragmentation,
    clusters: Sequence[Contribution],
    functionals: Sequence[EnergyFunctional],
    progress: Progress,
) -> HighLevel:
    """gamma = sum_x B_x gamma_x Q_x B_x^H, symmetrised; and the energies that go with it."""
    cells, fragments = fragmentation.cells, fragmentation.fragments
    rdm1, doubles = np.zeros_like(fragmentation.mean_field.density), np.zeros(len(cells.cell))
    correlations = np.zeros((2, len(cells.cell), max(map(len, fragments))))
    source = np.zeros(len(cells.cell), dtype=int)  # the cluster that gives each stored column
    for position, cluster in enumerate(clusters):
        observed, first = cluster.observables, cluster.members[0]
        own = first.basis[0, fragments[first.fragment]].T.real
        occupancies = observed.double_occupancy.reshape(len(cluster.members), -1)
        for member, occupancy in zip(cluster.members, occupancies, strict=True):
            fragment = fragments[member.fragment]
            columns, rows = cells.column[fragment], member.basis[:, fragment]
            rdm1[member.spins, :, columns] = member.basis @ (cluster.solution.rdm1 @ adjoint(rows))
            turn = (rows[0].real @ own) ** 2  # a permutation, for the sites of a lattice
            correlations[:, columns, : len(columns)] = turn @ observed.correlations @ turn.T
            source[columns], doubles[columns] = position, occupancy
    rdm1 = np.array([cells.symmetrize(spin) for spin in rdm1])

    def by_fragment(values: Sequence[float]) -> Array:
        return np.array(values)[source[fragmentation.first_columns]]

    surplus = surplus_electrons(fragmentation, rdm1)
    # The surplus is removed at the Fermi level, which is known only to within half the gap.
    removed = surplus * by_fragment([each.fermi_level.middle for each in clusters])
    doubt = np.abs(surplus) * by_fragment([each.fermi_level.half_gap for each in clusters])
    shares = {
        functional.name: by_fragment([c.observables.energies[functional.name] for c in clusters])
        + functional.global_term(fragmentation, rdm1, progress)
        - removed
        for functional in functionals
    }
    n_unit_cells, constant = fragmentation.hamiltonian.n_unit_cells, fragmentation.constant
    return HighLevel(
        rdm1=rdm1,
        totals={name: float(each.sum() / n_unit_cells + constant) for name, each in shares.items()},
        shares=shares,
        spin_squares=by_fragment([each.observables.spin_square for each in clusters]),
        double_occupancy=doubles[cells.column],
        uncertainty=max(each.solution.uncertainty for each in clusters),
        correlations=correlations,
        energy_uncertainty=float(doubt.sum() / n_unit_cells),
    )


def mixing_weight(errors: Sequence[Array]) -> float:
    """The weight of the first state in the ensemble that comes closest to N electrons.

    On the two sides of a jump both are ground states, so any mixture is one too.
    """
    jump = errors[-1] - errors[0]
    return float(np.clip(errors[-1] @ jump / (jump @ jump), 0, 1)) if jump.any() else 0.0


def mix(sides: Sequence[HighLevel], weight: float) -> HighLevel:
    """The ensemble in which the first state has this weight, and the last the rest."""

    def mixed(first: Any, last: Any) -> Any:
        if isinstance(first, dict):
            return {name: mixed(first[name], last[name]) for name in first}
        return weight * first + (1 - weight) * last

    return HighLevel(**mixed(vars(sides[0]), vars(sides[-1]))) if weight else sides[-1]

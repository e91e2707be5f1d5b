"""Democratic partitioning: every term goes to the impurity whose fragment has its first index."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.store import FragmentObservables
from dmet_mpi.solvers import Solution


@dataclass(frozen=True)
class HighLevel:
    """The correlated state, assembled from the impurities."""

    energy: float  # the democratic one
    rdm1: Array  # (nspin, norb, ncell); its fragment blocks are the P_x
    fragment_energies: Array  # (nfragment,); with the constant they sum to `energy`
    spin_squares: Array  # (nfragment,): S^2 of each fragment's impurity
    double_occupancy: Array  # (norb,)
    uncertainty: float  # of the 1-RDM's elements, where a solver truncates
    # E_HF[rdm1] plus the impurities' cumulants, and its parts. Checkpoints of format 1 lack them.
    cumulant_energy: float | None = None
    cumulant_fragment_energies: Array | None = None
    # On lattices, (2, ncell, most orbitals): of spin and of charge, with each orbital's fragment.
    correlations: Array | None = None

    def energies(self, kind: str) -> tuple[float, Array]:
        """The total and its parts by fragment, "democratic" or "cumulant"."""
        if kind == "democratic":
            return self.energy, self.fragment_energies
        assert self.cumulant_energy is not None and self.cumulant_fragment_energies is not None
        return self.cumulant_energy, self.cumulant_fragment_energies


@dataclass(frozen=True)
class Member:
    """A fragment of an impurity's class."""

    basis: Array  # (nspin, norb, m), by the impurity's spins
    spins: slice  # which turns those into the fragment's


Members = Mapping[int, Mapping[int, Member]]  # by impurity, and then by fragment


def electron_error(
    fragmentation: Fragmentation, members: Members, solutions: Mapping[int, Solution]
) -> Array:
    """The electrons on all fragments minus N, for each spin and per cell."""
    error = -fragmentation.nelec / fragmentation.cells.n_cells
    for index, solution in solutions.items():
        n = len(fragmentation.fragments[index])
        counts = np.einsum("spp->s", solution.rdm1[:, :n, :n])
        error += sum(counts[member.spins] for member in members[index].values())
    return error


def partition(
    fragmentation: Fragmentation,
    members: Members,
    solutions: Mapping[int, Solution],
    observables: Mapping[int, FragmentObservables],
    progress: Progress,
) -> HighLevel:
    cells, fragments = fragmentation.cells, fragmentation.fragments
    rdm1 = np.zeros_like(fragmentation.mean_field.density)
    energies, cumulants, spin_squares, doubles = np.zeros((4, len(cells.cell)))  # by stored column
    shape = (2, len(cells.cell), max(len(fragments[i]) for i in observables))
    correlations = np.zeros(shape) if fragmentation.hamiltonian.n_sites else None
    for index, found in observables.items():
        occupancies = found.double_occupancy.reshape(len(members[index]), -1)
        for (k, member), occupancy in zip(members[index].items(), occupancies, strict=True):
            columns, rows = cells.column[fragments[k]], member.basis[:, fragments[k]]
            rdm1[member.spins, :, columns] = member.basis @ (solutions[index].rdm1 @ rows.mT)
            if correlations is not None:
                turn = rows[0, :, : len(columns)] ** 2  # a permutation
                correlations[:, columns, : len(columns)] = turn @ found.correlations @ turn.T
            energies[columns], spin_squares[columns] = found.energy, found.spin_square
            cumulants[columns], doubles[columns] = found.cumulant_energy, occupancy
    first = cells.column[[fragment[0] for fragment in fragments]]
    rdm1, mean_field = np.array([cells.symmetrize(spin) for spin in rdm1]), fragmentation.mean_field
    separable = mean_field.energy_by_column(
        rdm1, fragmentation.hamiltonian.veff(mean_field, rdm1, progress)
    )
    cumulants = cumulants[first] + np.bincount(fragmentation.owners, separable[cells.column])
    per = fragmentation.hamiltonian.per
    return HighLevel(
        energy=float(energies[first].sum() / per + fragmentation.constant),
        cumulant_energy=float(cumulants.sum() / per + fragmentation.constant),
        cumulant_fragment_energies=cumulants,
        rdm1=rdm1,
        correlations=correlations,
        fragment_energies=energies[first],
        spin_squares=spin_squares[first],
        double_occupancy=doubles[cells.column],
        uncertainty=max(solution.uncertainty for solution in solutions.values()),
    )


def mix(sides: Sequence[HighLevel], errors: Sequence[Array]) -> tuple[HighLevel, Array]:
    """The ensemble of the states on the two sides of a jump that comes closest to N electrons.

    At the jump both are ground states, so any mixture is one too. Returns the remaining error too.
    """
    jump = errors[-1] - errors[0]
    if not jump.any():
        return sides[-1], errors[-1]
    share = float(np.clip(errors[-1] @ jump / (jump @ jump), 0, 1))
    first, last = vars(sides[0]), vars(sides[-1])
    known = [name for name in first if first[name] is not None]
    mixed = HighLevel(**{name: share * first[name] + (1 - share) * last[name] for name in known})
    return mixed, errors[-1] - share * jump

"""Democratic partitioning: every term goes to the impurity whose fragment has its first index."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.host import Share
from dmet_mpi.embedding.layout import Embedding, Layout
from dmet_mpi.solvers import Solution


@dataclass(frozen=True)
class HighLevel:
    """The correlated state, assembled from the impurities."""

    energy: float
    rdm1: Array  # (nspin, norb, ncell); its fragment blocks are the P_x
    fragment_energies: Array  # (nfragment,); with the constant they sum to `energy`
    spin_squares: Array  # (nfragment,): S^2 of each fragment's impurity
    double_occupancy: Array  # (norb,)
    uncertainty: float  # of the 1-RDM's elements, where a solver truncates


def electron_error(
    layout: Layout, embeddings: Mapping[int, Embedding], solutions: Mapping[int, Solution]
) -> Array:
    """The electrons on all fragments minus N, for each spin and per cell."""
    error = -layout.nelec / layout.cells.n_cells
    for index, embedding in embeddings.items():
        n = embedding.projection.n_fragment
        error += len(embedding.members) * np.einsum("spp->s", solutions[index].rdm1[:, :n, :n])
    return error


def partition(
    layout: Layout,
    embeddings: Mapping[int, Embedding],
    solutions: Mapping[int, Solution],
    shares: Mapping[int, Share],
) -> HighLevel:
    cells = layout.cells
    rdm1 = np.zeros_like(layout.mean_field.density)
    energies, spin_squares, doubles = np.zeros((3, len(cells.cell)))  # by stored column
    for index, embedding in embeddings.items():
        share, members = shares[index], embedding.members
        occupancies = share.double_occupancy.reshape(len(members), -1)
        for (member, basis), occupancy in zip(members.items(), occupancies, strict=True):
            fragment = layout.fragments[member]
            columns = cells.column[fragment]
            rdm1[:, :, columns] = basis @ (
                solutions[index].rdm1 @ basis[:, fragment].swapaxes(1, 2)
            )
            energies[columns], spin_squares[columns] = share.energy, share.spin_square
            doubles[columns] = occupancy
    first = cells.column[[fragment[0] for fragment in layout.fragments]]
    return HighLevel(
        energy=float(energies[first].sum() + layout.system.constant),
        rdm1=np.array([cells.symmetrize(spin) for spin in rdm1]),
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
    mixed = HighLevel(**{name: share * first[name] + (1 - share) * last[name] for name in first})
    return mixed, errors[-1] - share * jump

"""What stays fixed through a run: the Hamiltonian, its mean field, and how it is cut up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.solvers import SolverChoice
from dmet_mpi.symmetry.equivalence import Image, SpinFlip, Symmetry, classes, fragment_symmetries
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.base import Hamiltonian

ISOLATED = 1e-4  # a coupling in D that is worth about 1e-8 hartree
ROUGH = 2e-4  # above the noise of a rough D, and far below a symmetry that it breaks by itself


@dataclass(frozen=True)
class Fragmentation:
    hamiltonian: Hamiltonian
    mean_field: MeanField
    fragments: Sequence[Array]
    solvers: Sequence[SolverChoice]  # one for each fragment
    use_symmetry: bool
    fills: bool = True  # whether a small environment is taken whole, and with its interaction
    is_rough: bool = False  # whether the mean field is less precise than a symmetry's usual test

    @property
    def cells(self) -> Translations:
        return self.mean_field.translations

    @property
    def spins(self) -> SpinSpace:
        return self.mean_field.spins

    @property
    def nelec(self) -> Array:
        """The filled orbitals of each channel, as (nspin,)."""
        return self.spins.counts(self.hamiltonian.nelec)

    @property
    def counts(self) -> Array:
        """The fermions of each species, which the chemical potentials must meet."""
        return self.hamiltonian.counts(self.spins)

    @property
    def constant(self) -> float:
        return self.hamiltonian.constant + self.mean_field.core_energy

    @cached_property
    def owners(self) -> Array:
        """The fragment of each local orbital."""
        labels = np.repeat(range(len(self.fragments)), list(map(len, self.fragments)))
        return labels[np.argsort(np.concatenate(self.fragments))]

    @cached_property
    def first_columns(self) -> Array:
        """For each fragment, the stored column that its first orbital is a translate of."""
        return self.cells.column[[fragment[0] for fragment in self.fragments]]

    @cached_property
    def cell_fragments(self) -> list[int]:
        """The fragments of the first cell; all others are translates of these."""
        cell = set(self.cells.cell.tolist())
        return [index for index, fragment in enumerate(self.fragments) if fragment[0] in cell]

    @cached_property
    def symmetries(self) -> list[Symmetry]:
        if not self.use_symmetry or not (
            found := self.hamiltonian.symmetry.point_operations(self.mean_field)
        ):
            return []
        if self.is_rough:  # the Fock matrix has its noise enlarged in nearly dependent functions
            return fragment_symmetries(
                found, self.mean_field.density, self.fragments, self.solvers, ROUGH
            )
        return fragment_symmetries(found, self.mean_field.fock, self.fragments, self.solvers)

    @cached_property
    def spin_flip(self) -> SpinFlip | None:
        if not self.use_symmetry or len(set(self.solvers)) > 1:
            return None
        matrix = self.hamiltonian.symmetry.spin_flip(self.mean_field, self.owners)
        return None if matrix is None else SpinFlip(matrix, self.cells, self.fragments, self.owners)

    @property
    def exact(self) -> bool:
        """Whether every impurity is the whole system for any D: one fragment, or filled halves."""
        reach = (1 + self.fills) * min(map(len, self.fragments))
        return reach >= self.mean_field.density.shape[1]

    @cached_property
    def isolated(self) -> list[int]:
        """The first cell's fragments that the mean field all but cuts off from the rest.

        A projector could take on their correlated blocks only by entangling them with parts that
        they do not interact with. That is harmless if every impurity is the whole system anyway.
        """
        pairs = zip(self.cell_fragments, self.mean_field_couplings, strict=True)
        return [index for index, size in pairs if size < ISOLATED and not self.exact]

    @cached_property
    def mean_field_couplings(self) -> Array:
        return self.couplings(self.mean_field.density)

    @cached_property
    def energy_unit(self) -> float:
        """The largest element of the mean field's f between two fragments."""
        is_between = self.owners[:, None] != self.owners[self.cells.cell]
        return float(np.abs(self.mean_field.fock[0] * is_between).max())

    def couplings(self, density: Array) -> Array:
        """The norm of D[environment, fragment] for each fragment of the first cell."""
        norms = []
        for fragment in (self.fragments[index] for index in self.cell_fragments):
            columns = density[:, :, self.cells.column[fragment]]
            norms.append(np.linalg.norm(np.delete(columns, fragment, axis=1)))
        return np.array(norms) / np.sqrt(len(density))

    def classes(self, density: Array) -> dict[int, list[Image]]:
        is_first = density is self.mean_field.density
        return self._mean_field_classes if is_first else self._classes(density)

    @cached_property
    def _mean_field_classes(self) -> dict[int, list[Image]]:
        return self._classes(self.mean_field.density)

    def _classes(self, density: Array) -> dict[int, list[Image]]:
        known: list[Symmetry | SpinFlip] = [*self.symmetries, *filter(None, [self.spin_flip])]
        return classes(self.cell_fragments, [each for each in known if each.keeps(density)])

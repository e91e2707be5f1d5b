"""What stays fixed through a run, and the embeddings that it gives for a density."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.bath import embedding_basis
from dmet_mpi.embedding.equivalence import Symmetry, classes, fragment_symmetries
from dmet_mpi.embedding.impurity import Projection
from dmet_mpi.systems import MeanField, System, Translations

ISOLATED = 1e-4


@dataclass(frozen=True)
class Embedding:
    """One impurity, which stands for a class of fragments."""

    projection: Projection
    members: dict[int, Array]  # for each fragment of the class, itself first: B (nspin, norb, m)

    @property
    def basis(self) -> Array:
        return next(iter(self.members.values()))


@dataclass(frozen=True)
class Layout:
    system: System
    mean_field: MeanField
    fragments: Sequence[Array]
    solvers: Sequence[Any]  # one for each fragment
    use_symmetry: bool

    @property
    def cells(self) -> Translations:
        return self.mean_field.translations

    @property
    def nelec(self) -> Array:
        """(nspin,)."""
        return np.array(self.system.nelec[: len(self.mean_field.density)])

    @cached_property
    def cell_fragments(self) -> list[int]:
        """The fragments of the first cell; all others are translates of these."""
        cell = set(self.cells.cell.tolist())
        return [index for index, fragment in enumerate(self.fragments) if fragment[0] in cell]

    @cached_property
    def symmetries(self) -> list[Symmetry]:
        operations = self.system.point_operations(self.mean_field) if self.use_symmetry else []
        if not operations:
            return []
        return fragment_symmetries(operations, self.mean_field.fock, self.fragments, self.solvers)

    @property
    def exact(self) -> bool:
        """Whether every impurity is the whole system, as with one fragment or two halves."""
        return 2 * min(map(len, self.fragments)) >= self.system.norb

    @cached_property
    def isolated(self) -> list[int]:
        """The first cell's fragments that the mean field all but cuts off from the rest.

        A projector could take on their correlated blocks only by entangling them with parts that
        they do not interact with. That is harmless if every impurity is the whole system anyway.
        """
        if self.exact:
            return []
        couplings = self.couplings(self.mean_field.density)
        return [
            i for i, size in zip(self.cell_fragments, couplings, strict=True) if size < ISOLATED
        ]

    def couplings(self, density: Array) -> Array:
        """The norm of D[environment, fragment] for each fragment of the first cell."""
        norms = []
        for fragment in (self.fragments[index] for index in self.cell_fragments):
            columns = density[:, :, self.cells.column[fragment]]
            norms.append(np.linalg.norm(np.delete(columns, fragment, axis=1)))
        return np.array(norms) / np.sqrt(len(density))

    def classes(self, density: Array) -> dict[int, dict[int, Array | None]]:
        return classes(self.cell_fragments, [s for s in self.symmetries if s.keeps(density)])

    def embed(
        self, density: Array, fock: Array, previous: Mapping[int, Array]
    ) -> dict[int, Embedding]:
        """One embedding for each class of fragments. `fock` is that of this `density`."""
        embeddings = {}
        for index, members in self.classes(density).items():
            fragment = self.fragments[index]
            basis = embedding_basis(density, self.cells, fragment, previous.get(index))
            local = self.mean_field.local_orbitals
            projection = Projection(
                basis=basis if local is None else local @ basis,
                hcore=self._project([self.mean_field.hcore] * len(basis), basis),
                fock=self._project(fock, basis),
                rdm1=self._project(density, basis),
                n_fragment=len(fragment),
            )
            bases = {
                m: basis if matrix is None else matrix @ basis for m, matrix in members.items()
            }
            embeddings[index] = Embedding(projection, bases)
        return embeddings

    def _project(self, matrices: Sequence[Array] | Array, basis: Array) -> Array:
        projected = np.array(
            [b.T @ self.cells.multiply(m, b) for m, b in zip(matrices, basis, strict=True)]
        )
        return (projected + projected.swapaxes(1, 2)) / 2

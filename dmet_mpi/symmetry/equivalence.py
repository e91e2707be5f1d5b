"""Classes of fragments that a symmetry maps onto each other, and that so share one solve.

Translations are built into the stored matrices, so only the fragments of the first cell appear
here. Point operations are tested anew on every density, since a fit may break them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array
from dmet_mpi.numerics.dense import product
from dmet_mpi.symmetry.translations import Translations

INVARIANT = 2e-7  # above the noise that solves leave in D, and below any real distortion


@dataclass(frozen=True)
class Symmetry:
    matrix: Any  # (norb, norb), sparse and orthogonal
    images: Array  # (nfragment,): the fragment that each one becomes
    tolerance: float = INVARIANT

    def keeps(self, matrices: Array) -> bool:
        is_full = self.matrix.nnz > self.matrix.shape[0] ** 2 / 20  # as it is beside a frozen core
        turn = self.matrix.toarray() if is_full else self.matrix
        changes = (
            product(turn, m) - product(m, turn) if is_full else turn @ m - m @ turn
            for m in matrices
        )
        return all(np.abs(each).max() < self.tolerance for each in changes)

    def takes(self, index: int) -> "Image":
        return Image(int(self.images[index]), self.matrix)


@dataclass(frozen=True)
class Image:
    """The fragment that an operation takes another to. None is the identity."""

    fragment: int
    matrix: Any = None
    flips: bool = False  # the spins


@dataclass(frozen=True)
class SpinFlip:
    """An operation of a lattice that also exchanges the spins."""

    matrix: Any
    cells: Translations
    fragments: Sequence[Array]
    owners: Array

    def keeps(self, matrices: Array) -> bool:
        return self.cells.flip_error(self.matrix, matrices) < INVARIANT

    def takes(self, index: int) -> Image:
        """With the translation back into the first cell."""
        orbital = int(self.matrix[:, [self.fragments[index][0]]].tocoo().row[0])
        images, signs = self.cells.towards(orbital)
        back = csr_array((signs, (np.arange(len(images)), images)), self.matrix.shape)
        fragment = self.owners[self.cells.cell[self.cells.column[orbital]]]
        return Image(int(fragment), back @ self.matrix, True)


def fragment_symmetries(
    operations: Sequence[Any],
    fock: Array,
    fragments: Sequence[Array],
    kinds: Sequence[Any],
    tolerance: float = INVARIANT,
) -> list[Symmetry]:
    """The operations that keep `fock` and map each fragment onto one of the same kind."""
    owner, found = np.empty(fock.shape[1], dtype=int), []
    for index, fragment in enumerate(fragments):
        owner[fragment] = index
    labels = np.array([kinds.index(kind) for kind in kinds])
    for matrix in operations:
        elements = matrix.tocoo()
        rows, columns = (owner[at[np.abs(elements.data) >= tolerance]] for at in elements.coords)
        images = np.empty(len(fragments), dtype=int)
        images[columns] = rows
        whole = np.array_equal(images[columns], rows) and np.array_equal(labels[images], labels)
        if whole and (symmetry := Symmetry(matrix, images, tolerance)).keeps(fock):
            found.append(symmetry)
    return found


def classes(
    indices: Sequence[int], symmetries: Sequence[Symmetry | SpinFlip]
) -> dict[int, list[Image]]:
    """For each representative: its members, itself first."""
    result: dict[int, list[Image]] = {}
    seen: set[int] = set()
    for index in (index for index in indices if index not in seen):
        members = result[index] = [Image(index)]
        seen.add(index)
        for member in members:
            for step in (symmetry.takes(member.fragment) for symmetry in symmetries):
                if step.fragment not in seen:
                    seen.add(step.fragment)
                    path = step.matrix if member.matrix is None else step.matrix @ member.matrix
                    members.append(Image(step.fragment, path, step.flips != member.flips))
    return result

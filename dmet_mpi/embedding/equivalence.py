"""Classes of fragments that a symmetry maps onto each other, and that so share one solve.

Translations are built into the stored matrices, so only the fragments of the first cell appear
here. Point operations are tested anew on every density, since a fit may break them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmet_mpi.common import Array

INVARIANT = 2e-7  # above the noise that solves leave in D, and below any real distortion


@dataclass(frozen=True)
class Symmetry:
    matrix: Any  # (norb, norb), sparse and orthogonal
    images: Array  # (nfragment,): the fragment that each one becomes

    def keeps(self, matrices: Array) -> bool:
        return all(np.abs(self.matrix @ m - m @ self.matrix).max() < INVARIANT for m in matrices)


def fragment_symmetries(
    operations: Sequence[Any], fock: Array, fragments: Sequence[Array], kinds: Sequence[Any]
) -> list[Symmetry]:
    """The operations that keep `fock` and map each fragment onto one of the same kind."""
    owner, found = np.empty(fock.shape[1], dtype=int), []
    for index, fragment in enumerate(fragments):
        owner[fragment] = index
    labels = np.array([kinds.index(kind) for kind in kinds])
    for matrix in operations:
        elements = matrix.tocoo()
        rows, columns = (owner[at[np.abs(elements.data) >= INVARIANT]] for at in elements.coords)
        images = np.empty(len(fragments), dtype=int)
        images[columns] = rows
        whole = np.array_equal(images[columns], rows) and np.array_equal(labels[images], labels)
        if whole and (symmetry := Symmetry(matrix, images)).keeps(fock):
            found.append(symmetry)
    return found


def classes(indices: Sequence[int], symmetries: Sequence[Symmetry]) -> dict[int, dict[int, Any]]:
    """For each representative: its members, with the matrices that take it to them (or None)."""
    result: dict[int, dict[int, Any]] = {}
    seen: set[int] = set()
    for index in (index for index in indices if index not in seen):
        members = result[index] = {index: None}
        queue = [index]
        for member in queue:
            for symmetry in symmetries:
                if (image := int(symmetry.images[member])) not in members:
                    path = members[member]
                    members[image] = symmetry.matrix if path is None else symmetry.matrix @ path
                    queue.append(image)
        seen.update(members)
    return result

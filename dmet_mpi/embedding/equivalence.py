"""Classes of fragments that a symmetry maps onto each other, and that so share one solve.

Translations are built into the stored matrices, so only the fragments of the first cell appear
here. Point operations are tested anew on every density, since a fit may break them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array

INVARIANT = 2e-7


@dataclass(frozen=True)
class Symmetry:
    matrix: Array  # (norb, norb), orthogonal
    images: Array  # (nfragment,): the fragment that each one becomes

    def keeps(self, matrices: Array) -> bool:
        return bool(np.abs(self.matrix @ matrices - matrices @ self.matrix).max() < INVARIANT)


def fragment_symmetries(
    operations: Sequence[Array], fock: Array, fragments: Sequence[Array], kinds: Sequence[Hashable]
) -> list[Symmetry]:
    """The operations that keep `fock` and map each fragment onto one of the same kind."""
    member = np.zeros((fock.shape[1], len(fragments)))
    for index, fragment in enumerate(fragments):
        member[fragment, index] = 1
    found = []
    for matrix in operations:
        flow = member.T @ matrix**2 @ member
        symmetry = Symmetry(matrix, flow.argmax(axis=0))
        flow[symmetry.images, np.arange(len(fragments))] = 0
        alike = all(
            kinds[image] == kind for image, kind in zip(symmetry.images, kinds, strict=True)
        )
        if alike and flow.max() < INVARIANT**2 and symmetry.keeps(fock):
            found.append(symmetry)
    return found


def classes(
    indices: Sequence[int], symmetries: Sequence[Symmetry]
) -> dict[int, dict[int, Array | None]]:
    """For each representative: its members, with the matrices that take it to them."""
    result: dict[int, dict[int, Array | None]] = {}
    seen: set[int] = set()
    for index in indices:
        if index in seen:
            continue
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

"""The motions of the atoms along which the energy can have a slope."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, hstack
from scipy.sparse.csgraph import connected_components

from dmet_mpi.common import Array

NULL = 1e-4  # an eigenvalue that would be zero if the geometry were exactly symmetric


@dataclass(frozen=True)
class Displacements:
    """Those that every operation leaves as they are, and that neither move nor turn a system whose
    energy would not notice. They are counted in a time that is linear in the number of atoms."""

    symmetric: Any  # (3 natom, n), sparse and orthonormal
    rigid: Array  # (up to 6, n), orthonormal: the combinations of those that are left out

    @classmethod
    def of(
        cls,
        coordinates: Array,
        operations: Sequence[tuple[Array, Array]],
        can_move: bool,
        can_turn: bool,
    ) -> Self:
        """An operation is an orthogonal matrix, with the atom that it takes each atom to."""
        natom, centred = len(coordinates), coordinates - coordinates.mean(axis=0)
        motions = [np.zeros(coordinates.size)]
        motions += [np.tile(axis, natom) for axis in np.eye(3) if can_move]
        motions += [np.cross(axis, centred).ravel() for axis in np.eye(3) if can_turn]
        symmetric = _unchanged(natom, operations)
        _, values, rigid = np.linalg.svd(np.array(motions) @ symmetric, full_matrices=False)
        return cls(symmetric, rigid[values**2 > NULL])

    def __len__(self) -> int:
        return self.symmetric.shape[1] - len(self.rigid)

    def directions(self) -> Array:
        """(any, natom, 3), orthonormal."""
        kept = self.symmetric @ scipy.linalg.null_space(self.rigid)
        # A restart must find the same directions, so rounding may not decide them or their signs.
        generic = np.sqrt(np.arange(len(kept)) + 2.0)
        kept = kept @ np.linalg.eigh((kept.T * generic) @ kept)[1]
        return (kept * np.sign(np.sin(generic**3) @ kept)).T.reshape(-1, len(kept) // 3, 3)


def _unchanged(natom: int, operations: Sequence[tuple[Array, Array]]) -> Any:
    """The null space of sum_g (g - 1)^T (g - 1), which has a block for each set of atoms that the
    operations exchange. The blocks of one size are diagonalised together."""
    images = np.array([np.arange(natom), *(each for _, each in operations)])
    links = np.ones(images.size), (images.ravel(), np.tile(images[0], len(images)))
    sets = connected_components(csr_array(links, shape=(natom, natom)))[1]
    order, sizes, found = np.argsort(sets, kind="stable"), np.bincount(sets)[sets], []
    for size in np.unique(sizes):
        atoms, place = order[sizes[order] == size].reshape(-1, size), np.empty(natom, dtype=int)
        place[atoms] = np.arange(size)
        blocks, which = np.zeros((len(atoms), size, 3, size, 3)), np.arange(len(atoms))[:, None]
        for rotation, moved in operations:
            blocks[which, place[moved[atoms]], :, place[atoms], :] += rotation
        total = blocks.reshape(len(atoms), 3 * size, -1)
        values, vectors = np.linalg.eigh(2 * len(operations) * np.eye(3 * size) - total - total.mT)
        block, column = np.nonzero(values < NULL)
        rows = (3 * atoms[block, :, None] + np.arange(3)).ravel()
        entries = vectors[block, :, column].ravel(), (rows, np.repeat(range(len(block)), 3 * size))
        found.append(csr_array(entries, shape=(3 * natom, len(block))))
    return hstack(found, format="csr")

"""Which of an atom's periodic images belongs to a crystal's cell.

The choice decides the fragments, so it must not depend on the image that an input happens to give.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.spelling import listed

ON_THE_FACE = 1e-6  # a fractional coordinate so far below a whole number counts as that number
ALIKE = 1.05  # distances within this ratio join their atoms together, or not at all
NEIGHBOURS = 24  # of each atom, among which its bonds are sought


def placing_shifts(coordinates: Array, vectors: Array) -> Array:
    """The lattice vectors (natom, 3), in whole numbers, that move each atom to its place.

    All atoms are moved into the cell. Then ever more distant ones are joined into clusters, each of
    which follows its first atom. Along an axis this ends as soon as a cluster would meet its own
    image. So molecules become whole, and an evenly bonded network stays in the cell.
    """
    wrapping = -np.floor(coordinates @ np.linalg.inv(vectors) + ON_THE_FACE).astype(int)
    lengths, bonds = _bonds(coordinates + wrapping @ vectors, vectors)
    cluster, shifts = np.arange(len(coordinates)), np.zeros_like(wrapping)
    kept, is_open, start = shifts.copy(), np.ones(3, dtype=bool), 0
    while start < len(bonds) and is_open.any():
        end = np.searchsorted(lengths, ALIKE * lengths[start], side="right")
        for first, second, *image in bonds[start:end]:
            gap = shifts[first] + image - shifts[second]
            if cluster[first] == cluster[second]:
                is_open &= gap == 0
                continue
            low, high = sorted(cluster[[first, second]])
            shifts[cluster == high] += gap if high == cluster[second] else -gap
            cluster[cluster == high] = low
        kept[:, is_open], start = shifts[:, is_open], int(end)
    return wrapping + kept


def _bonds(inside: Array, vectors: Array) -> tuple[Array, Array]:
    """The distances in rising order, and for each its two atoms and the second one's cell."""
    cells, natom = np.indices((5, 5, 5)).reshape(3, -1).T - 2, len(inside)
    tree = KDTree(((cells @ vectors)[:, None] + inside).reshape(-1, 3))
    lengths, found = (each[:, 1:] for each in tree.query(inside, k=1 + NEIGHBOURS))
    # Of the most distant neighbours, rounding has chosen which are found.
    first, place = np.nonzero(lengths < lengths[:, -1:] - 1e-6)
    lengths, (cell, second) = lengths[first, place].round(6), np.divmod(found[first, place], natom)
    order = np.lexsort((cell, second, first, lengths))
    return lengths[order], np.column_stack([first, second, cells[cell]])[order]


def place_atoms(
    coordinates: Array, vectors: Array, kmesh: Sequence[int], as_typed: bool
) -> tuple[Array, list[str]]:
    """The shifts of `placing_shifts`, or zeros for atoms that stay `as_typed`, and warnings."""
    shifts = placing_shifts(coordinates, vectors)
    # Across one k-point, an atom's images are the same orbitals, so those moves do not count.
    moved = np.flatnonzero(shifts[:, np.greater(kmesh, 1)].any(axis=1)).tolist()
    warning = (
        "lies a lattice vector away from the cell or from its nearest neighbours. With "
        "system.as_typed it stays there, so fragments may be torn and the energy may be wrong"
        if as_typed
        else "is moved by a lattice vector, into the cell or to its nearest neighbours; fragments "
        "refer to that place"
    )
    return shifts * (not as_typed), [f"atom {listed(moved)} {warning}"] if moved else []

"""Fragments from the bonds: each heavy atom with its hydrogens, and other hydrogens in groups.

The result depends on where the atoms are, never on their order, and no group reaches from one
molecule to a distant one.
"""

import math

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.systems.elements import covalent_radii
from dmet_mpi.systems.fragments import members

BONDED = 1.35  # times the sum of two covalent radii
REACH = 5.5  # bohr; a hydrogen farther from everything is a fragment of its own
SMALLEST = 3  # hydrogens; the energy of smaller groups converges slowly with the bath
DECIMALS = 4  # distances in bohr that agree to these are equal
SMALL_CELL = 12  # orbitals of a crystal's cell that is one group: that halves the error for h-BN


def bonded_groups(numbers: Array, coordinates: Array) -> Array:
    """The fragment of each atom, from the atomic numbers and the positions (natom, 3) in bohr."""
    radius = covalent_radii(numbers)
    rank = np.argsort(np.lexsort(coordinates.round(DECIMALS).T))  # settles ties
    pairs = KDTree(coordinates).query_pairs(REACH, output_type="ndarray")
    pairs = pairs[(numbers[pairs] == 1).any(axis=1)]
    lengths = np.linalg.norm(np.diff(coordinates[pairs], axis=1)[:, 0], axis=1)
    stretch = lengths.round(DECIMALS) / radius[pairs].sum(axis=1)
    order = np.lexsort((rank[pairs].max(axis=1), rank[pairs].min(axis=1), stretch))
    edges = list(zip(*pairs[order].T.tolist(), (stretch[order] < BONDED).tolist(), strict=True))

    groups, lone = DisjointSet(range(len(numbers))), set(np.flatnonzero(numbers == 1).tolist())
    is_hydrogen = (numbers == 1).tolist()
    for a, b, bonded in edges:
        if bonded and is_hydrogen[a] != is_hydrogen[b] and (a in lone or b in lone):
            groups.merge(a, b)
            lone -= {a, b}

    small = set(lone)  # spares the look-up for atoms whose group is complete

    def smaller_than(size: int, atom: int) -> bool:
        if atom in small and groups.subset_size(atom) >= SMALLEST:
            small.remove(atom)
        return atom in small and groups.subset_size(atom) < size

    for a, b, _ in edges:
        if smaller_than(SMALLEST, a) and smaller_than(SMALLEST, b):
            groups.merge(a, b)
    # What is left joins its nearest neighbour, but a molecule of hydrogen only other hydrogen.
    for a, b, _ in edges:
        size = SMALLEST if a in lone and b in lone else 2
        if smaller_than(size, a) or smaller_than(size, b):
            groups.merge(a, b)
    labels = np.empty(len(numbers), dtype=int)
    for label, group in enumerate(sorted(groups.subsets(), key=min)):
        labels[list(group)] = label
    return labels


def joining_shifts(numbers: Array, coordinates: Array, vectors: Array) -> Array:
    """The lattice vectors (natom, 3), in whole numbers, that move each atom of a cell next to the
    atom that it is most closely bonded to. The bonds are those of a minimum spanning tree."""
    radius, near = covalent_radii(numbers), np.indices((3, 3, 3)).reshape(3, -1).T - 1
    fractions, shifts = coordinates @ np.linalg.inv(vectors), np.zeros((len(numbers), 3), dtype=int)
    best, is_open, last = np.full(len(numbers), np.inf), np.arange(len(numbers)) > 0, 0
    while is_open.any():
        apart = fractions - fractions[last] - shifts[last]
        trials = near - apart.round().astype(int)[:, None]
        lengths = np.linalg.norm((apart[:, None] + trials) @ vectors, axis=2).round(DECIMALS)
        stretch = lengths.min(axis=1) / (radius + radius[last])
        closer = is_open & (stretch < best)
        best[closer] = stretch[closer]
        shifts[closer] = trials[closer, lengths[closer].argmin(axis=1)]
        last = int(np.where(is_open, best, np.inf).argmin())
        is_open[last] = False
    return shifts


def bonded_fragments(
    numbers: Array,
    coordinates: Array,
    sites: Array | None,
    grouped: bool,
    kmesh: tuple[int, ...] | None,
    vectors: Array | None,
) -> tuple[int, tuple[Array, ...]]:
    """The number of fragments, and their orbitals if `sites` gives the atom of each orbital.

    A fragment is one atom, or a bonded group if `grouped`. A crystal repeats those of its cell over
    its `kmesh`. With its `vectors`, a group may reach across the cell's edge.
    """
    mesh, shifts = kmesh or (1, 1, 1), np.zeros((len(numbers), 3), dtype=int)
    if vectors is not None:
        shifts = joining_shifts(numbers, coordinates, vectors)
        coordinates = coordinates + shifts @ vectors
    if grouped and kmesh and sites is not None and len(sites) <= SMALL_CELL:
        labels = np.zeros(len(numbers), dtype=int)
    else:
        labels = bonded_groups(numbers, coordinates) if grouped else np.arange(len(numbers))
    count, copies = int(labels.max()) + 1, math.prod(mesh)
    if sites is None:
        return count * copies, ()
    # For each cell and orbital, the cell of the group that its atom was moved to.
    homes = np.indices(mesh).reshape(3, -1, 1) - shifts[sites].T[:, None]
    labels = count * np.ravel_multi_index(tuple(homes), mesh, mode="wrap") + labels[sites]
    return count * copies, members(labels.tobytes(), count * copies)

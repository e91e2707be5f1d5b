"""Fragments from the bonds: each heavy atom with its hydrogens, and other hydrogens in groups.

The result depends on where the atoms are, never on their order, and no group reaches from one
molecule to a distant one.
"""

import numpy as np
from pyscf.data import radii
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from dmet_mpi.common import Array

BONDED = 1.35  # times the sum of two covalent radii
REACH = 5.5  # bohr; a hydrogen farther from everything is a fragment of its own
SMALLEST = 3  # hydrogens; the energy of smaller groups converges slowly with the bath
DECIMALS = 4  # distances in bohr that agree to these are equal
UNKNOWN_RADIUS = 3.0  # bohr, for the elements beyond PySCF's table


def bonded_groups(numbers: Array, coordinates: Array) -> Array:
    """The fragment of each atom, from the atomic numbers and the positions (natom, 3) in bohr."""
    radius = np.append(radii.COVALENT, UNKNOWN_RADIUS)[np.minimum(numbers, len(radii.COVALENT))]
    rank = np.argsort(np.lexsort(coordinates.round(DECIMALS).T))  # settles ties
    pairs = KDTree(coordinates).query_pairs(REACH, output_type="ndarray")
    pairs = pairs[(numbers[pairs] == 1).any(axis=1)]
    lengths = np.linalg.norm(np.diff(coordinates[pairs], axis=1)[:, 0], axis=1)
    stretch = lengths.round(DECIMALS) / radius[pairs].sum(axis=1)
    order = np.lexsort((rank[pairs].max(axis=1), rank[pairs].min(axis=1), stretch))
    edges = [(*pairs[k].tolist(), stretch[k] < BONDED) for k in order]

    groups, lone = DisjointSet(range(len(numbers))), set(np.flatnonzero(numbers == 1).tolist())
    for a, b, bonded in edges:
        if bonded and (numbers[a] == 1) != (numbers[b] == 1) and (a in lone or b in lone):
            groups.merge(a, b)
            lone -= {a, b}

    def smaller_than(size: int, atom: int) -> bool:
        return atom in lone and groups.subset_size(atom) < size

    for a, b, _ in edges:
        if smaller_than(SMALLEST, a) and smaller_than(SMALLEST, b):
            groups.merge(a, b)
    # What is left joins its nearest neighbour, but a molecule of hydrogen only other hydrogen.
    for a, b, _ in edges:
        size = SMALLEST if a in lone and b in lone else 2
        if smaller_than(size, a) or smaller_than(size, b):
            groups.merge(a, b)
    labels = np.empty(len(numbers), dtype=int)
    for label, members in enumerate(sorted(groups.subsets(), key=min)):
        labels[list(members)] = label
    return labels

"""Whether a crystal's cell and its mesh of k-points make sense. Lengths are in bohr."""

import itertools

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError

CLOSEST = 0.5  # bohr; nearer atoms are one atom given twice, as on both faces of the cell
DENSEST = 0.5  # cubic angstrom an atom; hydrogen at the centre of Jupiter has about that
VACUUM = 12.0  # bohr without atoms, across which nothing hops


def check_cell(vectors: Array, coordinates: Array) -> None:
    if np.linalg.svd(vectors, compute_uv=False)[-1] < CLOSEST:
        raise InputError(
            "system.cell: the vectors span next to no volume; put a chain or a layer in a box"
        )
    if (volume := abs(np.linalg.det(vectors * BOHR)) / len(coordinates)) < DENSEST:
        raise InputError(
            f"system.cell: its volume is too small, at {volume:.2g} cubic angstrom an atom; "
            "are the lengths in nanometres?"
        )
    inside = coordinates @ np.linalg.inv(vectors) % 1 @ vectors
    images = np.array(list(itertools.product((0, -1, 1), repeat=3))) @ vectors
    distances, nearest = KDTree((images[:, None] + inside).reshape(-1, 3)).query(inside, k=2)
    if distances[atom := int(distances[:, 1].argmin()), 1] < CLOSEST:
        first, second = sorted(nearest[atom] % len(inside))
        raise InputError(
            f"system.atoms: atoms {first} and {second} coincide, perhaps across the cell's edge"
        )


def mesh_warnings(kmesh: list[int], vectors: Array, coordinates: Array) -> list[str]:
    inverse = np.linalg.inv(vectors)
    layers = np.sort(coordinates @ inverse % 1, axis=0)
    gaps = np.diff(layers, axis=0, append=layers[:1] + 1).max(axis=0) / np.linalg.norm(
        inverse, axis=0
    )
    return [
        f"system.kmesh: has {kmesh[axis]} points along axis {axis}, across a vacuum; 1 would do"
        for axis in np.flatnonzero((gaps > VACUUM) & np.greater(kmesh, 1))
    ]

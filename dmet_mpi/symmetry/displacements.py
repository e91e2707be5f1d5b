"""The motions of the atoms along which the energy can have a slope."""

from collections.abc import Iterable

import numpy as np

from dmet_mpi.common import Array

NULL = 1e-4  # an eigenvalue that would be zero if the geometry were exactly symmetric


def symmetric_directions(
    coordinates: Array, operations: Iterable[tuple[Array, Array]], can_move: bool, can_turn: bool
) -> Array:
    """Orthonormal displacements (any, natom, 3) that every operation leaves as they are, and that
    neither move nor turn a system whose energy would not notice.

    An operation is an orthogonal matrix, with the atom that it takes each atom to.
    """
    natom, size = len(coordinates), coordinates.size
    excluded, rigid = np.zeros((size, size)), [np.zeros(size)]
    for rotation, images in operations:
        change = np.kron(np.eye(natom)[images].T, rotation) - np.eye(size)
        excluded += change.T @ change
    for axis in np.eye(3):
        rigid += [np.tile(axis, natom)] if can_move else []
        rigid += (
            [np.cross(axis, coordinates - coordinates.mean(axis=0)).ravel()] if can_turn else []
        )
    values, vectors = np.linalg.eigh(excluded + np.transpose(rigid) @ rigid)
    kept = vectors[:, values < NULL]
    # A restart must find the same directions, so rounding may decide neither them nor their signs.
    generic = np.sqrt(np.arange(size) + 2.0)
    kept = kept @ np.linalg.eigh((kept.T * generic) @ kept)[1]
    return (kept * np.sign(np.sin(generic**3) @ kept)).T.reshape(-1, natom, 3)

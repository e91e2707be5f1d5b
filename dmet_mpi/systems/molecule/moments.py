"""The atoms' magnetic moments, where they are given as vectors."""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError

COLLINEAR = 1e-2  # the largest part of a moment that may stand across the others' axis


def along_their_axis(moments: Array) -> Array:
    """Without spin-orbit coupling, the direction of that axis does not matter."""
    if moments.ndim == 1:
        return moments
    axis = np.linalg.svd(moments, full_matrices=False)[2][0]
    along = moments @ axis
    if np.abs(moments - np.outer(along, axis)).max() > COLLINEAR * np.abs(along).max():
        raise InputError(
            "atoms: the initial magnetic moments are not collinear, which only lattices can be; "
            "give each atom one number"
        )
    leading = along.sum().round(6) or along[np.abs(along).round(6).argmax()]
    return along * np.sign(leading)

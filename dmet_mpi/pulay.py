"""Pulay's extrapolation (DIIS) of a fixed-point iteration."""

import numpy as np

from dmet_mpi.common import Array


def extrapolate(values: Array, errors: Array) -> Array:
    """The affine combination of `values` (k, ...) whose combined `errors` (k, ...) is least."""
    if len(values) == 1:
        return values[-1]
    differences = (errors[:-1] - errors[-1]).reshape(len(errors) - 1, -1)
    norms = np.maximum(np.linalg.norm(differences, axis=1), 1e-300)
    shares = np.linalg.lstsq(differences.T / norms, -errors[-1].ravel(), rcond=1e-7)[0] / norms
    return values[-1] + np.tensordot(shares, values[:-1] - values[-1], axes=1)

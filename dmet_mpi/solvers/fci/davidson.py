"""Davidson's method for the lowest eigenvalue of a symmetric operator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array

_ROUNDING = 1e-12  # what projection leaves of a vector that lay within the basis

Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class Estimate:
    """One step's Ritz pair. Its vector can be asked for only until the next step is taken."""

    value: float
    residual: float
    gap: float  # to the next Ritz value, which is never below the true one
    _weights: Array
    _basis: Array

    def vector(self) -> Array:
        return self._weights @ self._basis


def davidson(
    apply: Operator, diagonal: Array, start: Array, project: Operator, space: int
) -> Iterator[Estimate]:
    """Ever better estimates, within the invariant subspace on which `project` projects.

    All vectors are flat. The caller decides when to stop; it ends by itself only when no new
    direction is left, which means that the last estimate is exact to rounding.
    """
    basis, images = np.empty((2, space, start.size))
    matrix = np.empty((space, space))
    lowest = diagonal.min()
    # A preconditioner that stays positive definite steers to the lowest state, not the nearest.
    margin = 1e-2 * (diagonal.mean() - lowest) + _ROUNDING * abs(lowest) + 1e-100
    direction, n, previous = _orthonormal(start, basis[:0], project), 0, np.zeros(0)
    while direction is not None:
        basis[n], images[n] = direction, apply(direction)
        n += 1
        matrix[n - 1, :n] = matrix[:n, n - 1] = basis[:n] @ images[n - 1]
        values, vectors = np.linalg.eigh(matrix[:n, :n])
        weights = vectors[:, 0].copy()
        residual = weights @ images[:n] - (values[0] * weights) @ basis[:n]
        gap = values[1] - values[0] if n > 1 else np.inf
        yield Estimate(float(values[0]), np.sqrt(residual @ residual), gap, weights, basis[:n])
        if n == space:
            # Keeping the previous estimate as well loses almost nothing in the restart.
            kept = np.column_stack([vectors[:, : space // 4], np.append(previous, 0.0)])
            kept = np.linalg.qr(kept)[0]
            n, weights = kept.shape[1], weights @ kept
            basis[:n], images[:n] = kept.T @ basis, kept.T @ images
            matrix[:n, :n] = kept.T @ matrix @ kept
        previous = weights
        correction = residual / (diagonal - min(values[0], lowest - margin))
        direction = _orthonormal(correction, basis[:n], project)


def _orthonormal(vector: Array, basis: Array, project: Operator) -> Array | None:
    """The part of `vector` outside the basis, normalised; None if that is only rounding."""
    for _ in range(3):
        before = np.sqrt(vector @ vector)
        vector = project(vector - (basis @ vector) @ basis)
        after = np.sqrt(vector @ vector)
        if not after > _ROUNDING * before:
            return None
        vector = vector / after
        if after > 0.5 * before:
            break
    return vector

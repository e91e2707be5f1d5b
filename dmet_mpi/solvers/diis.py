"""Pulay's extrapolation, in memory and at a few microseconds a step."""

import numpy as np

from dmet_mpi.common import Array


class Diis:
    """Keeps the last `space` vectors of length `size`, each with its error."""

    def __init__(self, size: int, space: int) -> None:
        self._vectors = np.empty((space, size))
        self._errors = np.empty((space, size))  # normalised, as they span many magnitudes
        self._norms = np.empty(space)
        self._overlaps = np.empty((space, space))
        self._count = 0

    def extrapolate(self, vector: Array, error: Array) -> Array:
        """Adds a vector, and returns the affine combination with the least error."""
        norm = np.sqrt(error @ error)
        if norm == 0:
            return vector
        slot = self._count % len(self._norms)
        self._count += 1
        n = min(self._count, len(self._norms))
        self._vectors[slot], self._errors[slot], self._norms[slot] = vector, error / norm, norm
        overlaps = self._errors[:n] @ self._errors[slot]
        overlaps[slot] += 1e-13  # errors are dependent once they outnumber the unknowns
        self._overlaps[slot, :n] = self._overlaps[:n, slot] = overlaps
        scale = norm / self._norms[:n]
        weights = np.linalg.solve(self._overlaps[:n, :n], scale) * scale
        return (weights / weights.sum()) @ self._vectors[:n]

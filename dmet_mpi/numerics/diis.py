"""Pulay's extrapolation (DIIS) of a fixed-point iteration, at a few microseconds a step."""

import numpy as np
from numpy.typing import DTypeLike

from dmet_mpi.common import Array
from dmet_mpi.numerics.team import ALONE, Team

DEPENDENT = 1e-13  # added to the errors' overlaps, singular once they outnumber the unknowns


class Diis:
    """Keeps the last `space` values, each of `size` numbers, and their errors of as many.

    Each member of a `team` gives and gets its own slice of the vectors.
    """

    ridge = DEPENDENT

    def __init__(self, size: int, space: int, dtype: DTypeLike = float, team: Team = ALONE) -> None:
        self._team = team
        self._values = np.empty((space, size), dtype)
        self._errors = np.empty((space, size), dtype)  # normalised, as they span many magnitudes
        self._norms = np.empty(space)
        self._overlaps = np.empty((space, space))
        self._count = 0

    def extrapolate(self, value: Array, error: Array) -> Array:
        """Adds a value, and returns the affine combination with the least error."""
        norm = float(np.sqrt(self._team.sum(np.array(np.vdot(error, error).real))))
        if norm == 0:
            return value
        slot = self._count % len(self._norms)
        self._count += 1
        n = min(self._count, len(self._norms))
        self._values[slot], self._errors[slot] = value.ravel(), error.ravel() / norm
        self._norms[slot] = norm
        overlaps = self._team.sum((self._errors[:n] @ self._errors[slot].conj()).real)
        overlaps[slot] += self.ridge
        self._overlaps[slot, :n] = self._overlaps[:n, slot] = overlaps
        scale = norm / self._norms[:n]
        weights = np.linalg.solve(self._overlaps[:n, :n], scale) * scale
        weights = self._team.broadcast(weights / weights.sum(), 0).astype(self._values.dtype)
        return (weights @ self._values[:n]).reshape(value.shape)


def extrapolate(values: Array, errors: Array, ridge: float = DEPENDENT) -> Array:
    """The same for a whole history (k, ...)."""
    diis = Diis(values[0].size, len(values), np.result_type(values, float))
    diis.ridge = ridge
    return [diis.extrapolate(*step) for step in zip(values, errors, strict=True)][-1]

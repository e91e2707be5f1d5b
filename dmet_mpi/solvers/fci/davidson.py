"""Davidson's method for the lowest eigenvalue of a symmetric operator.

A team may share the vectors' elements. Beside its basis and their images it holds one vector.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.team import Team

_ROUNDING = 1e-12  # what projection leaves of a vector that lay within the basis
_PIECE = 1 << 14  # elements at a time, so that temporary arrays stay in the cache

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


@dataclass(frozen=True)
class Diagonal:
    """This rank's part of the operator's diagonal, and the range and mean of the whole."""

    values: Array
    lowest: float
    mean: float
    largest: float  # in magnitude

    @classmethod
    def of(cls, values: Array, team: Team) -> "Diagonal":
        lowest = float(team.each(values.min(initial=np.inf)).min())
        highest = float(team.each(values.max(initial=-np.inf)).max())
        total, count = team.sum(np.array([values.sum(dtype=float), values.size]))
        return cls(values, lowest, float(total / count), max(-lowest, highest))


def pieces(vector: Array) -> list[slice]:
    return [slice(start, start + _PIECE) for start in range(0, max(len(vector), 1), _PIECE)]


def overlaps(rows: Array, vector: Array, team: Team) -> Array:
    """`rows @ vector`, over all ranks and summed in double precision."""
    return team.sum(np.add.reduce([rows[..., p] @ vector[p] for p in pieces(vector)], dtype=float))


def norm(vector: Array, team: Team) -> float:
    return float(np.sqrt(overlaps(vector, vector, team)))


def deflated(state: Array, team: Team, vector: Array) -> Array:
    """`vector` without its part along a unit vector, in place."""
    overlap = float(overlaps(state, vector, team))
    for p in pieces(vector):
        vector[p] -= overlap * state[p]
    return vector


def davidson(
    apply: Operator, diagonal: Diagonal, work: Array, project: Operator, space: int, team: Team
) -> Generator[Estimate, None, None]:
    """Ever better estimates, within the invariant subspace on which `project` projects.

    All vectors are flat. `work` is the start, and is overwritten. The caller decides when to stop;
    it ends by itself only when no new direction is left, so that the last estimate is exact.
    """
    basis, images = (np.empty((space, work.size), work.dtype) for _ in range(2))
    matrix, parts, lowest = np.empty((space, space)), pieces(work), diagonal.lowest
    # A preconditioner that stays positive definite steers to the lowest state, not the nearest.
    margin = 1e-2 * (diagonal.mean - lowest) + 1e-6 * abs(lowest) or 1.0
    n, previous = 0, np.zeros(0)
    while _extend(basis[: n + 1], work, project, team):
        del work
        images[n] = work = apply(basis[n])
        n += 1
        matrix[n - 1, :n] = matrix[:n, n - 1] = overlaps(basis[:n], work, team)
        values, vectors = np.linalg.eigh(matrix[:n, :n])
        vectors = team.sum(vectors * (team.rank == 0))  # another processor may choose other signs
        value, weights = float(values[0]), vectors[:, 0].astype(work.dtype)
        for p in parts:
            work[p] = weights @ images[:n, p] - (value * weights) @ basis[:n, p]
        gap = values[1] - value if n > 1 else np.inf
        yield Estimate(value, norm(work, team), gap, weights, basis[:n])
        if n == space:
            # Keeping the previous estimate as well loses almost nothing in the restart.
            kept = np.column_stack([vectors[:, : max(space // 4, 1)], np.append(previous, 0.0)])
            kept = np.linalg.qr(kept)[0]
            n, weights, turn = kept.shape[1], weights @ kept, kept.T.astype(work.dtype)
            for p in parts:
                basis[:n, p], images[:n, p] = turn @ basis[:, p], turn @ images[:, p]
            matrix[:n, :n] = kept.T @ matrix @ kept
        previous = weights
        for p in parts:
            work[p] /= diagonal.values[p].astype(float) - min(value, lowest - margin)


def _extend(basis: Array, vector: Array, project: Operator, team: Team) -> bool:
    """Make the last row the part of `vector` outside the others, unless that is only rounding."""
    before = norm(vector, team)
    for _ in range(3):
        weights = overlaps(basis[:-1], vector, team).astype(vector.dtype)
        for p in pieces(vector):
            basis[-1, p] = vector[p] - weights @ basis[:-1, p]
        vector = project(basis[-1])
        if not (after := norm(vector, team)) > _ROUNDING * before:
            return False
        vector = np.divide(vector, after, out=basis[-1])
        if after > 0.5 * before:
            break
        before = 1.0
    return True

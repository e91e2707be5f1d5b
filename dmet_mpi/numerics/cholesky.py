"""Cholesky factors by panels of columns, which are dealt out to a team or kept on a shelf."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import Team
from dmet_mpi.scratch import Shelf


def shared_cholesky(
    panel: Callable[[int], Array], edges: Sequence[int], team: Team, progress: Progress
) -> Array | None:
    """The lower factor, common to all members, or None if the matrix is not positive definite.

    `panel(k)` computes the columns from `edges[k]` to `edges[k + 1]`, from the diagonal down.
    """
    count = len(edges) - 1
    own = {k: panel(k) for k in range(team.rank, count, team.size)}
    with team.common(edges[-1], edges[-1]) as upper:
        for k in range(count):
            progress(f"Cholesky factor, {100 * k // count}%")
            done = team.broadcast(_factorised(own.pop(k)) if k in own else None, k % team.size)
            if done is None:
                return None
            if k % team.size == team.rank:
                upper[edges[k] : edges[k + 1], edges[k] :] = done.T
            for later, columns in own.items():
                rows = done[edges[later] - edges[k] :]
                columns -= rows @ rows[: columns.shape[1]].T
    return upper.T


def _factorised(columns: Array) -> Array | None:
    width = columns.shape[1]
    with suppress(LinAlgError):
        top = cholesky(columns[:width], lower=True, check_finite=False)
        return np.vstack([top, solve_triangular(top, columns[width:].T, lower=True).T])
    return None


class ShelvedCholesky:
    """The factor of a matrix that need not fit into memory. `panel` and `edges` are as above."""

    def __init__(self, panel: Callable[[int], Array], edges: Sequence[int], shelf: Shelf) -> None:
        self._spans, self._shelf = list(pairwise(edges)), shelf
        for k, (first, _) in enumerate(self._spans):
            columns = panel(k)
            for earlier in range(k):
                rows = shelf[earlier][first - edges[earlier] :]
                columns -= rows @ rows[: columns.shape[1]].T
            if (done := _factorised(columns)) is None:
                raise LinAlgError("the matrix is not positive definite")
            shelf[k] = done

    def solve(self, vector: Array) -> Array:
        found, spans = vector.copy(), list(enumerate(self._spans))
        for k, (first, end) in spans:
            top, rest = np.split(self._shelf[k], [end - first])
            found[first:end] = solve_triangular(top, found[first:end], lower=True)
            found[end:] -= rest @ found[first:end]
        for k, (first, end) in reversed(spans):
            top, rest = np.split(self._shelf[k], [end - first])
            found[first:end] = solve_triangular(top.T, found[first:end] - found[end:] @ rest)
        return found

"""The Cholesky factor of a matrix whose panels of columns are dealt out to a team."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import Team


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

"""The few directions that span most of many vectors, without a large diagonalisation."""

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from dmet_mpi.common import Array
from dmet_mpi.numerics.team import ALONE, Team

ABOVE_NOISE = 10.0  # an eigenvalue that is closer to the rounding of the largest needs more digits
EMPTY = 1e-8  # the rounding error of a density in a nearly dependent basis
BIAS = 1e-3  # on the choice of pivots, so that rounding never decides between equal ones


def pivoted_cholesky(matrix: Array, least: float) -> Array:
    """L (n, any) with matrix = L L^T, but for a rest whose diagonal is below `least`."""
    bias = 1 + BIAS * np.sin(np.arange(len(matrix)))
    if not len(matrix) or matrix.diagonal().max() <= least:
        return np.zeros((len(matrix), 0))
    biased = bias[:, None] * matrix * bias
    factor, pivots, count, _ = lapack.dpstrf(biased.T, tol=least, lower=True, overwrite_a=True)
    return np.tril(factor[:, :count])[np.argsort(pivots)] / bias[:, None]


def spectrum(density: Array) -> tuple[Array, Array]:
    """The eigenvalues of a density that are not zero, rising, and their eigenvectors as columns.
    Only a matrix of that number's size is diagonalised."""
    factor = pivoted_cholesky(density, EMPTY)
    filling, turn = np.linalg.eigh(factor.T @ factor)
    filling, turn = filling[filling > EMPTY], turn[:, filling > EMPTY]
    return filling, factor @ (turn / np.sqrt(filling))


def split_by(density: Array, n: int) -> list[Array]:
    """Orthonormal columns for the `n` fullest orbitals of a density, and for all others."""
    fullest = spectrum(density)[1][:, ::-1][:, :n]
    return np.split(np.linalg.qr(fullest, mode="complete")[0], [n], axis=1)


def leading(
    rows: Array, least: float, faint: float = 0.1, team: Team = ALONE
) -> tuple[Array, Array]:
    """The eigenvalues of A^T A above `least`, falling, and its eigenvectors as orthonormal rows.

    What a single row of A adds counts only above `faint` times `least`. All members of a team
    give the same rows, and get the same result.
    """
    norms = np.einsum("xp,xp->x", rows, rows)
    rows = rows[norms > faint * least]
    if least < ABOVE_NOISE * np.finfo(rows.dtype).eps * norms.max(initial=0):
        rows = rows.astype(float)
    own = rows[:, team.share(rows.shape[1])]
    gram, found = team.sum_to(own @ own.T, 0), None
    if team.rank == 0:
        factor = pivoted_cholesky(gram, faint * least)
        weights, turn = np.linalg.eigh(-factor.T @ factor)
        weights = -weights[-weights > least]
        found = weights, (factor @ turn[:, : len(weights)] / weights).astype(rows.dtype)
    weights, combinations = team.broadcast(found, 0)  # type: ignore[misc]
    directions = (combinations.T @ own).astype(float)
    if len(directions):
        lower = cholesky(team.sum(directions @ directions.T), lower=True, check_finite=False)
        directions = solve_triangular(lower, directions, lower=True, check_finite=False)
    return weights, team.all_gather(directions.T).T

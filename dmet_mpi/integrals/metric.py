"""The Coulomb metric V = (P|Q) of an auxiliary basis, and its inverse square roots."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from pyscf import gto

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.cholesky import shared_cholesky
from dmet_mpi.numerics.team import Team

METRIC_CUTOFF = 1e-7  # of the eigenvalues of a singular Coulomb metric, as in PySCF
PANEL = 128  # columns of the metric that a rank factorises at a time


def metric_factor(
    auxiliary: gto.Mole, team: Team, progress: Progress, ridge: float = 0.0
) -> Array | None:
    """The Cholesky factor L of V + ridge = L L^T, or None if that matrix is singular."""
    offsets = auxiliary.ao_loc_nr()
    if team.size == 1:
        metric = auxiliary.intor("int2c2e", hermi=1)
        metric[np.diag_indices(len(metric))] += ridge
        lower, failed = scipy.linalg.lapack.dpotrf(metric, lower=True, overwrite_a=True)
        return None if failed else lower
    shells = np.unique(np.searchsorted(offsets, [*range(0, offsets[-1], PANEL), offsets[-1]]))

    def panel(k: int) -> Array:
        part = shells[k], auxiliary.nbas, shells[k], shells[k + 1]
        columns = np.ascontiguousarray(auxiliary.intor("int2c2e", shls_slice=part))
        columns[np.diag_indices(columns.shape[1])] += ridge
        return columns

    return shared_cholesky(panel, offsets[shells].tolist(), team, progress)


def orthonormal_functions(metric: Array, cutoff: float) -> Array:
    """X with X^T V X = 1, from the eigenvalues of V above `cutoff`. V may be overwritten."""
    weights, vectors = scipy.linalg.eigh(metric, overwrite_a=True)
    return vectors[:, weights > cutoff] / np.sqrt(weights[weights > cutoff])


def orthonormalizer(
    auxiliary: gto.Mole, team: Team, progress: Progress, ridge: float = 0.0
) -> Callable[[Array], Array]:
    """The product of (any, P) with an inverse square root of V. It may overwrite its argument."""
    if (lower := metric_factor(auxiliary, team, progress, ridge)) is None:
        functions = orthonormal_functions(auxiliary.intor("int2c2e"), METRIC_CUTOFF)
        # Symmetric, so that it does not hang on the signs that each rank's library picks.
        root = functions @ (functions / np.linalg.norm(functions, axis=0)).T
        return lambda values: values @ root
    solve = partial(scipy.linalg.blas.dtrsm, 1.0, lower, lower=True, overwrite_b=True)

    def solved(values: Array) -> Array:
        """BLAS takes either layout of the values as it is."""
        if not values.size:
            return values
        is_by_columns = values.flags.f_contiguous
        return solve(values, side=1, trans_a=1) if is_by_columns else solve(values.T).T

    return solved

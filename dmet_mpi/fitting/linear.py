"""Positive definite linear systems, with little overhead for the many small ones of a fit."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from dmet_mpi.common import Array
from dmet_mpi.errors import FitError


class Cholesky:
    """The factor of a positive semidefinite matrix, given by its lower triangle, plus `shift`."""

    def __init__(self, lower: Array, shift: float) -> None:
        diagonal = np.diag_indices(len(lower))
        rounding = 1e-15 * np.abs(lower[diagonal]).max()
        for extra in (1, 1e2, 1e4, 1e8):
            shifted = lower.copy(order="F")
            shifted[diagonal] += shift + extra * rounding
            self.factor, info = lapack.dpotrf(shifted, lower=True, overwrite_a=True, clean=False)
            if info == 0:
                return
        raise FitError("the fit met a response matrix that is not finite; please report this input")

    def solve(self, right: Array) -> Array:
        return lapack.dpotrs(self.factor, right, lower=True)[0]

    def half_solve(self, right: Array) -> Array:
        """L^-1 right."""
        return lapack.dtrtrs(self.factor, right, lower=True)[0]


def conjugate_gradients(
    times: Callable[[Array], Array],
    right: Array,
    accuracy: float,
    max_steps: int,
    preconditioner: Cholesky | None,
) -> Array | None:
    """The solution to the relative `accuracy`, or None if `max_steps` do not reach it."""
    from scipy.sparse.linalg import LinearOperator, cg

    def operator(product: Callable[[Array], Array]) -> LinearOperator:
        return LinearOperator((len(right),) * 2, matvec=product, dtype=float)

    inverse = preconditioner and operator(preconditioner.solve)
    solution, failed = cg(operator(times), right, rtol=accuracy, maxiter=max_steps, M=inverse)
    return None if failed else solution

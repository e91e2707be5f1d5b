"""Whether a linear map has an eigenvalue beyond a limit, from a few of its products."""

from collections.abc import Callable

import numpy as np

from dmet_mpi.common import Array

MOST_STEPS = 16
# A random start has about 1 / sqrt(n) of any one of n modes. One start in 25 has less than this
# share of that, and rounding and the later iterations then still bring the mode out.
UNLIKELY = 0.05
CLEAR = 0.3  # an estimate's residual over its distance from the limit


def rightmost(apply: Callable[[Array], Array], start: Array, limit: float) -> tuple[float, Array]:
    """The largest real part of an eigenvalue, and a real unit vector within its mode. Arnoldi's
    method runs only until it is clear on which side of `limit` that lies.

    The product of the norms h is that of p(A) start, where p has the estimates as its roots. So a
    mode beyond the limit has at most the weight prod h / |p(limit)| in the start.
    """
    basis, matrix = [start / np.linalg.norm(start)], np.zeros((MOST_STEPS + 1, MOST_STEPS))
    for n in range(1, MOST_STEPS + 1):
        image = apply(basis[-1])
        for row, vector in enumerate(basis):
            matrix[row, n - 1] = np.vdot(vector, image)
            image = image - matrix[row, n - 1] * vector
        matrix[n, n - 1] = rest = np.linalg.norm(image)
        values, vectors = np.linalg.eig(matrix[:n, :n])
        value, mode = values.real.max(), vectors[:, values.real.argmax()]
        if value > limit:
            is_clear = n > 1 and rest * abs(mode[-1]) < CLEAR * (value - limit)
        else:
            hidden = matrix.diagonal(-1)[:n].prod() / abs(np.prod(limit - values))
            is_clear = hidden < UNLIKELY / np.sqrt(start.size)
        if is_clear or not rest or n == MOST_STEPS:
            break
        basis.append(image / rest)
    direction = np.tensordot(mode.real, basis, 1)
    return float(value), direction / np.linalg.norm(direction)

"""The Newton equations of the augmented Lagrangian on the Grassmann manifold.

In orbitals that diagonalise f + lambda within the occupied and within the empty space, the Hessian
for a change x of the density is diag(e_a - e_i) + alpha J^T J. With the change y of the multiplier
as a second unknown the equations stay well conditioned however large alpha is:

    (e_a - e_i + damping) x + J^T y = -gradient
                    J x - y / alpha = -residual
"""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.fitting.linear import Cholesky
from dmet_mpi.fitting.rotations import Jacobian

SOFT = 1e-3  # a pair of closer levels is not safe to divide by
ON_THE_RIDGE = 3e-7  # an angle that noise in the blocks can cause
ESCAPE_ANGLE = 0.02  # shorter steps off a ridge are lengthened; they would only double each time


class NewtonSystem:
    """Eliminates the stiff pairs, whose diagonal is safely positive, and then y.

    What remains is the Hessian of the few soft pairs, which holds all negative curvature. Where it
    has some, the sign is turned, so that a step leads away from a saddle point. A point that is on
    the ridge to within noise is there by symmetry, and is kept there: noise must not pick a side.
    """

    def __init__(self, jacobian: Jacobian, spacings: Array, damping: float, alpha: float) -> None:
        self.jacobian = jacobian
        diagonal = spacings + damping
        stiff = diagonal > max(SOFT, damping / 2)
        self.soft = np.flatnonzero(~stiff)
        self.inverse = stiff / np.where(stiff, diagonal, 1.0)
        gauge = jacobian.blocks.gauge
        self.schur = Cholesky(jacobian.gram(self.inverse) + gauge @ gauge.T, 1 / alpha)
        self.soft_columns = jacobian.columns(self.soft)
        self.curvatures, self.modes = np.empty(0), np.empty((0, 0))
        if len(self.soft):
            half = self.schur.half_solve(self.soft_columns)
            self.curvatures, self.modes = np.linalg.eigh(
                half.T @ half + np.diag(diagonal[self.soft])
            )
        self.least = damping / 2

    def solve(self, gradient: Array, residual: Array) -> tuple[Array, Array, bool]:
        """The step x, the multiplier's change y, and whether x leads away from a saddle point."""
        y = self.schur.solve(residual - self.jacobian.times(self.inverse * gradient))
        pull = (gradient[self.soft] + y @ self.soft_columns) @ self.modes
        downhill = -pull / np.maximum(np.abs(self.curvatures), self.least)
        concave = self.curvatures < 0
        noise = concave & (np.abs(downhill) < ON_THE_RIDGE)
        faster = np.clip(ESCAPE_ANGLE / np.maximum(np.abs(downhill), ON_THE_RIDGE), 1, 8)
        factors = np.where(self.curvatures < -self.least, np.where(noise, -1, faster), 1)
        soft = self.modes @ (factors * downhill)
        y = y + self.schur.solve(self.soft_columns @ soft)
        x = -self.inverse * (gradient + self.jacobian.transposed_times(y))
        x[self.soft] = soft
        return x, y, bool(np.any(concave & ~noise))

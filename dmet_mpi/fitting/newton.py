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

SOFT = 1e-3


class NewtonSystem:
    """Eliminates the stiff pairs, whose diagonal is safely positive, and then y.

    What remains is the Hessian of the few soft pairs, which holds all negative curvature. Where it
    has some, the sign is turned, so that a step leads away from a saddle point.
    """

    def __init__(self, jacobian: Jacobian, spacings: Array, damping: float, alpha: float) -> None:
        self.jacobian = jacobian
        diagonal = spacings + damping
        stiff = diagonal > max(SOFT, damping / 2)
        self.soft = np.flatnonzero(~stiff)
        self.inverse = stiff / np.where(stiff, diagonal, 1.0)
        gauge = jacobian.blocks.gauge
        self.schur = Cholesky(jacobian.gram(self.inverse) + gauge @ gauge.T, 1 / alpha)
        self.convex = True
        if len(self.soft):
            self.soft_columns = jacobian.columns(self.soft)
            half = self.schur.half_solve(self.soft_columns.T)
            curvatures, self.modes = np.linalg.eigh(half.T @ half + np.diag(diagonal[self.soft]))
            self.convex = bool(curvatures[0] > 0)
            self.curvatures = np.maximum(np.abs(curvatures), damping / 2 + 1e-12)

    def solve(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        """The step x and the multiplier's change y."""
        right = residual - self.jacobian.times(self.inverse * gradient)
        y = self.schur.solve(right)
        if len(self.soft):
            pull = gradient[self.soft] + self.soft_columns @ y
            soft = -self.modes @ (pull @ self.modes / self.curvatures)
            y = y + self.schur.solve(soft @ self.soft_columns)
        x = -self.inverse * (gradient + self.jacobian.transposed_times(y))
        if len(self.soft):
            x[self.soft] = soft
        return x, y

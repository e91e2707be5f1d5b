"""Full configuration interaction."""

import numpy as np
from pyscf.fci import direct_spin0, direct_uhf

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import SolverError
from dmet_mpi.solvers.base import Solution, Solver, WaveFunction


class FciSolver(Solver):
    def solve(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> Solution:
        impurity = self.impurity
        norb, nelec = impurity.norb, impurity.nelec
        progress("FCI")
        kernel = direct_spin0.FCI() if impurity.restricted else direct_uhf.FCI()
        kernel.verbose, kernel.conv_tol_residual, kernel.lindep = 0, tolerance, 1e-22
        kernel.conv_tol, kernel.max_cycle = 1e-12, 3 * self.options.max_iterations
        integrals = (h1[0], impurity.eri[0]) if impurity.restricted else (h1, impurity.eri)
        start = guess["ci"] / np.linalg.norm(guess["ci"]) if guess else None
        energy, ci = kernel.kernel(*integrals, norb, nelec, ci0=start)
        if not kernel.converged:
            raise SolverError("FCI did not converge. Raise solver.max_iterations.")
        ci = np.array(ci) * (-1 if start is not None and np.vdot(start, ci) < 0 else 1)
        rdm1 = np.array(direct_uhf.make_rdm1s(ci, norb, nelec))[: len(h1)]
        return Solution(float(energy), rdm1, {"ci": ci})

    def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
        arguments = solution.wave_function["ci"], self.impurity.norb, self.impurity.nelec
        if self.impurity.restricted:
            return direct_spin0.make_rdm12(*arguments)[1][None]
        return np.array(direct_uhf.make_rdm12s(*arguments)[1])

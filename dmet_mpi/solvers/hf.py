"""The Hartree-Fock solver, with which DMET must return the mean-field energy."""

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.solvers.base import (
    Impurity,
    Poles,
    Solution,
    Solver,
    SolverOptions,
    WaveFunction,
    usable,
)
from dmet_mpi.solvers.rdms import determinant_rdm2
from dmet_mpi.solvers.scf import HartreeFock


class HfSolver(Solver):
    """Stays on the solution nearest to the mean field, whether or not that is Aufbau."""

    is_general = True

    def __init__(self, impurity: Impurity, options: SolverOptions) -> None:
        super().__init__(impurity, options)
        self._scf = HartreeFock(impurity)

    def solve(
        self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
    ) -> Solution:
        start = self._scf.nearest(h1, self.impurity.mean_field_rdm1)
        if guess := usable(guess, {"density": h1.shape}):
            warm = self._scf.nearest(h1, guess["density"])
            # A guess that is an electron or more away belongs to another solution.
            same_branch = np.linalg.norm(warm.density - start.density) < 1
            if same_branch and warm.gradient < start.gradient:
                start = warm
        state = self._scf.converge(
            h1, start, False, tolerance, self.options.max_iterations, progress
        )
        return Solution(state.energy, state.density, {"density": state.density})

    def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
        return determinant_rdm2(solution.rdm1, self.impurity.spins.is_generalized)

    def greens_function(
        self, h1: Array, solution: Solution, depth: int, progress: Progress
    ) -> list[Poles]:
        levels = zip(*np.linalg.eigh(h1 + self._scf.veff(solution.rdm1)), strict=True)
        return [Poles(*each, n) for each, n in zip(levels, self.impurity.nelec, strict=False)]

    @classmethod
    def memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        return 8.0 * norb**4 * (6.5 if restricted else 15)

    @classmethod
    def kept_memory(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> tuple[float, float]:
        return 0.0, 8.0 * norb**4 * (1 if restricted else 4)

    @classmethod
    def cost(
        cls, norb: int, nelec: tuple[int, int], restricted: bool, options: SolverOptions
    ) -> float:
        return 5e-4 + 2e-8 * norb**4 * (1 if restricted else 3)

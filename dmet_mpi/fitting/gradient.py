"""`alm-gradient`: Algorithm 1 of Faulstich et al. (arXiv:2110.09558), kept as the reference.

Projected gradient steps D <- nearest projector to D - t (f + u + alpha (D_x - P_x)), each an
eigendecomposition, alternate with the multiplier update u <- u + alpha (D_x - P_x).
"""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.fitting.problem import Problem
from dmet_mpi.fitting.result import Branch, Outcome


@dataclass(frozen=True)
class Hyperparameters:
    """The defaults are the paper's."""

    step: float = 1e-3  # t
    step_min: float = 1e-3
    step_factor: float = 2 / 3
    penalty: float = 1e-3  # alpha
    penalty_max: float = 10.0
    penalty_factor: float = 1.5
    update_every: int = 100  # outer steps between changes of t and alpha
    max_outer: int = 20000
    max_inner: int = 5
    potential_tolerance: float = 1e-6  # tau_u
    density_tolerance: float = 1e-8  # tau_D
    inner_tolerance: float = 1e-8


def fractional_start(problem: Problem) -> Array:
    """A diagonal D that fills each fragment's orbitals in turn with that fragment's electrons."""
    diagonal = np.zeros(problem.blocks.n)
    for fragment, block in zip(
        problem.blocks.fragments, problem.blocks.split(problem.target), strict=True
    ):
        diagonal[fragment] = np.clip(np.trace(block).real - np.arange(len(fragment)), 0, 1)
    return np.zeros_like(problem.fock) + np.diag(diagonal)


def fit_gradient(
    problem: Problem, tolerance: float, hyper: Hyperparameters, progress: Progress
) -> Outcome:
    blocks = problem.blocks
    density = fractional_start(problem)
    residual = problem.residual(density)
    potential = np.zeros_like(residual)
    step, alpha, diagonalisations, converged = hyper.step, hyper.penalty, 0, False
    for outer in range(1, hyper.max_outer + 1):
        before = density
        for _ in range(hyper.max_inner):
            gradient = problem.hamiltonian(potential + alpha * residual)
            last, density = density, problem.projector(step * gradient - density)
            residual = problem.residual(density)
            diagonalisations += 1
            if _norm(problem, density - last) < hyper.inner_tolerance:
                break
        potential = potential + alpha * residual
        mismatch = blocks.largest(residual)
        converged = (
            alpha * np.sqrt(problem.n_cells * residual @ residual) < hyper.potential_tolerance
            and mismatch < tolerance
            and _norm(problem, density - before) < hyper.density_tolerance
        )
        if converged:
            break
        if outer % hyper.update_every == 0:
            alpha = min(alpha * hyper.penalty_factor, max(hyper.penalty_max, alpha))
            step = max(step * hyper.step_factor, min(hyper.step_min, step))
        progress(f"fit step {outer}, mismatch {mismatch:.1e}")
    return Outcome(Branch(density, potential, potential), diagonalisations, converged=converged)


def _norm(problem: Problem, matrices: Array) -> float:
    """The Frobenius norm over the whole system."""
    return float(np.sqrt(np.vdot(matrices, problem.weights[:, None, None] * matrices).real))

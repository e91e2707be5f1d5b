"""Stage 1: the convex relaxation, in which D may be any ensemble, 0 <= D <= 1.

Its dual g(u) = (sum of the N lowest levels of f + u) - Tr(u P) is concave. Smoothed with
Fermi-Dirac occupations at a temperature T, its gradient is D_x - P_x and its Hessian is minus the
non-interacting response. Newton steps follow the maximum as T falls. If a gap opens, the Aufbau
projector matches the blocks and is the global minimum of the fit.

All quantities are in the units of `scaling.normalise`.
"""

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.fitting.problem import Problem
from dmet_mpi.fitting.thermal import (
    GAPPED,
    Ensemble,
    InverseResponse,
    Response,
    occupy,
    thermal_state,
)

HOT = 0.1  # the first T, at which Newton's method converges from anywhere
COLD = 1e-6  # the last T; a smaller gap counts as closed
TRIAL, WITHIN_REACH = 1e-4, 3e-3  # a T, and a mismatch from which Newton's method converges there
COOLING = 10.0  # the factor from one T to the next
MAX_STEPS = 150  # several times what all temperatures together take
CONVERGED = 1e-10  # a mismatch far below any tolerance
NOISE = 1e-6  # a mismatch that may be no more than the error of the blocks
LEAST_SHIFT = 1e-10  # keeps that error from driving u along directions that change no block


def maximise_dual(
    problem: Problem, potential: Array, warm: bool, cold: float, progress: Progress
) -> Ensemble:
    """Follow the maximum from `potential` until a gap opens or the temperature is `cold`.

    With `warm`, `potential` is the answer for nearby blocks. Some ensemble must have the target.
    """
    state = _first_state(problem, potential, warm)
    damping, factor = 0.1, None
    for step in range(MAX_STEPS):
        error = float(np.linalg.norm(state.residual))
        progress(f"convex fit step {step}, T = {state.temperature:.0e}, mismatch {error:.1e}")
        last = state.temperature < 2 * cold
        if error < CONVERGED and state.gap > GAPPED * state.temperature:
            break
        response = Response(problem, state)
        inverse = InverseResponse(response, damping * error + LEAST_SHIFT, factor)
        direction = inverse.times(state.residual)
        factor = inverse.factor
        decrement = float(direction @ state.residual)
        centred = decrement < 0.03 * state.temperature / problem.n_cells
        smoothed = state.gap <= GAPPED * state.temperature
        if centred and smoothed and not last:
            state = _cool(problem, state, direction, inverse.times(response.cooling()), cold)
            continue
        if centred and smoothed:
            break
        better, length = _line_search(problem, state, direction, decrement)
        if better is None:
            break
        state, damping = better, damping / 10 if length == 1 else max(damping, 1e-3) / length
    return state


def _first_state(problem: Problem, potential: Array, warm: bool) -> Ensemble:
    """At a low temperature Newton's method converges only from close by."""
    state = thermal_state(problem, potential, TRIAL)
    if np.linalg.norm(state.residual) < (WITHIN_REACH if warm else NOISE):
        return state
    return occupy(problem, potential, 1e-2 if warm else HOT, state.mo_energy, state.orbitals)


def _cool(
    problem: Problem, state: Ensemble, newton: Array, tangent: Array, cold: float
) -> Ensemble:
    """Lower T, moving u along the path's tangent: near a closed gap the path is nearly straight."""
    colder = max(state.temperature / COOLING, cold)
    predicted = state.potential + newton + (colder - state.temperature) * tangent
    moved = thermal_state(problem, predicted, colder)
    unmoved = occupy(problem, state.potential, colder, state.mo_energy, state.orbitals)
    return moved if moved.value > unmoved.value - 1e-12 else unmoved


def _line_search(
    problem: Problem, state: Ensemble, direction: Array, decrement: float
) -> tuple[Ensemble | None, float]:
    rounding = 1e-14 * np.abs(state.mo_energy).sum() / len(state.mo_energy)
    length, error = 1.0, np.linalg.norm(state.residual)
    for _ in range(30):
        trial = thermal_state(problem, state.potential + length * direction, state.temperature)
        if length * decrement < rounding or (
            error < NOISE and state.gap > GAPPED * state.temperature
        ):
            # The value no longer resolves the step, or resolves only noise; the gradient decides.
            improved = np.linalg.norm(trial.residual) < 0.7 * error
            return (trial if improved else None), length
        if trial.value - state.value > 0.05 * length * decrement:
            return trial, length
        length /= 3
    return None, length

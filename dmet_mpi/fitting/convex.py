"""Stage 1: the convex relaxation, in which D may be any ensemble, 0 <= D <= 1.

Its dual g(u) = (sum of the N lowest levels of f + u) - Tr(u P) is concave. Smoothed with
Fermi-Dirac occupations at a temperature T, its gradient is D_x - P_x and its Hessian is minus the
non-interacting response. Newton steps follow the maximum as T falls. If a gap opens, the Aufbau
projector matches the blocks and is the global minimum of the fit.

All quantities are in the units of `scaling.normalise`.
"""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.fermi import fermi_dirac
from dmet_mpi.fitting.linear import Cholesky
from dmet_mpi.fitting.problem import Problem, fill
from dmet_mpi.fitting.rotations import Jacobian, Pairs

HOT = 0.1
COLD = 1e-6
COOLING = 10.0
GAPPED = 70.0  # a gap of this many T leaves nothing to smooth
MAX_STEPS = 150
CONVERGED = 1e-13


@dataclass(frozen=True)
class Ensemble:
    """The thermal state of f + u."""

    potential: Array
    temperature: float
    levels: Array  # (nk, n)
    orbitals: Array  # (nk, n, n)
    occupations: Array  # (nk, n)
    value: float  # the smoothed dual
    residual: Array  # its gradient
    gap: float


def thermal_state(problem: Problem, potential: Array, temperature: float) -> Ensemble:
    levels, orbitals = np.linalg.eigh(problem.hamiltonian(potential))
    return _occupy(problem, potential, temperature, levels, orbitals)


def _occupy(
    problem: Problem, potential: Array, temperature: float, levels: Array, orbitals: Array
) -> Ensemble:
    gap = problem.gap(levels)
    if gap > GAPPED * temperature:
        occupations, entropy = problem.lowest(levels).astype(float), 0.0
    else:
        weights = np.broadcast_to(problem.weights[:, None], levels.shape)
        occupations, entropy = fermi_dirac(levels, weights, problem.n_occupied, temperature)
    free = problem.shares @ (occupations * levels).sum(axis=1) - temperature * entropy / problem.n_cells
    value = float(free - potential @ problem.target)
    residual = problem.residual(fill(orbitals, occupations))
    return Ensemble(potential, temperature, levels, orbitals, occupations, value, residual, gap)


class Response:
    """chi = -d(blocks)/du of a thermal state, at a fixed number of electrons."""

    def __init__(self, pairs: Pairs, state: Ensemble) -> None:
        self.pairs, self.state = pairs, state
        self.jacobian = Jacobian(pairs, state.orbitals)
        spacing = pairs.differences(state.levels)
        slope = state.occupations * (1 - state.occupations) / state.temperature
        close = spacing < 1e-4 * state.temperature
        quotient = -pairs.differences(state.occupations) / np.where(close, 1, spacing)
        self.weights = np.where(close, slope[pairs.k, pairs.a], quotient)
        self.weights[self.weights < 1e-14 * self.weights.max()] = 0
        # The Fermi level follows u so as to keep the trace, which removes one direction.
        self.slope = slope
        self.fermi_weight = max(pairs.problem.shares @ slope.sum(axis=1), 1e-300)
        self.fermi_direction = pairs.problem.blocks_of(fill(state.orbitals, slope))

    def matrix(self) -> Array:
        """The lower triangle of chi."""
        fermi = np.outer(self.fermi_direction, self.fermi_direction / self.fermi_weight)
        return self.jacobian.gram(self.weights) - fermi

    def times(self, packed: Array) -> Array:
        direct = self.jacobian.times(self.weights * self.jacobian.transposed_times(packed))
        return direct - self.fermi_direction * (self.fermi_direction @ packed / self.fermi_weight)

    def cooling(self) -> Array:
        """d(blocks)/dT at fixed u."""
        state, problem = self.state, self.pairs.problem
        fermi_level = problem.shares @ (self.slope * state.levels).sum(axis=1) / self.fermi_weight
        change = self.slope * (state.levels - fermi_level) / state.temperature
        return problem.blocks_of(fill(state.orbitals, change))


def all_pairs(problem: Problem) -> Pairs:
    return Pairs(problem, np.broadcast_to(np.tri(problem.blocks.n, dtype=bool), problem.fock.shape))


def maximise_dual(
    problem: Problem, potential: Array, hot: float, cold: float, progress: Progress
) -> list[Ensemble]:
    """Follow the maximum from the temperature `hot` until a gap opens or `cold` is reached.

    Returns the state reached at each temperature. The target must be an ensemble's blocks.
    """
    pairs = all_pairs(problem)
    gauge = np.outer(problem.blocks.identity, problem.blocks.identity / problem.blocks.n)
    state = thermal_state(problem, potential, hot)
    path, damping = [], 0.1
    for step in range(MAX_STEPS):
        error = float(np.linalg.norm(state.residual))
        progress(f"convex fit step {step}, T = {state.temperature:.0e}, mismatch {error:.1e}")
        last = state.temperature < 2 * cold
        if error < CONVERGED and state.gap > GAPPED * state.temperature:
            break
        response = Response(pairs, state)
        factor = Cholesky(response.matrix() + gauge, damping * error + 1e-14)
        direction = factor.solve(state.residual)
        decrement = float(direction @ state.residual)
        centred = decrement < 0.03 * state.temperature / problem.n_cells
        smoothed = state.gap <= GAPPED * state.temperature
        if centred and smoothed and not last:
            path.append(state)
            state = _cool(problem, state, direction, factor.solve(response.cooling()), cold)
            continue
        if centred and smoothed:
            break
        better, length = _line_search(problem, state, direction, decrement)
        if better is None:
            break
        state, damping = better, damping / 10 if length == 1 else max(damping, 1e-3) / length
    return [*path, state]


def _cool(problem: Problem, state: Ensemble, newton: Array, tangent: Array, cold: float) -> Ensemble:
    """Lower T, moving u along the path's tangent: near a closed gap the path is nearly straight."""
    colder = max(state.temperature / COOLING, cold)
    predicted = state.potential + newton + (colder - state.temperature) * tangent
    moved = thermal_state(problem, predicted, colder)
    unmoved = _occupy(problem, state.potential, colder, state.levels, state.orbitals)
    return moved if moved.value > unmoved.value - 1e-12 else unmoved


def _line_search(
    problem: Problem, state: Ensemble, direction: Array, decrement: float
) -> tuple[Ensemble | None, float]:
    rounding = 1e-14 * np.abs(state.levels).sum() / len(state.levels)
    length = 1.0
    for _ in range(30):
        trial = thermal_state(problem, state.potential + length * direction, state.temperature)
        if length * decrement < rounding:
            # The value no longer resolves the step; the gradient does.
            improved = np.linalg.norm(trial.residual) < 0.7 * np.linalg.norm(state.residual)
            return (trial if improved else None), length
        if trial.value - state.value > 0.05 * length * decrement:
            return trial, length
        length /= 3
    return None, length

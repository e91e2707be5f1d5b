"""Stage 2: the augmented Lagrangian over projectors of any occupation, by Newton's method.

    L(D) = Tr(f D) + Tr(u (D_x - P_x)) + alpha / 2 |D_x - P_x|^2

Where no projector matches, the multiplier would grow without bound. Its norm is held to BOUND,
which makes the result the minimiser of Tr(f D) + BOUND |D_x - P_x|: the least mismatch first, and
then the least Tr(f D). That answer moves continuously from matched to unmatched blocks.

All quantities are in the units of `scaling.normalise`.
"""

from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.fitting.determinant import Determinant, canonical, rotate
from dmet_mpi.fitting.newton import NewtonSystem
from dmet_mpi.fitting.problem import Problem, fill
from dmet_mpi.fitting.rotations import Jacobian, Pairs
from dmet_mpi.numerics.tensors import adjoint

BOUND = 1e5  # far above the multiplier of any match that was seen
ALPHA_MAX = 1e14  # beyond it, 1 / alpha is lost in rounding
GROWTH = 10.0  # of alpha in an outer step
MAX_STEPS = 1000  # several times what the hardest known fit takes
MAX_ANGLE = 0.7  # radians, within which L is nearly quadratic
NEAR = 0.05  # a full Newton step of a smaller angle counts as having solved the inner problem
CORRECTIONS = 3  # more of them seldom save a step
TINY_ANGLE = 1e-6  # a step this short is taken untested: rounding can hide what it gains
FEASIBLE = 1e-12  # a mismatch at the rounding error of a projector
NO_GAIN = 1e-11  # a fall of L that rounding could give
# alpha is lowered from STIFF on, once u moves by less than SETTLED and the mismatch is MATCHED.
STIFF, SETTLED, MATCHED = 1e5, 1e-2, 1e-6
IDLE_STEPS = 4  # without gain, that end the search


def at_bound(multiplier: Array) -> bool:
    """Whether the next outer step could take the multiplier past its bound."""
    return bool(GROWTH * np.linalg.norm(multiplier) > BOUND)


@dataclass(frozen=True)
class Lagrangian:
    """L for one u and alpha. Once `bounded`, u is zero and alpha |D_x - P_x| is held to BOUND."""

    problem: Problem
    u: Array
    alpha: float
    bounded: bool = False

    def at(self, orbitals: Array, occupied: Array) -> "Point":
        density = fill(orbitals, occupied)
        return Point(orbitals, self.problem.objective(density), self.problem.residual(density))

    def value(self, point: "Point") -> float:
        return float(point.objective + (self.u + self.alpha / 2 * point.residual) @ point.residual)

    def bounding_alpha(self, error: float) -> float:
        return BOUND / max(error, BOUND / ALPHA_MAX)

    def updated(self, multiplier: Array, error: float) -> "Lagrangian":
        """The outer step."""
        if at_bound(multiplier) or (self.bounded and self.alpha < ALPHA_MAX):
            return Lagrangian(self.problem, 0 * self.u, self.bounding_alpha(error), bounded=True)
        return Lagrangian(self.problem, multiplier, min(GROWTH * self.alpha, ALPHA_MAX))

    def eased(self, multiplier: Array, error: float) -> "Lagrangian":
        """A lower alpha, where the blocks match but a high one holds the steps back."""
        if (
            self.bounded
            or self.alpha < STIFF
            or np.linalg.norm(multiplier - self.u) > SETTLED
            or error > MATCHED
        ):
            return self
        return replace(self, alpha=self.alpha / GROWTH**2)

    def final(self, error: float) -> bool:
        """Whether no outer step would change anything much."""
        if self.bounded:
            return abs(self.bounding_alpha(error) / self.alpha - 1) < 1e-3
        return self.alpha == ALPHA_MAX


@dataclass(frozen=True)
class Point:
    orbitals: Array
    objective: float
    residual: Array

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.residual))


@dataclass(frozen=True)
class Step:
    point: Point
    multiplier: Array
    angle: float  # of the full Newton step: the most that any orbital turns
    length: float  # the share of it that was taken
    promise: float  # the fall of L that its slope promises
    escapes: bool  # from a saddle point
    as_predicted: bool

    @property
    def near(self) -> bool:
        return self.length == 1 and not self.escapes and self.angle < NEAR


def minimise(problem: Problem, start: Determinant, alpha: float, progress: Progress) -> Determinant:
    """The local minimum that `start` leads to, beginning with the penalty `alpha`."""
    occupied, multiplier = start.occupied, start.potential
    pairs = Pairs(problem, ~occupied[:, :, None] & occupied[:, None, :])
    lagrangian = Lagrangian(problem, multiplier, alpha)
    point = lagrangian.at(start.orbitals, occupied)
    if at_bound(multiplier):
        lagrangian = lagrangian.updated(multiplier, point.error)
    damping, idle = 0.3 / max(alpha, 10), 0.0
    for number in range(MAX_STEPS):
        hamiltonian = problem.hamiltonian(multiplier)
        mo_energy, orbitals = canonical(hamiltonian, point.orbitals, occupied)
        gradient = pairs.vector(adjoint(orbitals) @ hamiltonian @ orbitals)
        size, feasible = 1 + np.linalg.norm(multiplier), point.error < FEASIBLE
        stationary = feasible and np.linalg.norm(gradient) < FEASIBLE * size
        # A continuous symmetry leaves a direction along which steps go on without gaining anything.
        if stationary or (idle >= IDLE_STEPS and (feasible or lagrangian.final(point.error))):
            return Determinant(point.orbitals, occupied, multiplier)
        progress(f"fit step {number}, mismatch {point.error:.1e}")
        damping = min(max(damping, 1e-10 + 1e-12 * size**2), 1e3 * size)
        system = NewtonSystem(
            Jacobian(pairs, orbitals), pairs.differences(mo_energy), damping, lagrangian.alpha
        )
        step = _newton_step(lagrangian, system, point, occupied, multiplier, gradient)
        point, multiplier, damping = step.point, step.multiplier, _adapted(damping, step)
        idle = idle + (0.25 if step.escapes else 1) if step.promise < NO_GAIN * size else 0
        if step.near:
            lagrangian = lagrangian.updated(multiplier, point.error)
        elif step.length < 1:
            lagrangian = lagrangian.eased(multiplier, point.error)
    return Determinant(point.orbitals, occupied, multiplier, converged=False)


def _adapted(damping: float, step: Step) -> float:
    if step.length < 1:
        return max(damping, 1e-7) * min(2 / max(step.length, 1e-3), 10)
    return damping / (10 if step.near else 4) if step.as_predicted else damping


def _newton_step(
    lagrangian: Lagrangian,
    system: NewtonSystem,
    point: Point,
    occupied: Array,
    multiplier: Array,
    gradient: Array,
) -> Step:
    """Backtrack along the Newton step until L falls.

    The set of matching projectors is curved, and a large alpha punishes a straight step off it.
    Second-order corrections, which reuse the factorisation, bend the step back.
    """
    jacobian, alpha = system.jacobian, lagrangian.alpha
    lag = point.residual - (multiplier - lagrangian.u) / alpha
    x, y, escapes = system.solve(gradient, lag)
    change = jacobian.times(x)
    slope = gradient @ x + alpha * lag @ change
    angle = float(np.linalg.norm(jacobian.pairs.lower(x), axis=1).max())
    rounding = 4e-15 * (np.linalg.norm(multiplier) + lagrangian.problem.blocks.n) + 1e-29 * alpha
    here = lagrangian.value(point) + rounding

    length = MAX_ANGLE / max(angle, MAX_ANGLE)
    for _ in range(12):
        move, expected = length * x, point.residual + length * change
        best, gain = point, -np.inf
        for correction in range(CORRECTIONS + 1):
            trial = lagrangian.at(rotate(jacobian.orbitals, jacobian.pairs.lower(move)), occupied)
            if here - lagrangian.value(trial) < gain:
                break
            best, gain = trial, here - lagrangian.value(trial)
            if gain > -0.4 * length * slope or correction == CORRECTIONS:
                break
            bend, pull, _ = system.solve(0 * x, trial.residual - expected)
            move, expected = move + bend, expected + pull / alpha
        if gain > -0.05 * length * slope or angle < TINY_ANGLE:
            return Step(
                best,
                multiplier + length * y,
                angle,
                length,
                abs(slope),
                escapes,
                gain > -0.25 * slope or angle < TINY_ANGLE,
            )
        length /= 2.5
    return Step(point, multiplier, angle, 0.0, abs(slope), escapes, as_predicted=False)

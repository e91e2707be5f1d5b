"""`ls`: minimise |D(u)_x - P_x|^2 over u, where D(u) is the Aufbau projector of f + u.

The derivative of the blocks is minus the non-interacting response, so Gauss-Newton steps
apply. Where no Aufbau projector matches, the gap closes, D(u) jumps, and the search stalls.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from dmet_mpi.common import Array, Progress
from dmet_mpi.fitting.convex import maximise_dual
from dmet_mpi.fitting.infeasibility import ensemble_target
from dmet_mpi.fitting.problem import Problem
from dmet_mpi.fitting.result import Branch, Outcome
from dmet_mpi.fitting.rotations import Jacobian, Pairs
from dmet_mpi.fitting.scaling import normalise

MAX_EVALUATIONS = 300  # a fit that can match needs a few dozen
MATCHED = 1e-16  # a squared mismatch at rounding level
SMEARING = 1e-2  # keeps the second start off the jumps of D(u)


@dataclass(frozen=True)
class AufbauMap:
    """u -> D(u)_x - P_x, and its derivative."""

    problem: Problem

    def density(self, potential: Array) -> Array:
        return self.problem.projector(self.problem.hamiltonian(potential))

    def residual(self, potential: Array) -> Array:
        return self.problem.residual(self.density(potential))

    def derivative(self, potential: Array) -> Array:
        mo_energy, orbitals = np.linalg.eigh(self.problem.hamiltonian(potential))
        occupied = self.problem.lowest(mo_energy)
        pairs = Pairs(self.problem, ~occupied[:, :, None] & occupied[:, None, :])
        lower = Jacobian(pairs, orbitals).gram(1 / np.maximum(pairs.differences(mo_energy), 1e-8))
        return -lower - np.tril(lower, -1).T


def fit_least_squares(problem: Problem, previous: Branch | None, progress: Progress) -> Outcome:
    """From the last potential; if that stalls, also from the convex fit's, taking the better."""
    scaled, scaling = normalise(problem)
    aufbau = AufbauMap(scaled)
    start = scaling.scaled(previous.potential if previous else np.zeros_like(problem.target))
    potential, cost, steps = _descend(aufbau, start, progress)
    if cost > MATCHED:
        relaxed = replace(scaled, target=ensemble_target(scaled))
        start = maximise_dual(relaxed, start, False, SMEARING, progress).potential
        second = _descend(aufbau, start, progress)
        potential, steps = second[0] if second[1] < 0.99 * cost else potential, steps + second[2]
    unscaled = scaling.unscaled(potential)
    return Outcome(Branch(aufbau.density(potential), unscaled, unscaled), steps)


def _descend(aufbau: AufbauMap, start: Array, progress: Progress) -> tuple[Array, float, int]:
    """The potential reached, half its squared mismatch, and the number of evaluations."""

    def residual(change: Array) -> Array:
        value = aufbau.residual(start + change)
        progress(f"least-squares fit, mismatch {np.linalg.norm(value):.1e}")
        return value

    found = least_squares(
        residual,
        np.zeros_like(start),
        lambda change: aufbau.derivative(start + change),
        ftol=1e-14,
        xtol=1e-12,
        gtol=1e-15,
        max_nfev=MAX_EVALUATIONS,
    )
    gauge = aufbau.problem.blocks.gauge
    return start + found.x - gauge @ (found.x @ gauge), found.cost, found.nfev

"""Stage 2: the augmented Lagrangian over projectors of any occupation, by Newton's method.

    L(D) = Tr(f D) + Tr(u (D_x - P_x)) + alpha / 2 |D_x - P_x|^2

Where no projector matches, the multiplier u would grow without bound. It is held to |u| = BOUND,
which makes the result the minimiser of Tr(f D) + BOUND |D_x - P_x|: the least mismatch first, and
then the least Tr(f D). That answer moves continuously from matched to unmatched blocks.

All quantities are in the units of `scaling.normalise`.
"""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.fitting.newton import NewtonSystem
from dmet_mpi.fitting.problem import Problem, adjoint, fill
from dmet_mpi.fitting.rotations import Jacobian, Pairs

BOUND = 1e5
ALPHA_MAX = 1e13
MAX_STEPS = 600
MAX_ANGLE = 0.7
P = dict(near=0.05,grow=10,soc=3,dn=4,damp0=0.03)
TRACE=False


@dataclass(frozen=True)
class Determinant:
    """Orbitals (nk, n, n), the occupied ones first at each k-point, and a multiplier."""

    orbitals: Array
    occupied: Array  # (nk, n), boolean
    potential: Array

    @property
    def density(self) -> Array:
        return fill(self.orbitals, self.occupied)


def canonical(hamiltonian: Array, orbitals: Array, occupied: Array) -> tuple[Array, Array]:
    """Levels and orbitals that diagonalise `hamiltonian` among occupied and among empty ones."""
    matrix = adjoint(orbitals) @ hamiltonian @ orbitals
    matrix *= occupied[:, :, None] == occupied[:, None, :]
    lift = ~occupied * (1 + 2 * np.abs(matrix).sum(axis=-1).max())
    levels, rotation = np.linalg.eigh(matrix + lift[:, :, None] * np.eye(occupied.shape[1]))
    return levels - lift, orbitals @ rotation


def rotate(orbitals: Array, lower: Array) -> Array:
    """The Cayley retraction of the generator X - X^H."""
    half = np.eye(lower.shape[-1]) - (lower - adjoint(lower)) / 2
    return 2 * orbitals @ np.linalg.inv(half) - orbitals


def minimise(problem: Problem, start: Determinant, alpha: float, progress: Progress) -> Determinant:
    """The local minimum that `start` leads to."""
    orbitals, occupied = start.orbitals, start.occupied
    pairs = Pairs(problem, ~occupied[:, :, None] & occupied[:, None, :])
    anchor = multiplier = start.potential
    residual = problem.residual(start.density)
    damping = P['damp0'] * min(1, 10/alpha)
    bounded=False; last=np.inf
    for step in range(MAX_STEPS):
        error = np.linalg.norm(residual)
        progress(f"fit step {step}, mismatch {error:.1e}")
        hamiltonian = problem.hamiltonian(multiplier)
        levels, orbitals = canonical(hamiltonian, orbitals, occupied)
        jacobian = Jacobian(pairs, orbitals)
        gradient = pairs.vector(adjoint(orbitals) @ hamiltonian @ orbitals)
        size = 1 + np.linalg.norm(multiplier)
        gnorm=np.linalg.norm(gradient)
        if error < 1e-12 and gnorm < 1e-11*size: break
        system = NewtonSystem(jacobian, pairs.differences(levels), damping, alpha)
        lag = residual - (multiplier - anchor) / alpha
        x, y = system.solve(gradient, lag)
        change = jacobian.times(x)
        slope = gradient @ x + alpha * lag @ change
        angle = np.sqrt((np.abs(pairs.lower(x)) ** 2).sum(axis=1).max())
        def merit(density, r):
            return problem.objective(density) + anchor @ r + alpha / 2 * r @ r
        here = merit(fill(orbitals, occupied), residual)
        rounding = 2e-15 * (size+problem.blocks.n)
        length = first = min(1.0, MAX_ANGLE / max(angle,1e-300))
        for _ in range(12):
            trial_x, trial_y = length * x, length * y
            best=None
            for c in range(P['soc']+1):
                trial = rotate(orbitals, pairs.lower(trial_x))
                density = fill(trial, occupied)
                r = problem.residual(density)
                value = merit(density, r) - here
                if best is not None and value > best[0]: break
                best = value, trial, r, trial_y
                if value < 0.4 * length * slope + rounding or c==P['soc']: break
                dx, dy = system.solve(0*x, r - residual - length*change - (trial_y-length*y)/alpha)
                trial_x, trial_y = trial_x + dx, trial_y + dy
            if best[0] < 0.05 * length * slope + rounding: break
            length /= 2.5
        else:
            if TRACE: print('fail')
        value, orbitals, residual, dy = best
        multiplier = multiplier + length*y
        if TRACE: print(f"{step} a {alpha:.0e} damp {damping:.0e} r {error:.2e} g {gnorm:.0e} ang {angle:.1e} len {length:.2f} soc {c} cvx {system.convex} soft {len(system.soft)} ratio {value/(length*slope):.2f} |u| {size:.1f} f {problem.objective(fill(orbitals,occupied)):.8f}")
        if length == 1 and value < 0.25*slope+rounding: damping /= P['dn'] if angle>P['near'] or not system.convex else 10
        elif length < 1: damping = max(damping, 1e-7) * min(2 / length,10)
        if length == 1 and angle < P['near'] and system.convex:
            error = np.linalg.norm(residual)
            if bounded:
                if abs(np.log(alpha*error/BOUND))<1e-6 or alpha==ALPHA_MAX:
                    if angle<1e-9 or last<angle<1e-6: break
                    last=angle
                elif angle<1e-3: alpha=min(BOUND/error,ALPHA_MAX); multiplier=alpha*residual
            elif np.linalg.norm(multiplier) * P['grow'] > BOUND:
                bounded=True; anchor=0*anchor; alpha=min(BOUND/error,ALPHA_MAX)
            else:
                anchor = multiplier
                alpha = min(alpha * P['grow'], ALPHA_MAX)
    return Determinant(orbitals, occupied, multiplier)

"""Second-order Hartree-Fock: descent to a minimum, and the way down from a saddle point.

In the rotations k[a, i] between empty and occupied orbitals, the energy per spin changes by
2 F[a, i] . k + k . A k, with A k = (e[a] - e[i]) k + potential[change of the density][a, i].
"""

from collections.abc import Generator

import numpy as np
from pyscf import lib

from dmet_mpi.common import Array
from dmet_mpi.systems.integrals import generic_matrix
from dmet_mpi.systems.scf_problem import ScfProblem, ScfState

SMALLEST_GAP = 0.05  # in the preconditioner, in the problem's unit
FLAT = 1e-6  # a curvature above minus this, in that unit, is a symmetry and no instability
LARGEST_STEP = 0.7  # radians
MOST_PRODUCTS = 80  # with the Hessian, in one step or one search for an instability


class _Expansion:
    """The energy around a determinant. A vector holds the rotations of all spins."""

    def __init__(self, problem: ScfProblem, state: ScfState) -> None:
        self.problem = problem
        self.spaces, gaps = [], []
        for density, fock, n in zip(state.density, state.fock, problem.nelec, strict=True):
            empty, occupied = np.hsplit(np.linalg.eigh(density)[1], [len(fock) - n])
            upper, to_empty = np.linalg.eigh(empty.T @ fock @ empty)
            lower, to_occupied = np.linalg.eigh(occupied.T @ fock @ occupied)
            self.spaces.append((empty @ to_empty, occupied @ to_occupied))
            gaps.append(np.subtract.outer(upper, lower).ravel())
        self.gaps = np.concatenate(gaps)
        self.diagonal = np.maximum(np.abs(self.gaps), SMALLEST_GAP * problem.unit)
        self.gradient = self.project(state.fock)

    def project(self, matrices: Array) -> Array:
        pairs = zip(self.spaces, matrices, strict=True)
        return np.concatenate([(empty.T @ m @ occupied).ravel() for (empty, occupied), m in pairs])

    def hessian(self, vector: Array) -> Array:
        change = np.array([shift @ occupied.T for occupied, shift in self._shifts(vector)])
        response = self.problem.potential(change + change.swapaxes(1, 2))
        return self.gaps * vector + self.project(response)

    def rotated(self, vector: Array) -> ScfState:
        orbitals = [np.linalg.qr(occupied + shift)[0] for occupied, shift in self._shifts(vector)]
        return self.problem.state(np.array([occupied @ occupied.T for occupied in orbitals]))

    def _shifts(self, vector: Array) -> list[tuple[Array, Array]]:
        """For each spin, the occupied orbitals and their change to first order."""
        shifts, start = [], 0
        for empty, occupied in self.spaces:
            shape = empty.shape[1], occupied.shape[1]
            stop = start + shape[0] * shape[1]
            shifts.append((occupied, empty @ vector[start:stop].reshape(shape)))
            start = stop
        return shifts


def descend(problem: ScfProblem, state: ScfState) -> Generator[ScfState, None, ScfState]:
    """Yield trust-region Newton steps from a determinant, and return the stationary one."""
    radius = LARGEST_STEP / 2
    while np.abs(state.commutator).max() > problem.tolerance:
        expansion = _Expansion(problem, state)
        step, on_edge = _newton_step(expansion, radius)
        predicted = step @ (2 * expansion.gradient + expansion.hessian(step)) * 2 / len(state.fock)
        trial = expansion.rotated(step)
        # Once the energy's change is lost in rounding, the expansion is the better judge.
        gain = state.energy - trial.energy + problem.energy_noise
        quality = gain / (abs(predicted) + problem.energy_noise)
        if quality < 0.25:
            radius = min(radius, float(np.linalg.norm(step))) / 3
        elif quality > 0.75 and on_edge:
            radius = min(2 * radius, LARGEST_STEP)
        if quality > 0:
            state = trial
        yield state
    return state


def _newton_step(expansion: _Expansion, radius: float) -> tuple[Array, bool]:
    """Conjugate gradients, ended at the radius or by negative curvature; and whether it was."""
    residual = -expansion.gradient
    enough = max(1e-2 * float(np.linalg.norm(residual)), expansion.problem.tolerance / 10)
    step, direction = np.zeros_like(residual), residual / expansion.diagonal
    weight = residual @ direction
    for _ in range(MOST_PRODUCTS):
        product = expansion.hessian(direction)
        curvature = direction @ product
        if curvature <= 0 or np.linalg.norm(step + weight / curvature * direction) >= radius:
            along, length = step @ direction, direction @ direction
            reach = (np.sqrt(along**2 + length * (radius**2 - step @ step)) - along) / length
            return step + reach * direction, True
        step = step + weight / curvature * direction
        residual = residual - weight / curvature * product
        if np.linalg.norm(residual) < enough:
            break
        previous, weight = weight, residual @ (residual / expansion.diagonal)
        direction = residual / expansion.diagonal + weight / previous * direction
    return step, False


def leave_saddle(problem: ScfProblem, state: ScfState) -> ScfState | None:
    """A lower determinant next to a stationary one, or None if that is a minimum."""
    expansion = _Expansion(problem, state)
    if not expansion.gaps.size:
        return None
    curvature, mode = _softest_mode(expansion, state)
    if curvature > -FLAT * problem.unit:
        return None
    best = state
    for angle in 0.5 ** np.arange(9):
        trial = expansion.rotated(angle * mode)
        if trial.energy < best.energy - problem.energy_noise:
            best = trial
        elif best is not state:
            break
    return None if best is state else best


def _softest_mode(expansion: _Expansion, state: ScfState) -> tuple[float, Array]:
    """The Hessian's lowest eigenvalue and its vector."""
    # The start has a part in every symmetry, and is the same in any gauge of the orbitals.
    generic, unit = generic_matrix(state.fock.shape[1]), expansion.problem.unit
    start = expansion.project(np.array([generic, generic @ generic])[: len(state.fock)])
    start /= expansion.diagonal**2
    curvature, mode = lib.davidson(
        lambda vector: expansion.hessian(vector) / unit,
        start / np.linalg.norm(start),
        lambda residual, value, _: residual / (expansion.diagonal / unit - min(value, 0)),
        tol=1e-10,
        max_cycle=MOST_PRODUCTS,
        max_space=40,
        max_memory=np.inf,  # beyond it, the vectors would go to a file
        verbose=0,
    )
    return curvature * unit, mode if mode @ start > 0 else -mode

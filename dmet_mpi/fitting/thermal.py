"""The thermal state of f + u, and its response to u and to the temperature."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import FitError
from dmet_mpi.fitting.linear import Cholesky, conjugate_gradients
from dmet_mpi.fitting.problem import Problem, fill
from dmet_mpi.fitting.rotations import Jacobian, Pairs
from dmet_mpi.numerics.fermi import fermi_dirac

GAPPED = 70.0  # a gap of this many T leaves nothing to smooth
ACCURACY = 3e-3  # of conjugate gradients; another Newton step is cheaper than their last digits
FEWEST_PRODUCTS = 25  # where the matrix costs fewer products than this, iterating cannot pay
ROUGH, FEW_PRODUCTS = 1e-5, 8  # a separable matrix of this accuracy costs about so many products


@dataclass(frozen=True)
class Ensemble:
    """The thermal state of f + u."""

    potential: Array
    temperature: float
    mo_energy: Array  # (nk, n)
    orbitals: Array  # (nk, n, n)
    occupations: Array  # (nk, n)
    value: float  # the smoothed dual
    residual: Array  # its gradient
    gap: float


def thermal_state(problem: Problem, potential: Array, temperature: float) -> Ensemble:
    mo_energy, orbitals = np.linalg.eigh(problem.hamiltonian(potential))
    return occupy(problem, potential, temperature, mo_energy, orbitals)


def occupy(
    problem: Problem, potential: Array, temperature: float, mo_energy: Array, orbitals: Array
) -> Ensemble:
    gap = problem.gap(mo_energy)
    if gap > GAPPED * temperature:
        occupations, entropy = problem.lowest(mo_energy).astype(float), 0.0
    else:
        weights = np.broadcast_to(problem.weights[:, None], mo_energy.shape)
        occupations, entropy = fermi_dirac(mo_energy, weights, problem.n_occupied, temperature)
    free = (
        problem.shares @ (occupations * mo_energy).sum(axis=1)
        - temperature * entropy / problem.n_cells
    )
    value = float(free - potential @ problem.target)
    residual = problem.residual(fill(orbitals, occupations))
    return Ensemble(potential, temperature, mo_energy, orbitals, occupations, value, residual, gap)


class Response:
    """chi = -d(blocks)/du of a thermal state, at a fixed number of electrons."""

    def __init__(self, problem: Problem, state: Ensemble) -> None:
        movable = (state.occupations[:, :, None] < 1) & (state.occupations[:, None, :] > 0)
        pairs = Pairs(problem, movable & np.tri(problem.blocks.n, dtype=bool))
        self.pairs, self.state = pairs, state
        self.jacobian = Jacobian(pairs, state.orbitals)
        spacing = pairs.differences(state.mo_energy)
        slope = state.occupations * (1 - state.occupations) / state.temperature
        close = spacing < 1e-4 * state.temperature
        quotient = -pairs.differences(state.occupations) / np.where(close, 1, spacing)
        self.weights = np.where(close, slope[pairs.k, pairs.a], quotient)
        self.weights[self.weights < 1e-14 * self.weights.max(initial=0)] = 0
        # The Fermi level follows u so as to keep the trace, which removes one direction.
        self.slope = slope
        self.fermi_weight = max(pairs.problem.shares @ slope.sum(axis=1), 1e-300)
        self.fermi_direction = pairs.problem.blocks_of(fill(state.orbitals, slope))

    def matrix(self, accuracy: float = 1e-15) -> Array:
        """The lower triangle of chi."""
        fermi = np.outer(self.fermi_direction, self.fermi_direction / self.fermi_weight)
        return self.jacobian.gram(self.weights, accuracy) - fermi

    def times(self, packed: Array) -> Array:
        direct = self.jacobian.times(self.weights * self.jacobian.transposed_times(packed))
        return direct - self.fermi_direction * (self.fermi_direction @ packed / self.fermi_weight)

    def cooling(self) -> Array:
        """d(blocks)/dT at fixed u."""
        state, problem = self.state, self.pairs.problem
        fermi_level = (
            problem.shares @ (self.slope * state.mo_energy).sum(axis=1) / self.fermi_weight
        )
        change = self.slope * (state.mo_energy - fermi_level) / state.temperature
        return problem.blocks_of(fill(state.orbitals, change))


class InverseResponse:
    """(chi + shift)^-1: by conjugate gradients while those are cheaper, else by the matrix.

    `factor` is that of an earlier step's matrix, if there is one, and preconditions the gradients.
    """

    def __init__(self, response: Response, shift: float, factor: Cholesky | None) -> None:
        self.response, self.shift, self.factor = response, shift, factor
        self._exact = False

    def times(self, packed: Array) -> Array:
        jacobian, found = self.response.jacobian, None
        if not self._exact and jacobian.is_separable:
            if self.factor is not None:
                found = self._iterated(packed, FEW_PRODUCTS)
            if found is None:
                with suppress(FitError):  # a rough matrix need not be positive
                    self.factor = self._factor(ROUGH)
                    found = self._iterated(packed, FEW_PRODUCTS)
        elif not self._exact and (budget := jacobian.gram_cost()) >= FEWEST_PRODUCTS:
            found = self._iterated(packed, budget // 2)
        if found is not None:
            return found
        if self.factor is None or not self._exact:
            self.factor, self._exact = self._factor(), True
        return self.factor.solve(packed)

    def _factor(self, accuracy: float = 1e-15) -> Cholesky:
        gauge = self.response.jacobian.blocks.gauge
        return Cholesky(self.response.matrix(accuracy) + gauge @ gauge.T, self.shift)

    def _iterated(self, packed: Array, steps: int) -> Array | None:
        gauge = self.response.jacobian.blocks.gauge
        return conjugate_gradients(
            lambda v: self.response.times(v) + self.shift * v + gauge @ (v @ gauge),
            packed,
            ACCURACY,
            steps,
            self.factor,
        )

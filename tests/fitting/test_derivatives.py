"""Analytic derivatives against central finite differences, in real space and with k-points."""

import numpy as np
import pytest

from dmet_mpi.fitting.determinant import canonical, rotate
from dmet_mpi.fitting.grassmann import Lagrangian
from dmet_mpi.fitting.least_squares import AufbauMap
from dmet_mpi.fitting.newton import NewtonSystem
from dmet_mpi.fitting.problem import Blocks, Problem
from dmet_mpi.fitting.rotations import Jacobian, Pairs
from dmet_mpi.fitting.thermal import Response, thermal_state
from dmet_mpi.numerics.tensors import adjoint

H = 1e-5


@pytest.fixture(params=[[1], [1, 2, 2]], ids=["real space", "k-points"])
def problem(request):
    random, weights = np.random.default_rng(0), np.array(request.param)
    fock = random.normal(size=(len(weights), 5, 5))
    if len(weights) > 1:
        fock = fock + 1j * random.normal(size=fock.shape) * (weights == 2)[:, None, None]
    blocks = Blocks([np.array([0, 3]), np.array([1, 2, 4])])
    return Problem(fock + adjoint(fock), weights, blocks, 0.4 * blocks.identity, 2 * weights.sum())


def slope(function):
    return (function(H) - function(-H)) / (2 * H)


def direction(size, seed=1):
    return np.random.default_rng(seed).normal(size=size)


def test_smoothed_dual(problem):
    u, du = 0.1 * direction(9, seed=2), direction(9)
    state = thermal_state(problem, u, 0.5)
    response = Response(problem, state)
    lower = np.tril(response.matrix())

    def moved(h):
        return thermal_state(problem, u + h * du, 0.5)

    assert slope(lambda h: moved(h).value) == pytest.approx(state.residual @ du, abs=1e-8)
    change = slope(lambda h: moved(h).residual)
    assert -response.times(du) == pytest.approx(change, abs=1e-8)
    assert -(lower + np.tril(lower, -1).T) @ du == pytest.approx(change, abs=1e-8)
    cooling = slope(lambda h: thermal_state(problem, u, 0.5 + h).residual)
    assert response.cooling() == pytest.approx(cooling, abs=1e-8)


def test_least_squares(problem):
    aufbau, du = AufbauMap(problem), direction(9)
    assert problem.gap(np.linalg.eigvalsh(problem.fock)) > 0.01
    change = slope(lambda h: aufbau.residual(h * du))
    assert aufbau.derivative(0 * du) @ du == pytest.approx(change, abs=1e-7)


def test_augmented_lagrangian_and_its_newton_step(problem):
    lagrangian = Lagrangian(problem, direction(9, seed=3), alpha=3.0)
    occupied = np.broadcast_to(np.arange(5) < 2, (len(problem.weights), 5))
    orbitals = np.linalg.eigh(problem.fock)[1]
    multiplier = lagrangian.u + 3.0 * lagrangian.at(orbitals, occupied).residual
    hamiltonian = problem.hamiltonian(multiplier)
    levels, orbitals = canonical(hamiltonian, orbitals, occupied)
    pairs = Pairs(problem, ~occupied[:, :, None] & occupied[:, None, :])
    jacobian, x = Jacobian(pairs, orbitals), direction(len(pairs))
    gradient = pairs.vector(adjoint(orbitals) @ hamiltonian @ orbitals)
    columns = jacobian.columns(np.arange(len(pairs)))
    hessian = np.diag(pairs.differences(levels)) + 3.0 * columns.T @ columns

    def value(h):
        return lagrangian.value(lagrangian.at(rotate(orbitals, pairs.lower(h * x)), occupied))

    assert slope(value) == pytest.approx(gradient @ x, abs=1e-7)
    second = (value(1e-4) - 2 * value(0) + value(-1e-4)) / 1e-8
    assert second == pytest.approx(x @ hessian @ x, rel=1e-5)

    damping = max(0.0, -np.linalg.eigvalsh(hessian)[0]) + 0.1
    step = NewtonSystem(jacobian, pairs.differences(levels), damping, 3.0).solve(
        gradient, np.zeros(9)
    )[0]
    assert (hessian + damping * np.eye(len(x))) @ step == pytest.approx(-gradient, abs=1e-9)

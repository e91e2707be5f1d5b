"""The block fits of complex Hermitian matrices, and the derivatives of the impurity fit."""

import numpy as np
import pytest

from dmet_mpi import fit_density
from dmet_mpi.common import silent
from dmet_mpi.fitting.impurity import Target, fit_impurities, potential_derivatives
from dmet_mpi.fitting.problem import Blocks

FRAGMENTS = [[0, 1], [2, 3], [4, 5], [6, 7]]


def hermitian(random, n):
    matrix = random.normal(size=(n, n)) + 1j * random.normal(size=(n, n))
    return matrix + matrix.conj().T


def planted(seed, filled):
    """f, and the projector on these levels of f + u for a hidden u, with its blocks."""
    random = np.random.default_rng(seed)
    fock = hermitian(random, 8)
    orbitals = np.linalg.eigh(fock + np.kron(np.eye(4), np.ones((2, 2))) * hermitian(random, 8))[1]
    density = orbitals[:, filled] @ orbitals[:, filled].conj().T
    return fock, density, [density[np.ix_(each, each)] for each in FRAGMENTS]


@pytest.mark.parametrize("method", ["alm", "cvx", "ls"])
def test_a_planted_aufbau_projector_is_found(method):
    fock, density, blocks = planted(0, [0, 1, 2])
    fit = fit_density(fock, blocks, FRAGMENTS, 3, method)
    assert fit.verdict == "aufbau"
    assert fit.density == pytest.approx(density, abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_alm_matches_the_blocks_of_any_projector(seed):
    fock, density, blocks = planted(seed, [0, 3, 6])
    fit = fit_density(fock, blocks, FRAGMENTS, 3)
    assert fit.mismatch < 1e-8 and fit.density @ fit.density == pytest.approx(fit.density)
    assert fit.lower_bound - 1e-7 <= fit.objective <= np.vdot(fock, density).real + 1e-7
    model = fock + fit.potential
    assert model @ fit.density == pytest.approx(fit.density @ model, abs=1e-6)


def test_the_impurity_fit_has_its_derivatives_and_finds_a_planted_potential():
    random, blocks = np.random.default_rng(1), Blocks([np.arange(2)], is_complex=True)
    basis = np.linalg.qr(hermitian(random, 10))[0][:, :4]
    derivatives, hidden = (
        potential_derivatives(blocks, basis.reshape(5, 2, 4)),
        random.normal(size=4),
    )
    projected = basis.conj().T @ np.kron(np.eye(5), blocks.unpack(hidden)) @ basis
    assert np.tensordot(hidden, derivatives, 1) == pytest.approx(projected)

    bare = Target(hermitian(random, 4) / 4, derivatives, np.zeros((4, 4)))
    target = Target(bare.hamiltonian, derivatives, bare.residual(hidden, beta=2))
    residual, jacobian = target.linearized(np.zeros(4), 2)
    costs = [
        [np.linalg.norm(target.residual(h * x, 2)) ** 2 for h in (1e-5, -1e-5)] for x in np.eye(4)
    ]
    assert 2 * (jacobian.conj() @ residual).real == pytest.approx(
        np.subtract(*np.transpose(costs)) / 2e-5
    )
    assert fit_impurities([target], 2, 1e-12 * np.eye(4), silent)[0] == pytest.approx(
        hidden, abs=1e-5
    )

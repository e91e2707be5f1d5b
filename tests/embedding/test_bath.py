"""The bath, against the defining property: the impurity is decoupled from the rest in D."""

import numpy as np
import pytest

from dmet_mpi.embedding.acceleration import History
from dmet_mpi.embedding.bath import embedding_basis, expected_size
from dmet_mpi.fitting.problem import Blocks
from dmet_mpi.systems import Translations


def projectors(norb, nelec, seed=0):
    orbitals = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, norb, norb)))[0]
    return np.array([c[:, :n] @ c[:, :n].T for c, n in zip(orbitals, nelec, strict=True)])


@pytest.mark.parametrize("nelec", [(5, 5), (5, 1), (9, 4), (10, 2), (3, 0), (10, 0), (2, 1)])
@pytest.mark.parametrize("fragment", [[4], [1, 5, 6], [0, 2, 3, 7, 8, 9]])
def test_the_impurity_holds_whole_electrons(nelec, fragment):
    density = projectors(10, nelec)
    basis = embedding_basis(density, Translations.identity(10), np.array(fragment), None)
    size, _ = expected_size(len(fragment), 10, nelec)
    assert basis.shape == (2, 10, size)
    for b, d in zip(basis, density, strict=True):
        assert b.T @ b == pytest.approx(np.eye(size), abs=1e-12)
        assert b @ b.T @ d == pytest.approx(d @ b @ b.T, abs=1e-12)
        assert np.array_equal(b[fragment, : len(fragment)], np.eye(len(fragment)))


def test_the_bath_keeps_its_gauge():
    density, cells, fragment = projectors(10, (5, 4)), Translations.identity(10), np.arange(3)
    previous = embedding_basis(density, cells, fragment, None)
    previous[:, :, 3:] = (
        previous[:, :, 3:] @ np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    )
    assert embedding_basis(density, cells, fragment, previous) == pytest.approx(previous, abs=1e-12)


@pytest.mark.parametrize(("fixed_point", "expected"), [(0.7, 0.7), (1.5, None)])
def test_diis_solves_a_linear_map_but_keeps_eigenvalues_inside(fixed_point, expected):
    history, x = History.empty(np.zeros((1, 1))), np.array([[0.5]])
    for _ in range(2):
        history = history.with_step(x, x := x + 0.1 * (fixed_point - x))
    target = history.next_target(Blocks([np.array([0])])).item()
    assert target == pytest.approx(expected) if expected else x.item() < target < 1

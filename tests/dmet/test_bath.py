"""The bath, against the defining property: the impurity is decoupled from the rest in D."""

from types import SimpleNamespace

import numpy as np
import pytest

from dmet_mpi.common import silent
from dmet_mpi.dmet.baths.base import aligned
from dmet_mpi.dmet.baths.schmidt import SchmidtBath
from dmet_mpi.symmetry.translations import Translations


def embedding_basis(density, fragment):
    low_level = SimpleNamespace(density=density, cells=Translations.identity(10))
    return SchmidtBath().basis(low_level, np.array(fragment), {}, silent).orbitals


def projectors(norb, nelec, seed=0):
    orbitals = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, norb, norb)))[0]
    return np.array([c[:, :n] @ c[:, :n].T for c, n in zip(orbitals, nelec, strict=True)])


@pytest.mark.parametrize("nelec", [(5, 5), (5, 1), (9, 4), (10, 2), (3, 0), (10, 0), (2, 1)])
@pytest.mark.parametrize("fragment", [[4], [1, 5, 6], [0, 2, 3, 7, 8, 9]])
def test_the_impurity_holds_whole_electrons(nelec, fragment):
    density = projectors(10, nelec)
    basis, n = embedding_basis(density, fragment), len(fragment)
    # Schmidt's rank, by numpy. An environment no larger than the fragment is taken whole.
    ranks = [np.linalg.matrix_rank(np.delete(d[:, fragment], fragment, 0), 1e-12) for d in density]
    size = 10 if n >= 5 else n + max(ranks)
    assert basis.shape == (2, 10, size)
    assert SchmidtBath().expected_size(n, 10, nelec)[0] == size
    for b, d in zip(basis, density, strict=True):
        assert b.T @ b == pytest.approx(np.eye(size), abs=1e-12)
        assert b @ b.T @ d == pytest.approx(d @ b @ b.T, abs=1e-12)
        assert np.array_equal(b[fragment, : len(fragment)], np.eye(len(fragment)))


def test_the_bath_keeps_its_gauge():
    basis = embedding_basis(projectors(10, (5, 4)), range(3))
    previous, turn = basis.copy(), np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    previous[:, :, 3:] = previous[:, :, 3:] @ turn
    assert aligned(basis, previous, 3) == pytest.approx(previous, abs=1e-12)

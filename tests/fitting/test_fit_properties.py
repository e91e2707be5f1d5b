"""Blocks cut from a projector can be matched; blocks that break a known rule cannot."""

import numpy as np
import pytest

import dmet_mpi


def random_problem(seed):
    """Unequal, scattered fragments, and a Fock matrix that knows nothing of the projector."""
    random = np.random.default_rng(seed)
    size = random.integers(3, 20)
    n_occupied = random.integers(1, size)
    cuts = random.choice(np.arange(1, size), random.integers(1, min(size, 7)), replace=False)
    fragments = np.split(random.permutation(size), np.sort(cuts))
    orbitals = np.linalg.qr(random.normal(size=(size, size)))[0][:, :n_occupied]
    fock = random.normal(size=(size, size))
    blocks = [orbitals[x] @ orbitals[x].T for x in fragments]
    return {
        "fock": fock + fock.T,
        "blocks": blocks,
        "fragments": fragments,
        "n_occupied": n_occupied,
    }


@pytest.mark.parametrize("seed", range(40))
def test_blocks_of_a_random_projector_are_matched(seed):
    problem = random_problem(seed)
    fit = dmet_mpi.fit_density(**problem)
    for x, block in zip(problem["fragments"], problem["blocks"], strict=True):
        assert np.abs(fit.density[np.ix_(x, x)] - block).max() < 1e-8
    assert np.abs(fit.density @ fit.density - fit.density).max() < 1e-12
    assert np.abs(fit.occupations - fit.occupations.round()).max() < 1e-5
    assert fit.lower_bound < fit.objective + 1e-8 and fit.warning is None


@pytest.mark.parametrize("seed", range(10))
def test_a_hidden_potential_is_recovered(seed):
    """The Aufbau projector of f + u is the global minimum for its own blocks."""
    problem, random = random_problem(seed), np.random.default_rng(seed)
    potential = np.zeros_like(problem["fock"])
    for x in problem["fragments"]:
        potential[np.ix_(x, x)] = random.normal(size=(len(x), len(x)))
    orbitals = np.linalg.eigh(problem["fock"] + potential + potential.T)[1]
    orbitals = orbitals[:, : problem["n_occupied"]]
    blocks = [orbitals[x] @ orbitals[x].T for x in problem["fragments"]]
    fit = dmet_mpi.fit_density(**problem | {"blocks": blocks})
    assert np.abs(fit.density - orbitals @ orbitals.T).max() < 1e-7
    assert fit.verdict == "aufbau"


def chain(size):
    return -np.eye(size, k=1) - np.eye(size, k=-1)


@pytest.mark.parametrize(
    ("blocks", "n_occupied", "cause", "least"),
    [
        ([[[0.6]], [[0.6]], [[0.6]], [[0.6]]], 2, "hold 2.4 electrons", 0.1),
        ([[[1.03]], [[0.3]], [[0.3]], [[0.37]]], 2, r"eigenvalue 1\.03", 0.03),
        ([np.diag([0.5, 0.02]), [[0.24]], [[0.24]]], 1, "2 eigenvalues above 0", 0.02),
        ([np.diag([0.5, 0.98]), [[0.76]], [[0.76]]], 3, "2 eigenvalues below 1", 0.02),
    ],
)
def test_impossible_blocks_get_the_closest_match_and_the_cause(blocks, n_occupied, cause, least):
    """`least` is how far the offending eigenvalue or trace must move, worked out by hand."""
    fragments = np.split(np.arange(4), np.cumsum([len(block) for block in blocks])[:-1])
    with pytest.warns(dmet_mpi.DmetWarning, match=cause):
        fit = dmet_mpi.fit_density(chain(4), blocks, fragments, n_occupied)
    assert fit.verdict == "unmatched"
    assert fit.mismatch == pytest.approx(least, abs=1e-5)
    assert np.abs(fit.density @ fit.density - fit.density).max() < 1e-12


@pytest.mark.parametrize(
    ("fock", "diagonal"),
    [
        (np.zeros((4, 4)), [0.5] * 4),
        (chain(4), [1, 0.5, 0.5, 0]),
        (chain(4), [1, 0, 1, 0]),
        (chain(4), [0] * 4),
        (chain(4), [1] * 4),
        (np.diag([1.0, 2, 3, 4]), [0.3, 0.7, 0.4, 0.6]),
    ],
)
def test_degenerate_problems_are_matched(fock, diagonal):
    blocks = np.reshape(diagonal, (4, 1, 1))
    fit = dmet_mpi.fit_density(fock, blocks, [[0], [1], [2], [3]], round(sum(diagonal)))
    assert np.diag(fit.density) == pytest.approx(diagonal, abs=1e-8)
    assert fit.verdict != "unmatched"
    assert np.abs(fit.occupations - fit.occupations.round()).max() < 1e-5


GOOD = {"fock": chain(2), "blocks": [[[0.5]], [[0.5]]], "fragments": [[0], [1]], "n_occupied": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fock": np.ones((2, 3))}, "fock must be one square"),
        ({"fock": np.ones((2, 2, 2))}, "fock must be one square"),
        ({"fock": [[0, 1], [2, 0]]}, "fock is not symmetric"),
        ({"fock": [[0, 1j], [1j, 0]]}, "fock is not Hermitian"),
        ({"fock": [[0, np.nan], [np.nan, 0]]}, "fock has elements that are not finite"),
        ({"blocks": [[[0.5]]]}, "blocks must be a list of 2"),
        ({"blocks": [np.eye(2), [[0.5]]]}, r"blocks\[0\] has size 2"),
        ({"fragments": [[0], [0]]}, r"overlap in the orbitals \[0\]"),
        ({"fragments": [[0]]}, r"missing the orbitals \[1\]"),
        ({"fragments": [[0], [-1]]}, r"fragments\[1\]"),
        ({"fragments": [[0, 1], []]}, r"fragments\[1\]"),
        ({"n_occupied": 3}, "n_occupied"),
        ({"n_occupied": 0.5}, "n_occupied"),
        ({"method": "newton"}, "method must be one of"),
        ({"step": 0.1}, "step is no argument"),
        ({"method": "alm-gradient", "max_outer": 0}, "max_outer must be a positive whole"),
        ({"previous": np.eye(2)}, "previous must be a fit"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        dmet_mpi.fit_density(**GOOD | change)

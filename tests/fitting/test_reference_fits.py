"""The fits on tests/reference/fits; its index.json is from an independent dense implementation."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import dmet_mpi
from dmet_mpi.errors import FitError

FITS = Path(__file__).parents[1] / "reference" / "fits"
INDEX = json.loads((FITS / "index.json").read_text())
MATCHABLE = [name for name in INDEX if name != "h36_size18"]
AUFBAU = [name for name in INDEX if INDEX[name]["aufbau_match_exists"]]


def load(name):
    return dict(np.load(FITS / f"{name}.npz"))


def mismatch(density, problem):
    pairs = zip(problem["fragments"], problem["blocks"], strict=True)
    return max(np.abs(density[np.ix_(x, x)] - block).max() for x, block in pairs)


@pytest.mark.parametrize("name", MATCHABLE)
def test_alm_matches_at_least_as_well_as_the_papers_algorithm(name):
    problem, known = load(name), INDEX[name]
    fit = dmet_mpi.fit_density(**problem)
    density, fock = fit.density, problem["fock"]
    assert mismatch(density, problem) < 1e-8
    assert np.abs(density @ density - density).max() < 1e-12
    assert fit.objective == pytest.approx(np.sum(fock * density), abs=1e-10)
    assert fit.objective < known["gradient"]["objective"] + 1e-5
    assert known["lower_bound"] - 2e-6 < fit.lower_bound < fit.objective + 1e-9
    assert fit.verdict == ("aufbau" if known["aufbau_match_exists"] else "non-aufbau")
    assert bool(fit.holes) == (fit.gap < 0) == (fit.verdict == "non-aufbau")
    # The profile as the paper's section 2.3 defines it, from the returned potential alone.
    profile = np.linalg.norm(density @ np.linalg.eigh(fock + fit.potential)[1], axis=0)
    assert np.abs(profile - profile.round()).max() < 1e-5
    assert fit.occupations == pytest.approx(profile, abs=1e-5)


def test_halves_of_h36_are_unmatched_and_get_the_cause():
    problem = load("h36_size18")
    with pytest.warns(dmet_mpi.DmetWarning, match="two fragments"):
        fit = dmet_mpi.fit_density(**problem)
    assert fit.verdict == "unmatched"
    assert fit.mismatch == pytest.approx(mismatch(fit.density, problem)) and fit.mismatch < 2.5e-3
    # The closest match splits the difference between the spectra of P_1 and 1 - P_2.
    first, second = (np.linalg.eigvalsh(block) for block in problem["blocks"])
    pairs = zip(problem["fragments"], problem["blocks"], strict=True)
    distance = sum(np.sum((fit.density[np.ix_(x, x)] - block) ** 2) for x, block in pairs)
    assert distance == pytest.approx(np.sum((first + second[::-1] - 1) ** 2) / 2, rel=1e-5)


@pytest.mark.parametrize("name", ["hubbard6x6_doped_last", "h36_size3", "h36_size9", "h6_linear"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1000, 0), (1e-3, 0), (1, 50)])
def test_units_of_energy_change_no_density(name, scale, shift):
    problem = load(name)
    other = problem | {"fock": scale * problem["fock"] + shift * np.eye(len(problem["fock"]))}
    fit, scaled = dmet_mpi.fit_density(**problem), dmet_mpi.fit_density(**other)
    assert np.abs(scaled.density - fit.density).max() < 1e-9
    assert scaled.potential == pytest.approx(scale * fit.potential, abs=1e-7 * scale)


@pytest.mark.parametrize("method", ["cvx", "ls"])
@pytest.mark.parametrize("name", ["hubbard6x6_half", "h36_size2", "h36_size4", "h6_theta0.4"])
def test_aufbau_fits_find_the_global_minimum_where_it_has_a_gap(name, method):
    fit = dmet_mpi.fit_density(**load(name), method=method)
    assert fit.verdict == "aufbau" and fit.gap > 0
    assert fit.objective == pytest.approx(INDEX[name]["lower_bound"], abs=1e-7)


@pytest.mark.parametrize("name", ["hubbard6x6_doped_last", "h6_theta0.6"])
def test_aufbau_fits_say_when_the_gap_closes(name):
    with pytest.raises(FitError, match=r'gap has closed.*"alm"'):
        dmet_mpi.fit_density(**load(name), method="cvx")
    with pytest.warns(dmet_mpi.DmetWarning, match="mismatch"):
        fit = dmet_mpi.fit_density(**load(name), method="ls")
    assert fit.verdict == "unmatched" and fit.mismatch > 1e-5 and fit.gap > -1e-6


def test_gradient_fit_takes_the_steps_of_the_independent_implementation():
    known = INDEX["hubbard6x6_doped_last"]["gradient"]
    fit = dmet_mpi.fit_density(**load("hubbard6x6_doped_last"), method="alm-gradient")
    assert fit.objective == pytest.approx(known["objective"], abs=1e-5)
    assert fit.steps == pytest.approx(known["eigendecompositions"], rel=0.05)
    assert fit.holes == [12, 13]  # as the paper reports


def test_gradient_fit_takes_the_papers_tuned_hyperparameters():
    tuned = {"step": 0.6, "penalty": 5, "penalty_max": 19, "update_every": 10, "max_inner": 2}
    fit = dmet_mpi.fit_density(**load("hubbard6x6_half"), method="alm-gradient", **tuned)
    assert fit.objective == pytest.approx(INDEX["hubbard6x6_half"]["lower_bound"], abs=1e-4)
    assert fit.verdict == "aufbau" and fit.steps < 1000


def test_gradient_fit_says_when_it_runs_out_of_steps():
    with pytest.warns(dmet_mpi.DmetWarning, match="max_outer"):
        fit = dmet_mpi.fit_density(**load("h6_linear"), method="alm-gradient", max_outer=3)
    assert fit.verdict == "unmatched" and fit.steps == 15


def test_a_fit_follows_its_branch_though_a_lower_one_exists():
    problem = load("hubbard6x6_doped_last")
    paper = dmet_mpi.fit_density(**problem, method="alm-gradient")
    followed = dmet_mpi.fit_density(**problem, previous=paper)
    assert np.abs(followed.density - paper.density).max() < 1e-5
    assert not followed.new_branch and followed.mismatch < 1e-10
    assert dmet_mpi.fit_density(**problem).objective < followed.objective - 0.05


def test_leaving_a_branch_is_reported():
    problem = load("h6_theta0.4")
    # Other orbitals with the same blocks: the signs of one fragment's orbitals turned.
    signs = np.where(np.isin(np.arange(18), problem["fragments"][0]), -1, 1)
    other = dmet_mpi.fit_density(**problem | {"fock": problem["fock"] * np.outer(signs, signs)})
    fit = dmet_mpi.fit_density(**problem, previous=other)
    assert fit.new_branch and fit.verdict == "aufbau"


@pytest.mark.parametrize("name", ["h6_theta0.4", "h6_linear", "hubbard6x6_doped_first"])
def test_the_convex_stage_agrees_with_cvxpy(name):
    cvxpy = pytest.importorskip("cvxpy")
    problem = load(name)
    size = len(problem["fock"])
    ensemble = cvxpy.Variable((size, size), symmetric=True)
    pairs = zip(problem["fragments"], problem["blocks"], strict=True)
    constraints = [ensemble[np.ix_(x, x)] == block for x, block in pairs]
    constraints += [ensemble >> 0, np.eye(size) - ensemble >> 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = cvxpy.Problem(
            cvxpy.Minimize(cvxpy.trace(problem["fock"] @ ensemble)), constraints
        )
        optimum = program.solve(solver="SCS", eps=1e-8)
    fit = dmet_mpi.fit_density(**problem)
    assert fit.lower_bound == pytest.approx(optimum, abs=3e-6)
    if name in AUFBAU:
        assert fit.density == pytest.approx(ensemble.value, abs=1e-5)

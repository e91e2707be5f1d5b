"""Runs that do not settle by themselves, against the conditions that define their solution."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import dmet_mpi
from dmet_mpi.dmet.convergence import stalled
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.solvers import solver_class

HERE = Path(__file__).parents[1]
FLAT = HERE / "compatibility" / "inputs" / "anchored.toml"
DOPED_4X4 = {
    "system": {"kind": "hubbard", "shape": [4, 4], "U": 8, "electrons": 14},
    "mean_field": {"method": "uhf", "smearing_beta": 100},
    "fragments": {"shape": [2, 2]},
}

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


@pytest.mark.slow
def test_the_level_shift_ends_on_a_stationary_point_of_the_unshifted_problem(tmp_path):
    result = dmet_mpi.run(FLAT)
    last, (density,), (hamiltonian,) = (
        result.iterations[-1],
        result.density,
        result.fock + result.potential,
    )
    assert result.converged and last["level_shift"] > 0 and not last["anchored"]
    assert result.fock == pytest.approx(dmet_mpi.run(FLAT, overrides=["fit.method=none"]).fock)
    assert np.abs(hamiltonian @ density - density @ hamiltonian).max() < 1e-5
    assert last["fits"][0]["objective"] == pytest.approx(np.vdot(result.fock, density))
    assert any("raised the mean-field energy" in text for text in result.warnings)

    stop = f"dmet.max_iterations={result.n_iterations - 3}"
    dmet_mpi.run(FLAT, overrides=[stop], output=tmp_path)
    restarted = dmet_mpi.run(FLAT, output=tmp_path, restart=True)
    assert restarted.energy == pytest.approx(result.energy, abs=1e-9, rel=0)


@pytest.mark.slow
def test_a_run_that_wanders_stops_early_with_advice_that_works():
    result = dmet_mpi.run(DOPED_4X4, overrides=["dmet.anchor_after=0"])
    assert not result.converged and result.n_iterations < 40
    assert not any(each["level_shift"] for each in result.iterations)
    assert 'fit.method = "projected"' in result.warnings[-1]
    assert dmet_mpi.run(DOPED_4X4, overrides=["fit.method=projected"]).converged


def test_a_chemical_potential_beyond_the_solver_is_approached_in_shorter_steps():
    ring = {"system": {"kind": "hubbard", "shape": [10], "U": 4, "electrons": 6}}
    keys, tried = ["fragments.shape=[2]", "fit.method=none"], []

    class Fragile(solver_class("fci")):
        def solve(self, h1, *arguments):
            tried.append(np.abs(h1 - self.impurity.h1).max())
            if len(tried) == 2:
                raise ConvergenceError("too far")
            return super().solve(h1, *arguments)

    result = dmet_mpi.run(ring, overrides=keys, solver=Fragile)
    assert tried[2] < tried[1]
    assert result.energy == pytest.approx(dmet_mpi.run(ring, overrides=keys).energy, abs=1e-6)


@pytest.mark.slow
def test_nickel_oxide_ends_near_its_whole_uccsd():
    result = dmet_mpi.run(HERE / "reference" / "faults" / "nio.toml")
    assert result.converged and result.energies["cumulant"] == pytest.approx(-242.27199, abs=0.01)


@pytest.mark.slow
def test_lithium_superoxide_converges_or_names_what_does():
    source = HERE / "reference" / "faults" / "lio2.toml"
    result = dmet_mpi.run(source)
    assert result.converged or (result.n_iterations < 50 and "projected" in result.warnings[-1])
    assert dmet_mpi.run(source, overrides=["fit.method=projected"]).converged
    accurate = dmet_mpi.run(source, overrides=["dmet.accuracy=normal"])
    assert accurate.energy == pytest.approx(-156.64298, abs=1.6e-3)  # whole-molecule UCCSD


def doped(length, electrons, U, t_prime, *overrides):
    system = {"kind": "hubbard", "shape": [length] * 2, "U": U, "t_prime": t_prime}
    tables = {"system": system | {"electrons": electrons}, "fragments": {"shape": [2, 2]}}
    return dmet_mpi.run(tables, overrides=["mean_field.method=uhf", *overrides])


@pytest.mark.slow
def test_diis_ends_where_the_plain_iteration_does():
    ours, plain = (doped(8, 58, 8, -0.2, f"dmet.acceleration={a}") for a in ("diis", "none"))
    assert ours.converged and ours.energy_per_site == pytest.approx(plain.energy_per_site, abs=1e-4)


@pytest.mark.slow
def test_fragments_that_drift_apart_are_tied():
    result = doped(10, 88, 4, 0.2)
    assert result.converged and result.iterations[-1]["tied"]
    assert any("mean of their blocks" in each for each in result.warnings)
    blocks = [[m[0][np.ix_(f, f)] for f in result.fragments] for m in (result.density, result.rdm1)]
    assert blocks[0] == pytest.approx(np.tile(np.mean(blocks[1], axis=0), (25, 1, 1)), abs=1e-6)


@pytest.mark.parametrize("first", [1e-16, 1e-5])
def test_a_start_that_hardly_moves_does_not_make_a_falling_run_look_stalled(first):
    def run(changes):
        return [SimpleNamespace(density_change=each) for each in (first, *changes)]

    assert not stalled(run(0.1 * 0.5 ** np.arange(10)), 8)
    assert stalled(run([0.1] * 10), 8)

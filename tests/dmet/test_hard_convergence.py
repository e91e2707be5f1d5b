"""Runs that do not settle by themselves, against the conditions that define their solution."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from dense_dmet import check_iteration, hopping

import dmet_mpi
from dmet_mpi.dmet.stopping import has_stalled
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
    result = dmet_mpi.run(DOPED_4X4, overrides=["dmet.anchor_after=0", "fit.fallback=false"])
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
def test_lithium_superoxide_ends_near_its_whole_uccsd_by_both_advised_routes():
    source, whole_uccsd = HERE / "reference" / "faults" / "lio2.toml", -156.64298  # from PySCF
    projected = dmet_mpi.run(source, overrides=["fit.method=projected"])
    correlation = projected.mean_field_energy - whole_uccsd
    assert projected.converged
    assert projected.energies["cumulant"] == pytest.approx(whole_uccsd, abs=0.1 * correlation)
    accurate = dmet_mpi.run(source, overrides=["dmet.accuracy=normal", "bath.method=mp2"])
    assert accurate.energy == pytest.approx(whole_uccsd, abs=1.6e-3)


def doped(length, electrons, U, t_prime, *overrides, **options):
    system = {"kind": "hubbard", "shape": [length] * 2, "U": U, "t_prime": t_prime}
    tables = {"system": system | {"electrons": electrons}, "fragments": {"shape": [2, 2]}}
    return dmet_mpi.run(tables, overrides=["mean_field.method=uhf", *overrides], **options)


@pytest.mark.slow
def test_diis_ends_where_the_plain_iteration_does():
    ours = doped(8, 58, 8, -0.2)
    plain = doped(8, 58, 8, -0.2, "dmet.acceleration=none", "dmet.stability=false")
    assert ours.converged and ours.energy_per_site == pytest.approx(plain.energy_per_site, abs=1e-4)


@pytest.mark.slow
def test_tied_fragments_are_untied_and_no_unreached_limit_changes_the_answer(tmp_path):
    """The equations of each result are checked by the dense implementation."""
    lattice, h = (10, 88, 4, 0.2), hopping(10, 0.2)
    cut_short = doped(*lattice, "dmet.max_iterations=25", output=tmp_path / "first")
    fitted, correlated, energy = check_iteration(cut_short, h, 4)
    assert cut_short.converged and cut_short.n_iterations == 25 and cut_short.iterations[-1]["tied"]
    assert all(text in " ".join(cut_short.warnings) for text in ("their blocks", "max_iterations"))
    assert np.abs(fitted - correlated.mean(axis=0)).max() < 1e-5 < np.abs(fitted - correlated).max()
    assert cut_short.energy == pytest.approx(energy, abs=1e-3)
    assert not cut_short.iterations[-2]["tied"]  # it had untied them, however near the limit was

    # A change of U by 1e-13 decides whether the untied run needs 18 iterations or 70, and so
    # whether the default patience lasts. Two runs keep together only if they share a checkpoint.
    shutil.copytree(tmp_path / "first", tmp_path / "second")

    def continued(folder, limit):
        keys = f"dmet.max_iterations={limit}", "dmet.patience=0"
        return doped(*lattice, *keys, output=tmp_path / folder, restart=True)

    untied = continued("first", 300)
    fitted, correlated, energy = check_iteration(untied, h, 4)
    assert untied.converged and not untied.iterations[-1]["tied"]
    assert not any("mean of their blocks" in each for each in untied.warnings)
    assert fitted == pytest.approx(correlated, abs=2e-5)
    assert untied.energy == pytest.approx(energy, abs=1e-3)
    tight = continued("second", untied.n_iterations)
    assert tight.converged and tight.n_iterations == untied.n_iterations > 25
    assert tight.energy == pytest.approx(untied.energy, abs=1e-8, rel=0)


@pytest.mark.slow
def test_a_run_that_stalls_untied_falls_back_to_its_tied_solution(tmp_path):
    result = doped(10, 88, 8, 0.2, output=tmp_path)
    fitted, correlated, energy = check_iteration(result, hopping(10, 0.2), 8)
    assert result.converged and result.n_iterations < 50
    assert [each["tied"] for each in result.iterations[-2:]] == [False, True]
    assert any("mean of their blocks" in each for each in result.warnings)
    assert np.abs(fitted - correlated.mean(axis=0)).max() < 1e-5
    assert result.energy == pytest.approx(energy, abs=1e-3)
    again = doped(10, 88, 8, 0.2, "dmet.max_iterations=90", output=tmp_path, restart=True)
    assert (again.energy, again.n_iterations) == (result.energy, result.n_iterations)
    tighter = ["dmet.energy_tolerance=1e-12", f"dmet.max_iterations={result.n_iterations + 2}"]
    further = doped(10, 88, 8, 0.2, *tighter, output=tmp_path, restart=True)
    assert further.n_iterations > result.n_iterations and further.iterations[-1]["tied"]


@pytest.mark.parametrize("first", [1e-16, 1e-5])
def test_a_start_that_hardly_moves_does_not_make_a_falling_run_look_stalled(first):
    def run(changes):
        return [SimpleNamespace(density_change=each) for each in (first, *changes)]

    assert not has_stalled(run(0.1 * 0.5 ** np.arange(10)), 8)
    assert has_stalled(run([0.1] * 10), 8)

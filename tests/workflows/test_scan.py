"""Scans: their table, continuation, failed points, and restarts."""

import csv
import json
import random
import time
from pathlib import Path

import numpy as np
import pytest

import dmet_mpi
from dmet_mpi.driver.run import Run
from dmet_mpi.errors import InputError, Stopped

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.errors.DmetWarning")

INPUTS = Path(__file__).parents[2] / "inputs"
RING = """
[system]
kind = "hubbard"
shape = [10]
U = 2
[fragments]
shape = [2]
symmetry = false
[dmet]
energy_tolerance = 1e-9
density_tolerance = 1e-7
[scan]
key = "system.U"
values = [0, 1, 2, 3]
"""
# Eight electrons leave the ring's Fermi level degenerate, which RHF without smearing refuses.
FILLINGS = ["scan.key=system.electrons", "scan.values=[10, 8, 6]", "fit.method=cvx"]
# Two runs that take the same steps agree without converging tightly.
FEW_STEPS = ["dmet.energy_tolerance=1e-5", "dmet.density_tolerance=1e-4"]


@pytest.fixture
def ring(tmp_path):
    path = tmp_path / "ring.toml"
    path.write_text(RING)
    return path


def table(folder):
    with open(folder / "scan.csv", newline="") as file:
        return list(csv.DictReader(file))


def results(folder):
    return json.loads((folder / "results.json").read_text())


def assert_same_table(found, expected):
    assert len(found) == len(expected)
    for row, wanted in zip(found, expected, strict=True):
        for key, text in wanted.items():
            if (
                key in ("energy", "energy_per_site", "mean_field_energy", "mismatch", "gap")
                and text
            ):
                assert float(row[key]) == pytest.approx(
                    float(text), abs=1e-6 if key == "gap" else 1e-8
                )
            else:
                assert row[key] == text


def test_table_and_results_hold_each_point(ring, tmp_path):
    out = tmp_path / "out"
    result = dmet_mpi.run(ring, output=out)
    rows = table(out)
    assert result.converged and results(out)["status"] == "converged"
    assert [float(row["system.U"]) for row in rows] == result.scan_values == [0, 1, 2, 3]
    assert [float(row["energy"]) for row in rows] == [point.energy for point in result.points]
    assert results(out / "point_002")["energy"] == results(out)["points"][2]["energy"]
    # Free electrons on a ring, and the reference case hubbard_ring10 (from Vayesta).
    free = -4 * np.cos(2 * np.pi * np.arange(-2, 3) / 10).sum()
    assert result.points[0].energy == pytest.approx(free, abs=1e-8)
    assert result.points[2].energy == pytest.approx(-8.7418242, abs=5e-6)
    assert not any(point.occupation_changed for point in result.points)


def test_continuation_reaches_the_independent_energies_from_a_closer_start(ring):
    values = ["scan.values=[3, 3.1, 3.2]"]
    continued = dmet_mpi.run(ring, overrides=values).points
    apart = dmet_mpi.run(ring, overrides=[*values, "scan.continuation=false"]).points
    for near, far in zip(continued, apart, strict=True):
        alone = dmet_mpi.run(ring, overrides=["scan=null", f"system.U={near.value}"])
        assert far.energy == pytest.approx(alone.energy, abs=1e-10)
        assert near.energy == pytest.approx(alone.energy, abs=1e-6)
    for near, far in zip(continued[1:], apart[1:], strict=True):
        assert near.iterations[0]["density_change"] < 0.3 * far.iterations[0]["density_change"]


@pytest.mark.parametrize(
    ("key", "values"), [("system.electrons", [10, 6]), ("fragments.orbitals_per_fragment", [2, 1])]
)
def test_points_whose_orbitals_do_not_correspond_start_afresh(ring, key, values):
    scan = dmet_mpi.run(ring, overrides=[f"scan.key={key}", f"scan.values={values}"])
    alone = dmet_mpi.run(ring, overrides=["scan=null", f"{key}={values[1]}"])
    first = scan.points[1].iterations[0]
    assert first["energy"] == pytest.approx(alone.iterations[0]["energy"], abs=1e-10)


def test_frames_may_be_different_molecules(tmp_path):
    chains = ["".join(f"H 0 0 {0.9 * k}\n" for k in range(n)) for n in (4, 2)]
    (tmp_path / "frames.xyz").write_text(f"4\n\n{chains[0]}2\n\n{chains[1]}")
    system = {"kind": "molecule", "basis": "sto-3g"}
    rest = {"fragments": {"atoms_per_fragment": 1}}
    scan = dmet_mpi.run(
        {"system": system, **rest, "scan": {"geometries": str(tmp_path / "frames.xyz")}}
    )
    alone = [dmet_mpi.run({"system": system | {"atoms": atoms}, **rest}) for atoms in chains]
    assert [p.energy for p in scan.points] == pytest.approx([r.energy for r in alone], abs=1e-9)


@pytest.mark.thorough
def test_a_change_of_occupation_pattern_is_flagged(tmp_path):
    """The paper finds Aufbau for H6 at theta = 0.4, and not from 0.5 on."""
    lines = (INPUTS / "h6_theta.xyz").read_text().splitlines(keepends=True)
    (tmp_path / "frames.xyz").write_text("".join(lines[8 * 4 : 8 * 7]))
    overrides = [f"scan.geometries={tmp_path / 'frames.xyz'}"]
    result = dmet_mpi.run(INPUTS / "h6_theta.toml", overrides=overrides, output=tmp_path / "out")
    assert [row["occupation_changed"] for row in table(tmp_path / "out")] == [
        "False",
        "True",
        "False",
    ]
    assert [w.partition(":")[0] for w in result.warnings if "pattern" in w] == ["frame = 1"]
    # The reference cases h6_theta0.4 and h6_theta0.6.
    ends = [result.points[0].energy, result.points[2].energy]
    assert ends == pytest.approx([-3.3144719, -3.3209151], abs=5e-6)


def test_going_from_restricted_to_unrestricted_is_no_change_of_pattern(ring):
    overrides = ["scan.key=system.electrons", "scan.values=[10, 9]", "system.boundary=open"]
    points = dmet_mpi.run(ring, overrides=[*overrides, "system.U=0"]).points
    assert [point.holes for point in points] == [[[]], [[], []]]
    assert not points[1].occupation_changed


def test_an_unconverged_point_makes_the_scan_unconverged(ring):
    result = dmet_mpi.run(ring, overrides=["scan.key=dmet.max_iterations", "scan.values=[1, 50]"])
    assert [point.status for point in result.points] == ["not converged", "converged"]
    assert result.status == "not converged" and not result.converged


@pytest.mark.thorough
@pytest.mark.mpi
def test_a_failed_point_loses_no_other_under_mpi(ring, launch, tmp_path):
    overrides = [*FILLINGS, *FEW_STEPS]
    done = launch(ring, *(f"--set={each}" for each in overrides), ranks=2)
    assert done.returncode == 1 and "gap has closed" in done.stdout
    rows = table(tmp_path / "ring.out")
    assert [row["status"] for row in rows] == ["converged", "failed", "converged"]
    assert rows[1]["energy"] == ""
    serial = dmet_mpi.run(ring, overrides=overrides, output=tmp_path / "serial")
    assert_same_table(rows, table(tmp_path / "serial"))
    assert serial.points[1].energy is None and "gap has closed" in serial.points[1].error
    assert min(results(tmp_path / "ring.out")["points"][2]["iterations"][0]["rank_seconds"]) > 0


@pytest.mark.thorough
@pytest.mark.mpi
def test_a_solver_that_fails_on_another_rank_loses_one_point(ring, launch, tmp_path):
    (tmp_path / "faulty.py").write_text(
        "from mpi4py import MPI\n"
        "from dmet_mpi.solvers import solver_class\n"
        "class Faulty(solver_class('fci')):\n"
        "    def solve(self, *arguments):\n"
        "        if MPI.COMM_WORLD.rank == 1 and abs(self.impurity.eri.max() - 2) < 1e-6:\n"
        "            raise RuntimeError('on purpose')\n"
        "        return super().solve(*arguments)\n"
    )
    script = (
        "import dmet_mpi, faulty; dmet_mpi.run('ring.toml', output='out', solver=faulty.Faulty)"
    )
    done = launch.python("-c", script, ranks=2)
    assert done.returncode == 0, done.stderr
    points = results(tmp_path / "out")["points"]
    assert [point["status"] for point in points] == [
        "converged",
        "converged",
        "failed",
        "converged",
    ]
    assert "rank 1" in points[2]["error"] and "on purpose" in points[2]["error"]
    alone = dmet_mpi.run(ring, overrides=["scan=null", "system.U=3"])
    assert points[3]["energy"] == pytest.approx(alone.energy, abs=1e-6)


@pytest.mark.thorough
@pytest.mark.mpi
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))]
)
def test_a_killed_scan_restarts_to_the_same_table(ring, launch, tmp_path, seed):
    chance, out = random.Random(seed), tmp_path / "ring.out"
    overrides = ["scan.values=[1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5]", *FEW_STEPS]
    line = ring, "--restart", *(f"--set={each}" for each in overrides)
    dmet_mpi.run(ring, overrides=overrides, output=tmp_path / "calm")
    for point, ranks in ((chance.randrange(2), 2), (chance.randrange(3, 5), None)):
        job = launch.start("-m", "dmet_mpi", *line, ranks=ranks)
        launch.wait_until(job, (out / f"point_{point:03d}" / "checkpoint.h5").exists)
        time.sleep(chance.uniform(0, 0.1))
        launch.kill(job)
        assert results(out)["status"] == "running"
    assert launch(*line, ranks=2).returncode == 0
    assert_same_table(table(out), table(tmp_path / "calm"))


def test_appended_values_are_run_and_finished_points_are_not(ring, tmp_path):
    out = tmp_path / "out"
    before = dmet_mpi.run(ring, overrides=["scan.values=[0, 1]"], output=out)
    after = dmet_mpi.run(ring, output=out, restart=True)
    dmet_mpi.run(ring, output=tmp_path / "whole")
    assert_same_table(table(out), table(tmp_path / "whole"))
    assert after.points[1].iterations == before.points[1].iterations  # the timings too


@pytest.mark.parametrize(
    "change",
    [
        "scan.values=[1e-7, 1e-8]",
        "scan.values=[1e-8, 1e-7, 1e-9]",
        "scan.values=[1e-8]",
        "scan.key=solver.electron_tolerance",
        "system.U=3",
    ],
)
def test_a_restart_of_another_scan_is_refused_and_leaves_the_table(ring, tmp_path, change):
    """A point's own checkpoint accepts another tolerance, so the scan has to notice."""
    out, overrides = tmp_path / "out", ["scan.key=solver.tolerance", "scan.values=[1e-8, 1e-9]"]
    overrides.append("fit.method=none")
    dmet_mpi.run(ring, overrides=overrides, output=out)
    before = results(out), table(out)
    with pytest.raises(InputError, match="--overwrite"):
        dmet_mpi.run(ring, overrides=[*overrides, change], output=out, restart=True)
    assert (results(out), table(out)) == before


def test_a_restart_that_is_stopped_early_keeps_the_later_rows(ring, tmp_path, monkeypatch):
    out, overrides = tmp_path / "out", ["fit.method=none"]
    dmet_mpi.run(ring, overrides=overrides, output=out)
    before, run = table(out), Run.run

    def stop_at_second(job, *arguments):
        if job.folder.name == "point_001":
            raise Stopped("stopped by the test")
        return run(job, *arguments)

    monkeypatch.setattr(Run, "run", stop_at_second)
    with pytest.raises(Stopped):
        dmet_mpi.run(ring, overrides=overrides, output=out, restart=True)
    assert table(out) == before and results(out)["status"] == "stopped"


@pytest.mark.parametrize(
    "tables",
    [
        {"fragments": {"atoms_per_fragment": 1}, "solver": {"method": "mp2"}},
        {"dmet": {"theory": "ccsd"}},
        {"active": {"atoms": [0], "solver": "ccsd", "least_weight": 0.2, "fade": False}},
    ],
)
def test_a_frame_with_other_atoms_starts_from_its_own_mean_field(tables, tmp_path):
    """All frames have the same numbers of electrons and of orbitals on each atom."""
    frames = [("N", "N", 1.1), ("N", "N", 1.11), ("C", "O", 1.13), ("O", "C", 1.13)]
    path = tmp_path / "frames.xyz"
    path.write_text("".join(f"2\n\n{a} 0 0 0\n{b} 0 0 {r}\n" for a, b, r in frames))
    source = {"system": {"kind": "molecule", "basis": "sto-3g"}, "scan": {"geometries": str(path)}}
    dmet_mpi.run(source | tables, output=tmp_path / "out")
    log = (tmp_path / "out" / "run.log").read_text().splitlines()
    assert ["mean field" in x for x in log if x.startswith("Start")] == [False, True, True]

"""Inputs, faults and readers for the tests that start whole jobs."""

import json
import os
import pkgutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import dmet_mpi

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests" / "reference" / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())

# A case and its overrides. Without symmetry the ring has five impurities to share out.
RING = ("hubbard_ring10", "fragments.symmetry=false")
ENDLESS = ("dmet.energy_tolerance=0", "dmet.density_tolerance=0", "dmet.max_iterations=100000")

# Places for faults.
START = "dmet_mpi.cli.world"
MEAN_FIELD = "dmet_mpi.systems.lattice.hamiltonian:Lattice.mean_field"
ROUND = "dmet_mpi.parallel.crew:Crew.map"
SOLVE = "dmet_mpi.solvers.fci.solver:FciSolver.solve"
FIT = "dmet_mpi.dmet.updates.block_fit:BlockFit.step"
WRITE = "dmet_mpi.checkpoint.container._fill"
RENAME = "pathlib:Path.replace"


def arguments(case, *overrides):
    """The command line for a case, with the output folder `out`."""
    return [CASES / f"{case}.toml", "--output", "out", *(f"--set={each}" for each in overrides)]


def run(case, *overrides, **options):
    return dmet_mpi.run(CASES / f"{case}.toml", overrides=overrides, **options)


@cache
def undisturbed(case, *overrides):
    """The run in this process, without MPI or files, checked against the reference energy."""
    result, expected = run(case, *overrides), EXPECTED[case]
    key = "energy" if "energy" in expected else "energy_per_site"
    assert result.converged
    assert result.record[key] == pytest.approx(expected[key], abs=expected["tolerance"])
    return result


def fault(target, action, argument=None, call=None, rank=None):
    return [target, action, argument, call, rank]


def faulty(*faults):
    """The environment in which a job meets these faults; see faults/sitecustomize.py."""
    path = [str(Path(__file__).with_name("faults")), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {"PYTHONPATH": os.pathsep.join(path), "FAULTS": json.dumps(faults)}


def counting(monkeypatch, target):
    """A list that grows with every finished call of `target` in this process."""
    original, calls = pkgutil.resolve_name(target), []

    def counted(*arguments, **options):
        result = original(*arguments, **options)
        calls.append(None)
        return result

    monkeypatch.setattr(target.replace(":", "."), counted)
    return calls


@cache
def solves_alone():
    """The number of solves of the undisturbed ring."""
    with pytest.MonkeyPatch.context() as patch:
        calls = counting(patch, SOLVE)
        run(*RING)
    return len(calls)


@cache
def is_open_mpi():
    """Asked in another process: once MPI has started in this one, its mpirun would fail."""
    ask = "import mpi4py; mpi4py.rc.initialize = 0; from mpi4py.MPI import *; print(get_vendor())"
    return b"Open MPI" in subprocess.check_output([sys.executable, "-c", ask])


def notes(folder, name):
    """How often each rank has left this note; the notes are then removed."""
    counts = {}
    for path in folder.glob(f"{name}.[0-9]*"):
        counts[int(path.suffix[1:])] = len(path.read_text().splitlines())
        path.unlink()
    return counts


def results(folder):
    return json.loads((folder / "out" / "results.json").read_text())


def errors(job):
    return [line for line in job.stderr.splitlines() if line.startswith("error: ")]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_ends_undisturbed(job, folder, case=RING, tolerance=1e-9):
    assert job.returncode == 0, job.stdout + job.stderr
    found, expected = results(folder), undisturbed(*case)
    assert found["energy"] == pytest.approx(expected.energy, abs=tolerance, rel=0)
    assert found["n_iterations"] == expected.n_iterations

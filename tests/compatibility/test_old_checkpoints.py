"""Unfinished runs of every released format go on to the energy that their own release gave."""

import json
import shutil
from pathlib import Path

import h5py
import pytest

import dmet_mpi

HERE = Path(__file__).parent
RUNS = sorted(path for path in HERE.glob("format_*/*") if path.is_dir())
# These have no finished iteration. Most are inputs with other defaults today.
EARLY = ("square", "shell", "monomers", "clusters", "region", "fragments", "domains", "states")

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def stored_iterations(folder):
    with h5py.File(folder / "checkpoint.h5") as file:
        return json.loads(file["header"][()].tobytes())["iterations"]


def assert_continued(fixture, record):
    expected = json.loads((fixture.parent / "energies.json").read_text())[fixture.name]
    points = record.get("points", [record])
    assert record["converged"]
    energies = [each.get("interaction_energy") or each["energy"] for each in points]
    is_single = record["input"]["dmet"]["theory"] or record["input"]["active"]  # in precision
    assert energies == pytest.approx(expected, abs=1e-6 if is_single else 1e-7, rel=0)
    for folder, point in zip(sorted(fixture.glob("point_*")) or [fixture], points, strict=False):
        stored = stored_iterations(folder) if fixture.name != "monomers" else []
        assert stored or fixture.name in EARLY
        for old, new in zip(stored, point["iterations"], strict=False):
            assert (old["energy"], old["timings"]) == (new["energy"], new["timings"])
    if fixture.name == "anchored":
        key = "anchored" if fixture.parent.name == "format_1" else "level_shift"
        assert stored[-1][key] and record["iterations"][-1][key]


@pytest.mark.parametrize("fixture", RUNS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_it_is_continued_and_read_again(fixture, tmp_path):
    shutil.copytree(fixture, tmp_path / "out")
    for _ in range(2):
        source = HERE / "inputs" / f"{fixture.name}.toml"
        result = dmet_mpi.run(source, output=tmp_path / "out", restart=True)
        assert_continued(fixture, result.record)


@pytest.mark.mpi
def test_it_is_continued_on_two_ranks(launch, tmp_path):
    fixture = HERE / "format_1" / "molecule"
    shutil.copytree(fixture, tmp_path / "molecule.out")
    job = launch(HERE / "inputs" / "molecule.toml", "--restart", ranks=2)
    assert job.returncode == 0, job.stderr
    assert_continued(fixture, json.loads((tmp_path / "molecule.out" / "results.json").read_text()))

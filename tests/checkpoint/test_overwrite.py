"""A run replaces and removes only what a run has written."""

import random
import shutil
from pathlib import Path

import pytest
from parallel.jobs import contents

import dmet_mpi
from dmet_mpi.checkpoint.lock import claimed
from dmet_mpi.cli import main
from dmet_mpi.errors import LaunchError

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")

OLD = Path(__file__).parents[1] / "compatibility" / "format_4"
RING = {"system": {"kind": "hubbard", "shape": [6], "U": 2}, "fragments": {"shape": [1]}}
RING["fit"] = {"method": "none"}
PAIR = {"kind": "molecule", "atoms": "H 0 0 0; H 0 0 0.7; H 0 2 0; H 0 2 0.8", "basis": "sto-3g"}
JOBS = {
    "single": RING,
    "scan": RING | {"scan": {"key": "system.U", "values": [1, 2]}},
    "files": RING | {"output": {"files": ["fcidump"]}},
    "monomers": {"system": PAIR | {"monomers": [[0, 1], [2, 3]]}, "dmet": {"theory": "mp2"}},
}
FOLDERS = [".", ".", "monomer_0", "monomer_0.bak", "point_000", "point_000_keep", "displaced_000"]
FILES = ["checkpoint.h5", "checkpoint.previous.h5", "results.json", "run.log", "scan.csv"]
FILES += ["scan.png", "active.fcidump", "cluster_000.fcidump", "natural.molden", "cached-mine.h5"]


def files(folder):
    return {str(p.relative_to(folder)) for p in folder.rglob("[!.]*") if p.is_file()}


@pytest.mark.parametrize("seed", range(12))
def test_any_file_that_no_run_wrote_stays(tmp_path, seed):
    """The second run may be refused, since one of the files can be in its way."""
    choose, out = random.Random(seed), tmp_path / "out"
    first, second = choose.choices(list(JOBS.values()), k=2)
    dmet_mpi.run(first, output=out)
    mine = {out / choose.choice(FOLDERS) / choose.choice(FILES) for _ in range(8)}
    mine = {path for path in mine if not path.exists()}
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    before = contents(out)
    try:
        dmet_mpi.run(second, output=out, overwrite=True)
    except LaunchError as error:
        assert any(f"{path} is in the way" in str(error) for path in mine)
        assert contents(out) == before
    else:
        dmet_mpi.run(second, output=tmp_path / "fresh")
        assert files(out) == files(tmp_path / "fresh") | {str(p.relative_to(out)) for p in mine}
    assert all(path.read_text() == "mine" for path in mine)


def test_an_input_stays_although_the_last_run_wrote_it(tmp_path):
    whole = JOBS["files"] | {"fragments": {"shape": [3]}}
    energy = dmet_mpi.run(whole, output=tmp_path).energy
    system = {"kind": "fcidump", "file": str(tmp_path / "cluster_000.fcidump")}
    tables = {"system": system, "fragments": {"orbitals_per_fragment": 3}}
    with pytest.raises(LaunchError, match="cluster_000.fcidump is in the way"):
        dmet_mpi.run(tables | {"output": {"files": "fcidump"}}, output=tmp_path, overwrite=True)
    for _ in range(2):
        found = dmet_mpi.run(tables, output=tmp_path, overwrite=True)
        assert found.energy == pytest.approx(energy, abs=1e-6)


def test_copies_links_and_other_jobs_stay(tmp_path):
    out, archive = tmp_path / "out", tmp_path / "archive"
    dmet_mpi.run(JOBS["scan"], output=out)
    shutil.copytree(out / "point_000", out / "point_002")
    (out / "point_000").rename(archive)
    (out / "point_000").symlink_to(archive)
    with claimed(out / "point_001"):
        kept = [contents(place) for place in (archive, out / "point_001", out / "point_002")]
        with pytest.raises(LaunchError, match="another job is running in .*point_001"):
            dmet_mpi.run(JOBS["scan"], output=out, restart=True)
        dmet_mpi.run(RING, output=out, overwrite=True)
    with pytest.raises(LaunchError, match="is in the way"):
        dmet_mpi.run(JOBS["scan"], output=out, overwrite=True)
    assert kept == [contents(place) for place in (archive, out / "point_001", out / "point_002")]


def test_no_job_starts_in_a_point_of_a_running_scan(tmp_path):
    dmet_mpi.run(JOBS["scan"], output=tmp_path)
    with claimed(tmp_path), pytest.raises(LaunchError, match="another job"):
        dmet_mpi.run(RING, output=tmp_path / "point_001", overwrite=True)


def test_plots_go_with_their_run_and_replace_no_other_picture(tmp_path, capsys):
    dmet_mpi.run(RING, output=tmp_path)
    (tmp_path / "occupations.png").write_text("mine")
    assert main(["plot", str(tmp_path)]) == 2 and "in the way" in capsys.readouterr().err
    assert (tmp_path / "convergence.png").exists()
    dmet_mpi.run(RING, output=tmp_path, overwrite=True)
    assert [path.read_text() for path in tmp_path.glob("*.png")] == ["mine"]


@pytest.mark.parametrize("name", ["scan", "crystal"])
def test_a_run_without_a_list_is_known_by_its_content(tmp_path, name):
    out = shutil.copytree(OLD / name, tmp_path / "out")
    mine = {"cached-mine.h5", "active.molden", "scan.png", "monomer_0/checkpoint.h5"}
    (out / "monomer_0").mkdir()
    for each in mine:
        (out / each).write_text("mine")
    dmet_mpi.run(RING, output=out, overwrite=True)
    dmet_mpi.run(RING, output=tmp_path / "fresh")
    assert files(out) == files(tmp_path / "fresh") | mine

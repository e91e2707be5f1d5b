"""Temporary folders: a kill leaves none, and a lack of room is an error and no crash."""

import shutil
from collections import namedtuple

import numpy as np
import pytest
from systems.test_crystals import chain

import dmet_mpi
from dmet_mpi.errors import StorageError
from dmet_mpi.scratch import Shelf, scratch_folder
from dmet_mpi.solvers import solver_class

RING = """
system = {kind = "hubbard", shape = [6], u = 4}
fragments = {shape = [2]}
fit = {method = "none"}
[solver]
"""
HOLD = """
import time
from dmet_mpi.scratch import scratch_folder
with scratch_folder("a test") as folder:
    (folder / "large").write_text("numbers")
    time.sleep(300)
"""


@pytest.mark.parametrize("whole_job", [False, True])
def test_a_kill_leaves_nothing(launch, tmp_path, monkeypatch, whole_job):
    monkeypatch.setenv("PYSCF_TMPDIR", str(tmp_path))
    job = launch.start("-c", HOLD)
    launch.wait_until(job, lambda: list(tmp_path.glob("*/large")))
    with scratch_folder("another job"):
        assert list(tmp_path.glob("*/large"))
    if whole_job:
        launch.kill(job)
        with scratch_folder("the next job"):
            pass
    else:
        job.kill()
        clock = launch.start("-c", "import time; time.sleep(60)")
        launch.wait_until(clock, lambda: not any(tmp_path.iterdir()))
    assert not any(tmp_path.iterdir())


def test_a_crystal_needs_room_for_its_tensors(tmp_path, monkeypatch):
    monkeypatch.setenv("PYSCF_TMPDIR", str(tmp_path))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10_000))
    with pytest.raises(StorageError, match="density fitting needs .* set TMPDIR"):
        dmet_mpi.run(chain())


def test_the_input_names_the_folder_for_its_own_run_only(tmp_path, monkeypatch):
    monkeypatch.setenv("PYSCF_TMPDIR", str(tmp_path))
    monkeypatch.setenv("JOB", "17")
    (named := tmp_path / "inputs" / "17").mkdir(parents=True)
    (source := named.parent / "in.toml").write_text(RING + 'scratch = "$JOB"')
    shelves = []

    class Spilling(solver_class("hf")):
        def solve(self, *arguments):
            shelves.append(Shelf("a test", room=0))
            shelves[-1]["array"] = np.ones(3)
            assert list(named.glob("*/*.npy"))
            return super().solve(*arguments)

    dmet_mpi.run(source, solver=Spilling)
    assert shelves and not any(named.iterdir())
    with scratch_folder("the next call") as folder:
        assert folder.parent == tmp_path


@pytest.mark.parametrize(
    ("name", "fault"), [("missing", "there is no folder"), ("$UNSET/a", "the variable UNSET")]
)
def test_a_folder_that_cannot_be_used_is_an_error(tmp_path, name, fault):
    (source := tmp_path / "in.toml").write_text(RING + f'scratch = "{name}"')
    with pytest.raises(StorageError, match=f"solver.scratch: {fault}"):
        dmet_mpi.run(source)

"""Temporary folders: a kill leaves none, and a lack of room is an error and no crash."""

import shutil
from collections import namedtuple

import pytest
from systems.test_crystals import chain

import dmet_mpi
from dmet_mpi.errors import StorageError
from dmet_mpi.scratch import scratch_folder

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

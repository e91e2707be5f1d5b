"""Full and unwritable disks, and parallel HDF5."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from parallel import jobs
from parallel.jobs import FIT, RING, arguments, fault, faulty

from dmet_mpi.checkpoint.container import Reader

pytestmark = pytest.mark.mpi
serial = pytest.mark.skipif(not h5py.get_config().mpi, reason="h5py is a serial build")


def mpio(test):
    return pytest.mark.mpio(serial(test))


def in_tmpfs(options):
    """A prefix that runs a job with a private tmpfs as `out`, and copies that to `kept`."""
    mount = f"mkdir -p out && mount -t tmpfs -o {options} tmpfs out"
    return [
        "unshare",
        "--mount",
        "sh",
        "-c",
        f'{mount} && "$@"; c=$?; cp -r out kept; exit $c',
        "-",
    ]


@pytest.fixture
def mounting(tmp_path):
    (trial := tmp_path / "trial").mkdir()
    if subprocess.run(["env", *in_tmpfs("ro"), "true"], cwd=trial, capture_output=True).returncode:
        pytest.skip("mounting is not allowed here")


def assert_fails_and_recovers(job, out, cause):
    assert job.returncode == 1, job.stdout + job.stderr
    (message,) = jobs.errors(job)
    assert "cannot write" in message and cause in message and "--restart" in message
    assert not list(out.glob("*.tmp*"))
    assert Reader(out / "checkpoint.h5").header["iterations"]
    result = jobs.run(*RING, output=out, restart=True)
    assert result.energy == pytest.approx(jobs.undisturbed(*RING).energy, abs=1e-9, rel=0)


@pytest.mark.thorough
def test_a_full_disk_leaves_the_last_checkpoint(launch, tmp_path, mounting):
    filling = faulty(fault(FIT, "fill_disk", "out/filler", call=3, rank=0))
    job = launch(*arguments(*RING), ranks=2, prefix=in_tmpfs("size=2m"), env=filling)
    assert_fails_and_recovers(job, tmp_path / "kept", "No space left")


@pytest.mark.thorough
def test_a_limit_on_file_sizes_leaves_the_last_checkpoint(launch, tmp_path):
    limit = faulty(fault(FIT, "limit_files", 20_000, call=3, rank=0))
    job = launch(*arguments(*RING), ranks=2, env=limit)
    assert_fails_and_recovers(job, tmp_path / "out", "File too large")


def test_a_read_only_folder_is_refused(launch, mounting):
    job = launch(*arguments(*RING), ranks=2, prefix=in_tmpfs("ro"))
    assert job.returncode == 2
    (message,) = jobs.errors(job)
    assert "cannot write to the output folder out: Read-only" in message


@mpio
def test_both_ways_write_the_same_checkpoint(launch, tmp_path):
    case = ("hubbard_half", "fragments.symmetry=false", "dmet.max_iterations=2")
    together = launch(*arguments(*case), ranks=3, env=faulty(fault(jobs.WRITE, "note", "wrote")))
    assert "by all ranks with parallel HDF5 (mpio)" in together.stdout
    assert jobs.notes(tmp_path, "wrote") == {0: 3, 1: 3, 2: 3}
    long = tmp_path / ("a" * 150) / ("b" * 150)
    assert "through the root" in launch(*arguments(*case), "--output", long, ranks=3).stdout
    first, second = (Reader(path / "checkpoint.h5").arrays("") for path in (tmp_path / "out", long))
    assert first.keys() == second.keys() and "impurities/8/0/wave_function/ci" in first
    for name, array in first.items():
        assert array.dtype == second[name].dtype
        np.testing.assert_allclose(array, second[name], atol=1e-12, err_msg=name)


@mpio
def test_a_folder_that_only_the_root_sees_is_written_by_it(launch, tmp_path, mounting):
    """Rank 1 has an `out` of its own, as on a node's local disk."""
    rank = [sys.executable, "-m", "dmet_mpi", *arguments(*RING)]
    mpirun = [launch.mpirun, "-n", 1, *rank, ":", "-n", 1, *in_tmpfs("size=2m")]
    job = launch(*arguments(*RING), prefix=mpirun)
    assert "not every rank sees the folder" in job.stdout
    jobs.assert_ends_undisturbed(job, tmp_path)


@mpio
def test_a_write_that_fails_on_one_rank_alone_is_noticed(launch, tmp_path):
    limit = faulty(fault(jobs.WRITE, "limit_files", 1000, call=4, rank=1))
    job = launch(*arguments(*RING), ranks=2, env=limit)
    assert job.returncode == 1 and "cannot write" in jobs.errors(job)[0]
    assert len(Reader(tmp_path / "out" / "checkpoint.h5").header["iterations"]) == 2
    jobs.assert_ends_undisturbed(launch(*arguments(*RING), "--restart", ranks=2), tmp_path)

"""What launchers, batch systems and file systems do to a job, each acted out here."""

import fcntl
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from parallel import jobs
from parallel.jobs import FIT, RING, arguments, fault, faulty

from dmet_mpi.checkpoint.lock import claimed
from dmet_mpi.checkpoint.names import LOCK
from dmet_mpi.errors import LaunchError
from dmet_mpi.parallel.machine import Place, this_place
from dmet_mpi.parallel.threads import thread_warnings

# A mean field that spends minutes within one call of LAPACK.
DEAF = """
import pathlib, sys, numpy as np
from dmet_mpi.cli import main
from dmet_mpi.systems.lattice import scf

def fill(*_):
    pathlib.Path("waiting").touch()
    np.linalg.eigh(np.random.default_rng(0).random((7000, 7000)))
    sys.exit("the call was waited for")

scf.Bands.fill = fill
sys.exit(main(sys.argv[1:]))
"""
LATE = """
import atexit, os, signal, sys
from dmet_mpi.cli import main
code = main(sys.argv[1:])
assert signal.getsignal(signal.SIGTERM) == signal.SIG_IGN  # which alone outlasts the interpreter
atexit.register(os.kill, os.getpid(), signal.SIGTERM)
sys.exit(code)
"""


@pytest.mark.thorough
def test_a_stop_does_not_wait_for_a_step_of_the_mean_field(launch, tmp_path):
    job = launch.start("-c", DEAF, *arguments(*RING))
    launch.wait_until(job, (tmp_path / "waiting").exists)
    job.send_signal(signal.SIGUSR1)
    done = launch.finish(job)
    assert done.returncode == 75 and "stopped by SIGUSR1" in done.stdout


def test_a_late_sigterm_leaves_the_exit_code(launch, tmp_path):
    (tmp_path / "stop").touch()
    done = launch.python("-c", LATE, *arguments(*RING), "--stop-file=stop")
    assert done.returncode == 75 and "stopped by the file stop" in done.stdout


@pytest.mark.thorough
@pytest.mark.mpi
def test_the_one_node_script_saves_under_a_launcher_that_dies_of_signals(launch, tmp_path):
    """Intel's mpirun is a shell script, as this one is."""
    if not Path(sys.prefix, "bin", "activate").exists():
        pytest.skip("needs a virtual environment")
    (folder := tmp_path / "bin").mkdir()
    (folder / "activate").write_text(f'PATH="{folder}:{sys.prefix}/bin:$PATH"\n')
    (folder / "mpirun").write_text(f'#!/bin/sh\n"{launch.mpirun}" "$@"\nexit $?\n')
    (folder / "mpirun").chmod(0o755)
    site = {"DMET_VENV": tmp_path, "SLURM_NTASKS": 2}
    site |= faulty(fault(FIT, "await_signal", 1, call=2, rank=0))
    job = subprocess.Popen(
        [jobs.ROOT / "jobscripts" / "slurm_one_node.sh", *map(str, arguments(*RING))],
        cwd=tmp_path,
        env=launch.environment(site),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    launch.wait_until(job, (tmp_path / "waiting.0").exists)
    job.send_signal(signal.SIGUSR1)
    assert launch.finish(job).returncode == 75 and jobs.results(tmp_path)["status"] == "stopped"


def test_the_shell_of_an_interactive_step_is_no_launch(launch):
    shell = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "SLURM_PTY_PORT": 1234, "PMIX_RANK": 0}
    done = launch(*arguments(*RING), "--check", env=shell)
    assert done.returncode == 0 and "The input is valid" in done.stdout


@pytest.mark.mpi
@pytest.mark.parametrize("rank", [0, 1])
def test_hydra_without_a_working_pmi_is_refused(launch, tmp_path, rank):
    done = launch(*arguments(*RING), env={"PMI_ID": rank, "MPI_LOCALNRANKS": 2})
    assert done.returncode == 2 and "MPI sees 1" in done.stderr and not (tmp_path / "out").exists()


def test_threads_set_on_another_node_are_seen():
    cores = frozenset(range(8))
    places = [Place("a", cores, 8, 1e9)] + [
        Place("b", cores, 8, 1e9, thread_settings=(("OMP_NUM_THREADS", "8"),))
    ] * 4
    (warning,) = thread_warnings(places)
    assert "OMP_NUM_THREADS=8 on rank 1 (b)" in warning


def test_pbs_gives_each_rank_of_a_node_ncpus_cores(monkeypatch, tmp_path):
    """PBS Professional sets NCPUS to ompthreads, and lists a node once for each MPI rank."""
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("dmet_mpi.parallel.machine._control_groups", list)
    monkeypatch.setenv("NCPUS", "2")
    assert this_place().core_limit == 64
    (tmp_path / "nodes").write_text(f"{this_place().node}\n" * 3 + "elsewhere\n" * 8)
    monkeypatch.setenv("PBS_NODEFILE", str(tmp_path / "nodes"))
    assert this_place().core_limit == 6


def test_the_lock_holds_where_flock_is_local_to_a_node(tmp_path, monkeypatch):
    other_node = f"import fcntl; fcntl.lockf(open({str(tmp_path / LOCK)!r}, 'a'), 2 | 4)"
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with claimed(tmp_path):
        with pytest.raises(LaunchError, match="another job"), claimed(tmp_path):
            pass
        done = subprocess.run(
            [sys.executable, "-c", other_node], capture_output=True, env=os.environ
        )
        assert b"BlockingIOError" in done.stderr
    assert subprocess.run([sys.executable, "-c", other_node], env=os.environ).returncode == 0

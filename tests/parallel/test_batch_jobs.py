"""The shipped job scripts, under a real one-node Slurm in a network namespace of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from parallel import jobs
from parallel.jobs import FIT, RING, arguments, fault, faulty

SCRIPTS = jobs.ROOT / "jobscripts"
PROGRAMS = ("slurmctld", "slurmd", "munged", "sbatch", "ip")

# Submits, optionally signals the batch shell once the job waits for that, and awaits the job's end.
SUBMIT = """
set -eu
job=$(sbatch --parsable --output=slurm.log "$@")
if [ -n "${SIGNAL_THE_SHELL:-}" ]; then
    until [ -e waiting.0 ] || [ -z "$(squeue -h)" ]; do sleep 0.1; done
    scancel --batch --signal=USR1 "$job"
fi
while [ -n "$(squeue -h)" ]; do sleep 0.5; done
scontrol show job "$job"
"""


@pytest.fixture
def sbatch(launch, tmp_path):
    if os.geteuid() or not all(map(shutil.which, PROGRAMS)):
        pytest.skip("needs root and Slurm")

    def submit(*words, env=None):
        mpi = "pmix" if jobs.is_open_mpi() else "pmi2"
        site = {"DMET_VENV": sys.prefix, "SLURM_MPI_TYPE": mpi, **(env or {})}
        local = Path(__file__).with_name("slurm-local.sh")
        command = [local, "timeout", "300", "bash", "-c", SUBMIT, "submit", *words]
        done = subprocess.run(
            command, cwd=tmp_path, env=launch.environment(site), capture_output=True, text=True
        )
        log = tmp_path / "slurm.log"
        log = log.read_text() if log.exists() else ""
        assert done.returncode == 0, done.stdout + done.stderr + log
        job = dict(word.split("=", 1) for word in done.stdout.split() if "=" in word)
        code = int(job["ExitCode"].split(":")[0])
        return subprocess.CompletedProcess(words, code, log, done.stdout), job

    return submit


@pytest.mark.slow
@pytest.mark.slurm
def test_a_job_requeues_itself_at_each_time_limit(sbatch, tmp_path):
    """Slurm itself sends the signal: the script asks for it five minutes before the limit."""
    faults = faulty(fault(FIT, "await_signal", 2, call=2, rank=0))
    script = SCRIPTS / "slurm_requeue.sh"
    done, job = sbatch("--ntasks=2", "--time=5", script, *arguments(*RING), env=faults)
    jobs.assert_ends_undisturbed(done, tmp_path)
    assert job["JobState"] == "COMPLETED" and int(job["Restarts"]) >= 2
    assert done.stdout.count("stopped by SIGUSR1") == int(job["Restarts"])
    assert done.stdout.count("from checkpoint.h5") >= 2


@pytest.mark.slow
@pytest.mark.slurm
def test_one_node_is_stopped_and_ranks_with_threads_go_on(sbatch, tmp_path):
    faults = faulty(fault(FIT, "await_signal", 1, call=2, rank=0)) | {"SIGNAL_THE_SHELL": 1}
    done, _ = sbatch("--ntasks=3", SCRIPTS / "slurm_one_node.sh", *arguments(*RING), env=faults)
    assert done.returncode == 75, done.stdout
    assert jobs.results(tmp_path)["status"] == "stopped"

    shape = ("--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=2")
    done, _ = sbatch(*shape, SCRIPTS / "slurm_many_nodes.sh", *arguments(*RING))
    jobs.assert_ends_undisturbed(done, tmp_path)
    assert "2 ranks on 1 node" in done.stdout and "from checkpoint.h5" in done.stdout


@pytest.mark.thorough
@pytest.mark.mpi
def test_the_pbs_script_runs_in_a_shell_with_the_variables_of_pbs(launch, tmp_path):
    if not Path(sys.prefix, "bin", "activate").exists():
        pytest.skip("needs a virtual environment")
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    site = {"PBS_O_WORKDIR": tmp_path, "PBS_NODEFILE": "nodes", "DMET_VENV": sys.prefix}
    env = launch.environment(site | {"INPUT": jobs.CASES / "hubbard_ring10.toml"})
    done = subprocess.run(
        [SCRIPTS / "pbs.sh"], env=env, capture_output=True, text=True, timeout=300
    )
    (tmp_path / "hubbard_ring10.out").rename(tmp_path / "out")
    jobs.assert_ends_undisturbed(done, tmp_path, ("hubbard_ring10",))
    assert jobs.results(tmp_path)["ranks"] == 2

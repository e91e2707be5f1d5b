"""Signals and the time limit: save, exit 75, and go on to the undisturbed energy."""

import os
import signal

import pytest
from parallel import jobs
from parallel.jobs import FIT, MEAN_FIELD, RING, SOLVE, START, WRITE, arguments, fault, faulty

pytestmark = pytest.mark.mpi
slow = pytest.mark.slow


@pytest.mark.thorough
@pytest.mark.parametrize(
    "place, call, rank",
    [
        pytest.param(START, 1, None, id="start-up"),
        pytest.param(MEAN_FIELD, 1, 0, id="mean field", marks=slow),
        pytest.param(SOLVE, 4, 1, id="a solve, off the root alone"),
        pytest.param(FIT, 2, 0, id="a fit", marks=slow),
        pytest.param(WRITE, 3, 0, id="a checkpoint"),
    ],
)
def test_sigusr1_at_any_stage_loses_no_solve(launch, tmp_path, monkeypatch, place, call, rank):
    faults = fault(SOLVE, "note_end", "solved"), fault(place, "send", "SIGUSR1", call, rank)
    job = launch(*arguments(*RING), ranks=2, env=faulty(*faults))
    assert job.returncode == 75, job.stderr
    assert job.stdout.count("stopped by SIGUSR1. Continue with --restart") == 1
    assert not jobs.errors(job)

    solves = jobs.counting(monkeypatch, SOLVE)
    result = jobs.run(*RING, output=tmp_path / "out", restart=True)
    both_jobs = len(solves) + sum(jobs.notes(tmp_path, "solved").values())
    assert result.energy == pytest.approx(jobs.undisturbed(*RING).energy, abs=1e-9, rel=0)
    assert both_jobs == jobs.solves_alone()


@pytest.mark.slow
def test_the_launcher_passes_sigusr1_on(launch, tmp_path):
    faults = faulty(fault(FIT, "await_signal", 1, call=2, rank=0))
    job = launch.start("-m", "dmet_mpi", *arguments(*RING), ranks=2, env=faults)
    launch.wait_until(job, (tmp_path / "waiting.0").exists)
    job.send_signal(signal.SIGUSR1)
    assert launch.finish(job).returncode == 75
    assert jobs.results(tmp_path)["status"] == "stopped"
    jobs.assert_ends_undisturbed(launch(*arguments(*RING), "--restart", ranks=3), tmp_path)


@pytest.mark.parametrize("ranks", [None, 2])
def test_ctrl_c_leaves_a_restartable_folder(launch, tmp_path, ranks):
    job = launch.start("-m", "dmet_mpi", *arguments(*RING, *jobs.ENDLESS), ranks=ranks)
    launch.wait_until(job, (tmp_path / "out" / "checkpoint.previous.h5").exists)
    os.killpg(job.pid, signal.SIGINT)
    job = launch.finish(job)
    assert "Traceback" not in job.stderr
    if not (ranks and jobs.is_open_mpi()):  # its mpirun ends the ranks and has a code of its own
        assert job.returncode == 75 and "stopped by SIGINT" in job.stdout
    result = jobs.run(*RING, output=tmp_path / "out", restart=True)
    assert result.converged
    assert result.iterations[0]["energy"] == pytest.approx(
        jobs.undisturbed(*RING).iterations[0]["energy"], abs=1e-9
    )


def test_the_time_limit_stops_an_endless_run(launch, tmp_path):
    job = launch(*arguments(*RING, *jobs.ENDLESS), "--max-time", "00:00:03", ranks=2)
    assert job.returncode == 75
    assert "stopped by the time limit" in job.stdout
    assert jobs.run(*RING, output=tmp_path / "out", restart=True).converged


def test_a_stop_before_any_work_keeps_an_earlier_run(launch, tmp_path):
    jobs.run(*RING, output=tmp_path / "out")
    before = jobs.contents(tmp_path / "out")
    job = launch(*arguments(*RING), "--overwrite", env=faulty(fault(START, "send", "SIGINT")))
    assert job.returncode == 75
    assert jobs.contents(tmp_path / "out") == before


@pytest.mark.thorough
@pytest.mark.parametrize(
    "place",
    [
        pytest.param("dmet_mpi.input.reader.read_file", id="reading the input"),
        pytest.param(FIT, id="a fit", marks=slow),
    ],
)
def test_sigterm_ends_a_job_whose_root_waits_within_a_library(launch, tmp_path, place):
    faults = faulty(fault(place, "broadcast", "blocked", call=1, rank=0))
    job = launch.start("-m", "dmet_mpi", *arguments(*RING), ranks=2, env=faults)
    launch.wait_until(job, (tmp_path / "blocked.0").exists)
    os.kill(int((tmp_path / "blocked.0").read_text()), signal.SIGTERM)
    job = launch.finish(job)
    assert job.returncode == 75 and "stopped by SIGTERM" in job.stdout

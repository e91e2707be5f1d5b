"""Real jobs on several ranks, against the same run in one process."""

import shutil
from pathlib import Path

import psutil
import pytest
from parallel import jobs
from parallel.jobs import RING, SOLVE, arguments, fault, faulty

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    "ranks", [1, 3, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 6))]
)
def test_any_number_of_ranks_shares_the_solves_and_agrees(launch, tmp_path, ranks):
    job = launch(*arguments(*RING), ranks=ranks, env=faulty(fault(SOLVE, "note", "solved")))
    jobs.assert_ends_undisturbed(job, tmp_path)
    assert job.stdout == (tmp_path / "out" / "run.log").read_text()  # whole, and said once

    record, solves = jobs.results(tmp_path), jobs.notes(tmp_path, "solved")
    assert record["ranks"] == ranks
    assert sorted(solves) == list(range(min(ranks, 5)))
    owners = [each["rank"] for each in record["iterations"][0]["impurities"]]
    assert len(owners) == 5 and max(map(owners.count, owners)) == -(-5 // ranks)
    assert sum(solves.values()) == jobs.solves_alone()


@pytest.mark.slow
def test_a_molecule_agrees_on_three_ranks(launch, tmp_path):
    case = ("h10_ring_1.0", "fragments.symmetry=false")
    jobs.assert_ends_undisturbed(launch(*arguments(*case), ranks=3), tmp_path, case)


@pytest.mark.thorough
def test_an_error_off_the_root_ends_the_job_with_one_message(launch, tmp_path):
    failure = fault(SOLVE, "fail", "no luck", call=5, rank=1)
    job = launch(*arguments(*RING), ranks=3, env=faulty(failure))
    assert job.returncode == 1
    (message,) = jobs.errors(job)
    assert "fragment" in message and "(rank 1)" in message and "no luck" in message
    assert "Traceback" not in job.stdout + job.stderr
    assert "Traceback" in (tmp_path / "out" / "run.log").read_text()
    assert jobs.results(tmp_path)["status"] == "failed"
    restarted, expected = (
        jobs.run(*RING, output=tmp_path / "out", restart=True),
        jobs.undisturbed(*RING),
    )
    assert restarted.energy == pytest.approx(expected.energy, abs=1e-9, rel=0)
    assert restarted.converged and restarted.n_iterations == expected.n_iterations


@pytest.mark.parametrize("failing, deaf", [(1, 0), (0, 1)])
@pytest.mark.slow
def test_an_error_does_not_wait_for_another_ranks_endless_solve(launch, failing, deaf):
    faults = faulty(
        fault(SOLVE, "block", "never", rank=deaf),
        fault(SOLVE, "wait_for", f"blocked.{deaf}", rank=failing),
        fault(SOLVE, "fail", "no luck", call=2, rank=failing),
    )
    job = launch(*arguments(*RING), ranks=2, env=faults)
    assert job.returncode == 1
    (message,) = jobs.errors(job)
    assert f"(rank {failing})" in message and "no luck" in message


@pytest.mark.slow
def test_a_scan_outlives_an_error_off_the_root(launch, tmp_path):
    scan = arguments(*RING, "scan.key=system.U", "scan.values=[1, 2]")
    job = launch(*scan, ranks=3, env=faulty(fault(SOLVE, "fail", "no luck", call=2, rank=2)))
    failed, solved = jobs.results(tmp_path)["points"]
    assert job.returncode == 1 and "no luck" in failed["error"]
    assert solved["energy"] == pytest.approx(jobs.undisturbed(*RING).energy, abs=1e-9, rel=0)


@pytest.mark.thorough
def test_a_waiting_rank_sleeps(launch, tmp_path):
    """Counted in voluntary context switches, of which a rank that spins in MPI makes none."""
    faults = faulty(fault(jobs.FIT, "block", "go", rank=0), fault(SOLVE, "note_pid", "pid", 1, 1))
    job = launch.start("-m", "dmet_mpi", *arguments(*RING), ranks=2, env=faults)
    launch.wait_until(job, (tmp_path / "blocked.0").exists)
    waiting = psutil.Process(int((tmp_path / "pid.1").read_text()))
    before = waiting.num_ctx_switches().voluntary
    launch.wait_until(job, lambda: waiting.num_ctx_switches().voluntary > before + 100)
    (tmp_path / "go").touch()
    jobs.assert_ends_undisturbed(launch.finish(job), tmp_path)


def test_ranks_that_mpi_does_not_see_are_refused(launch, tmp_path):
    job = launch(*arguments(*RING), env={"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0})
    assert job.returncode == 2
    assert "started 4 ranks, but MPI sees 1" in job.stderr
    assert not (tmp_path / "out").exists()


def test_the_launcher_of_another_mpi_is_refused(launch, tmp_path):
    other = shutil.which("mpirun.mpich" if jobs.is_open_mpi() else "mpirun.openmpi")
    if not other or Path(other).samefile(launch.mpirun):
        pytest.skip("needs the mpirun of a second MPI")
    launch.mpirun = other
    job = launch(*arguments(*RING), ranks=2)
    assert job.returncode == 2
    (message,) = jobs.errors(job)
    assert "launcher" in message and "own mpirun" in message
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_library_calls_on_communicators(launch):
    job = launch.python(Path(__file__).with_name("library_calls.py"), jobs.CASES, ranks=4)
    assert job.returncode == 0, job.stdout + job.stderr
    assert job.stdout.count("passed") == 4

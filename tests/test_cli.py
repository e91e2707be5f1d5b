"""The command line: options, exit codes, and what is said once."""

import json
import subprocess

import pytest
from parallel import jobs
from parallel.jobs import RING, arguments

import dmet_mpi
from dmet_mpi import cli

INPUT = jobs.CASES / "hubbard_ring10.toml"


@pytest.mark.thorough
def test_the_default_folder_is_kept_restarted_or_overwritten(launch, tmp_path):
    out = tmp_path / "hubbard_ring10.out"
    unfinished = launch(INPUT, "--set", "dmet.max_iterations=2")
    assert unfinished.returncode == 3 and "NOT converged" in unfinished.stdout
    before = jobs.contents(out)
    assert {"results.json", "run.log", "checkpoint.h5"} <= {path.name for path in before}

    refused = launch(INPUT)
    assert refused.returncode == 2 and "--restart" in refused.stderr
    assert jobs.contents(out) == before

    restarted = launch(INPUT, "--restart")
    assert restarted.returncode == 0 and "after 2 iterations" in restarted.stdout
    assert launch(INPUT, "--overwrite", "--set", "fit.method=none").returncode == 0
    assert json.loads((out / "results.json").read_text())["n_iterations"] == 1


@pytest.mark.mpi
@pytest.mark.parametrize(
    "words, code, said",
    [
        (["--version"], 0, f"dmet_mpi {dmet_mpi.__version__}"),
        (["--help"], 0, "exit codes"),
        ([INPUT, "--restart", "--overwrite"], 2, "not allowed with"),
        ([INPUT, "--max-time", "90"], 2, "is not of the form HH:MM:SS"),
        ([INPUT, "--set", "system.UU=4"], 2, "error: "),
        ([INPUT, "--check"], 0, "Useful ranks"),
    ],
)
def test_one_rank_reports_and_no_folder_is_made(launch, tmp_path, words, code, said):
    job = launch(*words, ranks=2)
    assert job.returncode == code
    assert (job.stdout + job.stderr).count(said) == 1
    assert "Traceback" not in job.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.mpi
def test_not_converged_is_code_3_under_a_launcher(launch):
    job = launch(*arguments(*RING, "dmet.max_iterations=1"), ranks=2)
    assert job.returncode == 3 and "Raise dmet.max_iterations" in job.stdout


@pytest.mark.parametrize(
    "words, said",
    [(["missing.toml"], "missing.toml"), ([INPUT, "--output", INPUT], "it is a file")],
)
def test_a_bad_path_is_code_2(launch, words, said):
    job = launch(*words)
    (message,) = jobs.errors(job)
    assert job.returncode == 2 and said in message


def test_a_closed_pipe_does_not_end_the_run(launch, tmp_path):
    job = launch.start("-m", "dmet_mpi", *arguments(*RING))
    job.stdout.close()
    done = subprocess.CompletedProcess(job.args, job.wait(300), "", job.stderr.read())
    jobs.assert_ends_undisturbed(done, tmp_path)


def test_importing_and_running_alone_start_no_mpi(launch):
    code = f"import sys, dmet_mpi; dmet_mpi.run({str(INPUT)!r}); print('mpi4py.MPI' in sys.modules)"
    assert launch.python("-c", code).stdout == "False\n"


@pytest.mark.parametrize(
    "text, seconds", [("00:00:02.5", 2.5), ("48:30:00", 174600), ("1-00:01:01", 86461)]
)
def test_wall_times(text, seconds):
    assert cli._seconds(text) == seconds

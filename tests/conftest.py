"""What all tests share: starting real jobs, and the option that turns a skip into a failure."""

import compileall
import gc
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

# Test machines are small and often run as root; Open MPI refuses both unless told.
OPEN_MPI_IN_TESTS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
PATIENCE = 300  # seconds; only a hang takes this long

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")  # the tests themselves run side by side

gc.set_threshold(20_000)  # with the default, the collector takes 6 % of the time


class Launcher:
    """Starts Python in a folder, under `mpirun -n ranks`, or alone with `ranks=None`."""

    def __init__(self, folder):
        self.folder = folder
        beside = Path(sys.executable).with_name("mpirun")
        self.mpirun = str(beside) if beside.exists() else shutil.which("mpirun")
        self._jobs = []

    def __call__(self, *arguments, **options):
        """Run `python -m dmet_mpi ARGUMENTS` to its end, and return the `CompletedProcess`."""
        return self.python("-m", "dmet_mpi", *arguments, **options)

    def python(self, *arguments, timeout=PATIENCE, **options):
        return self.finish(self.start(*arguments, **options), timeout)

    def start(self, *arguments, ranks=None, env=None, prefix=()):
        """Start `python ARGUMENTS`. A variable that is None in `env` is unset."""
        if ranks and not self.mpirun:
            pytest.fail("there is no mpirun beside this Python or on PATH; run `make venv`")
        mpirun = [self.mpirun, "-n", ranks] if ranks else []
        job = subprocess.Popen(
            [str(word) for word in (*prefix, *mpirun, sys.executable, *arguments)],
            cwd=self.folder,
            env=self.environment(env),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self._jobs.append(job)
        return job

    def finish(self, job, timeout=PATIENCE):
        try:
            out, err = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            self.kill(job)
            pytest.fail("the job hangs:\n" + "".join(job.communicate()))
        return subprocess.CompletedProcess(job.args, job.returncode, out, err)

    def wait_until(self, job, happened, timeout=PATIENCE):
        deadline = time.monotonic() + timeout
        while not happened():
            if job.poll() is not None and not happened() or time.monotonic() > deadline:
                self.kill(job)
                pytest.fail("the job never got there:\n" + "".join(job.communicate()))
            time.sleep(0.005)

    def kill(self, job):
        """SIGKILL for the launcher and every rank: the ranks have process groups of their own."""
        if job.poll() is None:
            top = psutil.Process(job.pid)
            for process in (*reversed(top.children(recursive=True)), top):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            job.wait()

    def environment(self, changes=None):
        merged = {**os.environ, **OPEN_MPI_IN_TESTS, **(changes or {})}
        return {name: str(value) for name, value in merged.items() if value is not None}

    def close(self):
        for job in self._jobs:
            self.kill(job)
            job.stdout.close()
            job.stderr.close()


@pytest.fixture
def launch(tmp_path):
    """`launch("input.toml", "--restart", ranks=2)` runs the command line in `tmp_path`."""
    launcher = Launcher(tmp_path)
    yield launcher
    launcher.close()


def pytest_sessionstart():
    """Where Python writes no bytecode, each of some hundred ranks would compile the package."""
    compileall.compile_dir(Path(find_spec("dmet_mpi").origin).parent, quiet=2)


def pytest_collection_finish():
    gc.freeze()  # the collector need not search the imported modules again and again
    if pyscf := sys.modules.get("pyscf"):
        pyscf.lib.misc.ASYNC_IO = False  # its threads take a third of a small reference CCSD


def pytest_addoption(parser):
    parser.addoption(
        "--require",
        action="append",
        default=[],
        metavar="MARKER",
        help="fail, rather than skip, the tests with this marker",
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and any(map(item.get_closest_marker, item.config.getoption("--require"))):
        report.outcome, report.longrepr = "failed", f"required, but skipped: {report.longrepr}"
    return report

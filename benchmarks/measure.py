"""Starts each measurement in a fresh process on one thread; `worker.py` is the other end."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from dmet_mpi.parallel.threads import OPENMP, VARIABLES

ROOT = Path(__file__).parents[1]
LONG = 10.0  # seconds; a run that takes longer is not repeated

Record = dict[str, Any]  # what a task of the worker returns; only "failure" if it gave nothing
Each = TypeVar("Each")


@dataclass
class Bench:
    """The choices of the command line, and the way to measure with them."""

    quick: bool
    repeats: int
    timeout: float
    peer: bool
    stock_sizes: Sequence[int]
    libdmet: str | None = None  # a Python that can import it
    psi4: str | None = None  # likewise
    molecules: Sequence[Path] = ()  # XYZ files
    hubbard: Path | None = None  # a table of published results
    failures: list[str] = field(default_factory=list)

    def choose(self, cases: Sequence[Each]) -> Sequence[Each]:
        """All of these cases, or in a quick run the first, which is the smallest."""
        return cases[:1] if self.quick else cases

    def measure(self, label: str, task: str, ranks: int | None = None, **arguments: Any) -> Record:
        """Run a task of the worker; under mpirun if `ranks` is given."""
        print(f"  {label}", file=sys.stderr, flush=True)
        with TemporaryDirectory() as folder:
            job, answer = Path(folder, "job.json"), Path(folder, "answer.json")
            job.write_text(json.dumps({"task": task, "arguments": arguments}))
            start = time.perf_counter()
            program = [sys.executable, "-m", "benchmarks.worker"]
            if python := {"libdmet": self.libdmet, "psi4": self.psi4}.get(task):
                program = [python, "-m", f"benchmarks.{task}_peer"]
            failure = _execute(ranks, [*program, str(job), str(answer)], folder, self.timeout)
            if not failure:
                return {"process": time.perf_counter() - start, **json.loads(answer.read_text())}
        self.failures.append(f"{label}: {failure}")
        print(f"    {failure}", file=sys.stderr, flush=True)
        return {"failure": failure}

    def side_by_side(
        self, label: str, jobs: Mapping[str, Record], clock: str, long: float = LONG
    ) -> dict[str, Record]:
        """Run the jobs in turns, so that a drift of the machine meets all alike.

        Each gives the record of its run with the median `clock`, with the range of all its runs.
        """
        runs: dict[str, list[Record]] = {name: [] for name in jobs}
        for _ in range(self.repeats):
            for name, done in runs.items():
                if not done or "failure" not in done[-1] and done[0][clock] < long:
                    done.append(self.measure(f"{label}, {name}", **jobs[name]))
        return {name: _middle(done, clock) for name, done in runs.items()}


def _middle(runs: list[Record], clock: str) -> Record:
    if "failure" in runs[-1]:
        return runs[-1]
    times = [run[clock] for run in runs]
    middle = min(runs, key=lambda run: abs(run[clock] - median(times)))
    return middle | {clock: median(times), "range": (min(times), max(times)), "runs": len(runs)}


def _execute(ranks: int | None, command: list[str], folder: str, timeout: float) -> str | None:
    """The reason for a failure, if there was one."""
    if ranks:
        mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
        if not mpirun:
            return "there is no mpirun beside this Python or on PATH"
        command = [mpirun, "-n", str(ranks), *command]
    paths = [str(ROOT), *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    environment = os.environ | dict.fromkeys((OPENMP, *VARIABLES.values()), "1")
    environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(path) for path in paths)
    log = Path(folder, "output.txt")
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
        try:
            process.wait(timeout)
        except subprocess.TimeoutExpired:
            return f"not finished after {timeout:g} s"
        finally:
            _end(process)
    if process.returncode:
        lines = log.read_text(errors="replace").strip().splitlines()
        errors = [line for line in lines if "Error" in line] or lines or ["no output"]
        return f"exit code {process.returncode}: {errors[-1].strip()}"
    return None


def _end(process: subprocess.Popen[bytes]) -> None:
    process.terminate()  # mpirun passes this on to its ranks; SIGKILL would orphan them
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()

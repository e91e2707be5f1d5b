"""Tasks, each a process with a folder of its own, and the pool that runs them side by side.

The calculations are small and independent, so one a core is faster than each over all cores.
"""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dmet_mpi.checkpoint.folder import writing
from dmet_mpi.report.plots.canvas import Record
from dmet_mpi.report.results import read_results

ROOT = Path(__file__).resolve().parent.parent
INPUTS = ROOT / "inputs"
STAMP, OUTPUT, VALUES = "task.json", "output.txt", "values.json"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
NOT_CONVERGED, FAILED = 3, 1  # exit codes of dmet_mpi
CLOSED_GAP = "gap has closed"


@dataclass(frozen=True)
class Task:
    name: str
    source: str  # the stem of a file in inputs/
    arguments: tuple[str, ...]
    function: str | None = None  # of studies.references; None for a run of dmet_mpi

    def command(self, folder: Path) -> list[str]:
        source = str(INPUTS / f"{self.source}.toml")
        if self.function:
            words = ["studies.references", self.function, str(folder / VALUES), source]
            return [sys.executable, "-m", *words, *self.arguments]
        words = ["dmet_mpi", source, "--output", str(folder)]
        overrides = [f"--set={argument}" for argument in self.arguments]
        return [sys.executable, "-m", *words, *overrides, "--restart"]

    def identity(self) -> list[str | None]:
        """What must be unchanged for earlier work to count: the task, and the files it reads."""
        text = (INPUTS / f"{self.source}.toml").read_bytes()
        named = [path for path in sorted(INPUTS.glob("*.xyz")) if path.name.encode() in text]
        digest = hashlib.sha256(text + b"".join(path.read_bytes() for path in named))
        return [self.function, *self.arguments, digest.hexdigest()]


def dmet(name: str, source: str, *overrides: str) -> Task:
    return Task(name, source, overrides)


def reference(name: str, source: str, function: str, *arguments: object) -> Task:
    return Task(name, source, tuple(map(str, arguments)), function)


@dataclass(frozen=True)
class Folder:
    """The output of all tasks."""

    path: Path

    def of(self, task: Task) -> Path:
        return self.path / task.name

    def __getitem__(self, task: Task) -> Record:
        if task.function:
            return json.loads((self.of(task) / VALUES).read_text())
        return read_results(self.of(task))

    def stamp(self, task: Task) -> dict[str, Any] | None:
        """The note that this very task was begun here, and whether it is done."""
        path = self.of(task) / STAMP
        stamp = json.loads(path.read_text()) if path.exists() else None
        return stamp if stamp and stamp["identity"] == task.identity() else None

    def write_stamp(self, task: Task, done: bool) -> None:
        (self.of(task) / STAMP).write_text(json.dumps({"identity": task.identity(), "done": done}))


@dataclass(frozen=True)
class Report:
    tables: dict[str, str]  # Markdown, by file stem, which also names a place in docs/validation.md
    figures: dict[str, Figure]  # by file stem


@dataclass(frozen=True)
class Study:
    tasks: Sequence[Task]
    report: Callable[[Folder], Report]


def run_all(tasks: Sequence[Task], folder: Folder, jobs: int) -> list[Task]:
    """Run the tasks that are not done yet, `jobs` at a time, and return those that failed."""
    tasks = list(dict.fromkeys(tasks))  # studies may share one
    waiting = [task for task in tasks if not (folder.stamp(task) or {}).get("done")]
    running: dict[Task, tuple[subprocess.Popen[bytes], float]] = {}
    failed = []
    print(f"{len(waiting)} of {len(tasks)} tasks to run, {jobs} at a time", file=sys.stderr)
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                task = waiting.pop(0)
                running[task] = _start(task, folder), time.monotonic()
            time.sleep(0.05)
            for task in [task for task, (job, _) in running.items() if job.poll() is not None]:
                job, began = running.pop(task)
                note = _outcome(task, folder, job.returncode)
                if note is None:
                    failed.append(task)
                    note = f"FAILED; see {folder.of(task) / OUTPUT}"
                else:
                    folder.write_stamp(task, done=True)
                left, seconds = len(waiting) + len(running), time.monotonic() - began
                print(f"{left:>4} left  {task.name:<24}{seconds:>5.0f} s  {note}", file=sys.stderr)
    finally:
        for job, _ in running.values():
            job.kill()  # a checkpoint survives this at any moment
            job.wait()
    return failed


def _start(task: Task, folder: Folder) -> "subprocess.Popen[bytes]":
    place = folder.of(task)
    with writing(place):
        if (place / STAMP).exists() and not folder.stamp(task):  # its input has changed
            discarded = place.with_name(".discarded")  # renamed first: removal is not one step
            shutil.rmtree(discarded, ignore_errors=True)
            shutil.rmtree(place.rename(discarded))
        place.mkdir(parents=True, exist_ok=True)
        folder.write_stamp(task, done=False)
        with open(place / OUTPUT, "wb") as output:
            return subprocess.Popen(
                task.command(place),
                cwd=ROOT,
                env=os.environ | ONE_THREAD,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
            )


def _outcome(task: Task, folder: Folder, code: int) -> str | None:
    """None for a failure. No convergence, or no gap for `cvx`, is a finding for the tables."""
    if code == 0:
        return "done"
    if task.function is None and code == NOT_CONVERGED:
        return "not converged"
    if task.function is None and code == FAILED:
        lines = (folder.of(task) / OUTPUT).read_text(errors="replace").splitlines()
        errors = [line for line in lines if line.startswith("error:")]
        if errors and all(CLOSED_GAP in line for line in errors):
            return "the gap closed"
    return None

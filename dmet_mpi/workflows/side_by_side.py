"""Points that do not wait for each other, each on a group of ranks of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from dmet_mpi.checkpoint.folder import make_subfolder
from dmet_mpi.checkpoint.saving import seen_by_all
from dmet_mpi.driver.neighbour import Neighbour
from dmet_mpi.driver.planning import make_plan
from dmet_mpi.driver.run import Ranks, Run
from dmet_mpi.errors import InputError, Stopped
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.method.result import Result
from dmet_mpi.parallel.executor import Executor, task
from dmet_mpi.parallel.group import Cancelled
from dmet_mpi.parallel.machine import Place, portion
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.report.log import KeptLog

WAVES = 4  # the table and the log are written after each; more would have the groups wait more

Outcome = tuple[Result, list[str]]  # of a point, with its lines for the log


@dataclass(frozen=True)
class Point:
    calculation: Calculation
    folder: Path | None
    restart: bool
    neighbour: Neighbour | None


def groups_for(runs: Sequence[Run], ranks: Ranks, folder: Path | None) -> list[range]:
    """As many as there are points, ranks and memory for. A single one where the ranks do not all
    see the folder, or the caller's own parts, which may not be picklable, are in use."""
    size, largest = ranks.executor.size, max(runs, key=lambda run: run.plan.memory).plan
    count = min(size, len(runs)) if largest.own == OwnParts() else 1
    if count > 1 and folder and not seen_by_all(folder.resolve(), ranks.executor):
        count = 1
    while count > 1:
        groups = [range(size * k // count, size * (k + 1) // count) for k in range(count)]
        try:
            make_plan(largest.calculation, OwnParts(), portion(ranks.places, groups[0]))
        except InputError:
            count //= 2
        else:
            return groups
    return [range(size)]


def outcomes(
    runs: list[Run], groups: Sequence[range], ranks: Ranks, neighbour: Neighbour | None = None
) -> Iterator[Outcome | Run]:
    """Of each of `runs` in turn, which is emptied. One that has outgrown its group's memory is
    handed back."""
    count = len(groups)
    per_wave = count * -(-len(runs) // (count * WAVES))
    while runs:
        wave, runs[:] = runs[:per_wave], runs[per_wave:]
        for folder in filter(None, (run.folder for run in wave)):
            make_subfolder(folder)  # by the root, as several nodes cannot append to one list
        points = [
            Point(
                run.plan.calculation, run.folder and run.folder.resolve(), run.continues, neighbour
            )
            for run in wave
        ]
        tasks = {
            rank: task(
                _lead, k, points[k::count] * (rank == group[0]), portion(ranks.places, group)
            )
            for k, group in enumerate(groups)
            for rank in group
        }
        replies = ranks.executor.call(tasks)
        for k in range(len(points)):
            run = wave.pop(0)
            yield replies[groups[k % count][0]][k // count] or run


def _lead(
    worker: Worker, label: int, points: list[Point], places: list[Place]
) -> list[Outcome | None]:
    """Run the points with this group as the whole world."""
    comm = worker.executor.split(label)
    executor = Executor[Worker](comm, worker.executor.stop)

    def report(text: str) -> None:
        try:
            worker.executor.progress(text)
        except Cancelled:
            raise Stopped("stopped by another group of ranks") from None

    def run(point: Point) -> Outcome | None:
        log, plan = KeptLog(), make_plan(point.calculation, OwnParts(), places)
        each = Run(plan, Ranks(executor, worker.threads, places, log, point.folder), point.folder)
        if point.restart:
            each.find_checkpoint()
        result = each.as_point(point.neighbour)
        return None if each.was_refused else (result, log.lines)

    executor.report = report
    try:
        found = executor.run(Worker(executor, worker.threads, None), lambda: list(map(run, points)))
    finally:
        comm.Free()
    return found if points else []

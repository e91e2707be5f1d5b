"""Jobs that keep nothing on their ranks, and so go to whichever rank falls free."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from dmet_mpi.parallel.crew import Crew
from dmet_mpi.parallel.executor import Task, task
from dmet_mpi.parallel.teams import opening_teams
from dmet_mpi.parallel.worker import Worker

R = TypeVar("R")


@dataclass(frozen=True)
class Job(Generic[R]):
    task: Task[Any, R]
    cost: float  # its seconds on one core, roughly
    useful_ranks: int = 1
    preparation: Task[Any, None] | None = None  # goes first, while all other ranks serve it
    # Makes the first rank's form of `task` once it is due, with what only the root has.
    at_first: Callable[[], Task[Any, R]] | None = None


def run_jobs(
    crew: Crew, jobs: Mapping[int, Job[R]], finished: Callable[[int, R], None] | None = None
) -> dict[int, R]:
    """The most expensive go first, each on a team of ranks where that ends all of them sooner.
    `finished` is given each result as it comes.

    No rank can serve a preparation while it has a job of its own. So if any job has one, the jobs
    go in waves.
    """
    results: dict[int, R] = {}
    order = sorted(jobs, key=lambda index: -jobs[index].cost)
    in_waves = any(job.preparation for job in jobs.values())

    def record(reply: tuple[int, int, R, float] | None) -> None:
        if reply:
            index, rank, results[index], seconds = reply
            crew.add_time(index, crew.owners.get(index, range(rank, rank + 1)), seconds)
            if finished:
                finished(index, results[index])

    while waiting := [index for index in order if index not in results]:
        wave = waiting[: crew.executor.size] if in_waves else waiting
        costs, useful = {i: jobs[i].cost for i in wave}, {i: jobs[i].useful_ranks for i in wave}
        crew.settle(opening_teams(costs, useful, crew.executor.size), costs)
        if in_waves:
            crew.map({i: each for i in crew.owners if (each := jobs[i].preparation)}, served=True)
        threads = [crew.threads.get(rank, 1) for rank in range(crew.executor.size)]
        first = {
            rank: task(Worker.job, i, _form(jobs[i], rank == ranks[0]), threads, len(ranks) > 1)
            for i, ranks in crew.owners.items()
            for rank in ranks
        }
        later = [] if in_waves else [i for i in wave if i not in crew.owners]
        crew.executor.hand_out(
            first,
            (task(Worker.job, i, _form(jobs[i], True), threads, False) for i in later),
            record,
        )
    return results


def _form(job: Job[R], is_first: bool) -> Task[Any, R]:
    return job.at_first() if job.at_first and is_first else job.task

"""The ranks as the root directs them: who has which job, and with how many threads."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from dmet_mpi.parallel.executor import OWN, WORLD, Executor, Task, task
from dmet_mpi.parallel.machine import Place, core_share
from dmet_mpi.parallel.worker import Worker

R = TypeVar("R")

WORTH_THREADS = 0.5  # seconds a job; below that, threads only get in each other's way


@dataclass(frozen=True)
class JobTime:
    rank: int
    ranks: int  # that shared the job, from `rank` on
    threads: int
    seconds: float


class Crew:
    """Jobs go by an index. Each is a task that is called with the `Resident` of its ranks."""

    def __init__(self, executor: Executor[Worker], places: Sequence[Place]) -> None:
        self.executor, self.places = executor, places
        self.owners: dict[int, range] = {}
        self.threads: dict[int, int] = {}  # of the ranks that have a job
        self.times: dict[int, JobTime] = {}  # of the jobs since this was last emptied
        self._labels = list(range(executor.size))  # equal for the ranks of a group

    @property
    def world(self) -> int:
        """The number of ranks if they are MPI's world, in its order; otherwise 1."""
        if self.executor.comm is None:
            return 1
        from mpi4py import MPI

        is_world = MPI.COMM_WORLD.Compare(self.executor.comm) == MPI.CONGRUENT
        return self.executor.size if is_world else 1

    def settle(self, owners: dict[int, range], costs: Mapping[int, float]) -> None:
        """Give jobs of about so many seconds to these ranks, which share the cores among them."""
        self.owners = owners
        self.form_groups()
        active, threaded = set().union(*owners.values()), max(costs.values()) > WORTH_THREADS
        self.threads = {r: core_share(self.places, r, active) if threaded else 1 for r in active}

    def form_groups(self) -> None:
        """Tell the ranks who shares their job, if that has changed."""
        labels = list(range(self.executor.size))
        for ranks in self.owners.values():
            labels[ranks.start : ranks.stop] = [ranks.start] * len(ranks)
        if labels != self._labels:
            self._labels = labels
            self.executor.call_all(task(Worker.join, labels))

    def call_world(self, each: Task[Worker, None], own: Task[Worker, None] | None = None) -> None:
        """Run a task on all ranks as one team; the root may have its `own` form of it."""
        tasks = dict.fromkeys(range(self.executor.size), each) | {0: own or each}
        self.executor.call(tasks, interruptible=False, group=WORLD)

    def map(self, tasks: Mapping[int, Task[Any, R]], served: bool = False) -> dict[int, R]:
        """Run each job's task on its owners. If they are to be `served`, all ranks take part, and
        the time counts for no job."""
        served = served and self.executor.size > 1
        batches: dict[int, dict[int, Task[Any, R]]] = defaultdict(dict)
        batches.update({rank: {} for rank in range(self.executor.size * served)})
        for index, each in tasks.items():
            for rank in self.owners[index]:
                batches[rank][index] = each
        work = {
            rank: task(Worker.work, batch, None if served else self.threads[rank])
            for rank, batch in batches.items()
        }
        replies, results = self.executor.call(work, group=WORLD if served else OWN), {}
        for index in tasks:
            results[index], seconds = replies[self.owners[index][0]][index]
            self.add_time(index, self.owners[index], 0.0 if served else seconds)
        return results

    def add_time(self, index: int, ranks: range, seconds: float) -> None:
        seconds += self.times[index].seconds if index in self.times else 0.0
        self.times[index] = JobTime(ranks[0], len(ranks), self.threads.get(ranks[0], 1), seconds)

"""Shares the impurities out among the ranks, and keeps each on its rank or its group of ranks."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from dmet_mpi.common import Array
from dmet_mpi.dmet.solved import Solved, divided, joined
from dmet_mpi.dmet.store import ImpurityStore
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.parallel.executor import OWN, WORLD, Executor, Task, task
from dmet_mpi.parallel.machine import Place, core_share
from dmet_mpi.parallel.teams import opening_teams
from dmet_mpi.parallel.worker import Worker

R = TypeVar("R")

WORTH_MOVING = 0.1  # the share of an iteration that a new assignment must save
LEAST_GAIN = 0.02  # seconds; a smaller one is noise in the timings
WORTH_THREADS = 0.5  # seconds a solve; below that, threads only get in each other's way


@dataclass(frozen=True)
class ImpurityTime:
    fragment: int
    rank: int
    threads: int
    seconds: float
    orbitals: int | None = None  # of the impurity; checkpoints of format 1 lack it
    ranks: int = 1  # that shared it, from `rank` on


def balance(costs: Mapping[int, float], n_ranks: int) -> dict[int, int]:
    """Owners by the longest-processing-time rule: most expensive first, to the idlest rank."""
    loads = [(0.0, rank) for rank in range(n_ranks)]
    owners = {}
    for index in sorted(costs, key=lambda index: -costs[index]):
        load, owners[index] = loads[0]
        heapq.heapreplace(loads, (load + costs[index], owners[index]))
    return owners


def makespan(costs: Mapping[int, float], owners: Mapping[int, int]) -> float:
    """The load of the busiest rank."""
    loads: dict[int, float] = defaultdict(float)
    for index, cost in costs.items():
        loads[owners[index]] += cost
    return max(loads.values())


def groups(useful: Mapping[int, int], n_ranks: int) -> dict[int, range] | None:
    """The ranks of each impurity, given how many it can use; None if none gets more than one."""
    each = n_ranks // len(useful)
    if min(each, max(useful.values())) < 2:
        return None
    return {i: range(k * each, k * each + min(each, n)) for k, (i, n) in enumerate(useful.items())}


class ImpurityPool:
    """The executor of the loop: it runs a task for each impurity, on the ranks that own it."""

    def __init__(self, executor: Executor[Worker], places: list[Place], sliced: bool) -> None:
        """`sliced` says that any use of the Hamiltonian's integrals needs all ranks."""
        self.executor, self.places, self.sliced = executor, places, sliced and executor.size > 1
        self.owners: dict[int, range] = {}
        self._labels = list(range(executor.size))  # equal for the ranks of a group
        self._threads: dict[int, int] = {}
        self._times: dict[int, ImpurityTime] = {}
        self._measured: dict[int, float] = {}
        self._has_mean_field = False

    @property
    def world(self) -> int:
        """The number of ranks if they are MPI's world, in its order; otherwise 1."""
        if self.executor.comm is None:
            return 1
        from mpi4py import MPI

        return (
            self.executor.size if MPI.COMM_WORLD.Compare(self.executor.comm) == MPI.CONGRUENT else 1
        )

    def assign(self, costs: Mapping[int, float], useful: Mapping[int, int]) -> None:
        """Give these impurities owners, by measured cost or else by these estimates. `useful` is
        the number of ranks that each could keep busy."""
        owners = groups(useful, self.executor.size) or self._single_owners(costs)
        for index in [i for i, ranks in self.owners.items() if owners.get(i) != ranks]:
            slices = [self._call(r, task(Worker.release, index)) for r in self.owners.pop(index)]
            if index in owners:
                self.adopt(index, partial(divided, joined(slices)), owners[index])
        self._settle(owners, costs)

    def open_queue(self, costs: Mapping[int, float], useful: Mapping[int, int]) -> None:
        """Give owners to the jobs that `hand_out` begins with. Nothing is kept between jobs."""
        self._settle(opening_teams(costs, useful, self.executor.size), costs)

    def _settle(self, owners: dict[int, range], costs: Mapping[int, float]) -> None:
        self.owners = owners
        self.form_groups()
        active, threaded = set().union(*owners.values()), max(costs.values()) > WORTH_THREADS
        self._threads = {r: core_share(self.places, r, active) if threaded else 1 for r in active}

    def form_groups(self) -> None:
        """Tell the ranks who shares their impurity, if that has changed."""
        labels = list(range(self.executor.size))
        for ranks in self.owners.values():
            labels[ranks.start : ranks.stop] = [ranks.start] * len(ranks)
        if labels != self._labels:
            self._labels = labels
            self.executor.call_all(task(Worker.join, labels))

    def is_assigned(self, impurities: Collection[int]) -> bool:
        return bool(self._threads) and self.owners.keys() == set(impurities)

    def _single_owners(self, costs: Mapping[int, float]) -> dict[int, range]:
        if costs.keys() == self._measured.keys():
            costs = self._measured
        owners = balance(costs, self.executor.size)
        if owners.keys() == self.owners.keys():
            present = {index: ranks[0] for index, ranks in self.owners.items()}
            now = makespan(costs, present)
            if now - makespan(costs, owners) < max(WORTH_MOVING * now, LEAST_GAIN):
                owners = present
        return {index: range(rank, rank + 1) for index, rank in owners.items()}

    def adopt(self, index: int, part: Callable[[int, int], list[Solved]], ranks: range) -> None:
        """Hand an impurity's earlier solutions to `ranks`; `part(k, n)` is the k-th share of n."""
        for position, rank in enumerate(ranks):
            self._call(rank, task(Worker.adopt, index, part(position, len(ranks))))
        self.owners[index] = ranks

    def share_low_level(self, mean_field: MeanField, iteration: int, *matrices: Array) -> None:
        """Those of a `LowLevel`. The ranks of a node keep one copy of large ones."""
        own = task(
            Worker.take_low_level, iteration, None if self._has_mean_field else mean_field, matrices
        )
        self.call_world(task(Worker.take_low_level, iteration, None, None), own)
        self._has_mean_field = True

    def call_world(self, each: Task[Worker, None], own: Task[Worker, None] | None = None) -> None:
        """Run a task on all ranks as one team; the root may have its `own` form of it."""
        tasks = dict.fromkeys(range(self.executor.size), each) | {0: own or each}
        self.executor.call(tasks, interruptible=False, group=WORLD)

    def hand_out(
        self,
        tasks: Mapping[int, Task[ImpurityStore, R]],
        finished: Callable[[int, R], None],
        first_rank: Task[ImpurityStore, R] | None = None,
    ) -> None:
        """Run the tasks that have owners there, and the others, in order, as ranks fall free.
        `finished` is given each result as it comes. The root may have its own `first_rank` task."""
        threads = [self._threads.get(rank, 1) for rank in range(self.executor.size)]

        def record(reply: tuple[int, int, Any, float] | None) -> None:
            if reply:
                index, rank, result, seconds = reply
                ranks = len(self.owners.get(index, [rank]))
                self._times[index] = ImpurityTime(index, rank, threads[rank], seconds, ranks=ranks)
                finished(index, result)

        first = {
            rank: task(Worker.job, i, not rank and first_rank or tasks[i], threads, len(ranks) > 1)
            for i, ranks in self.owners.items()
            for rank in ranks
        }
        later = (
            task(Worker.job, i, tasks[i], threads, False) for i in tasks if i not in self.owners
        )
        self.executor.hand_out(first, later, record)

    def map(
        self,
        tasks: Mapping[int, Task[ImpurityStore, R]],
        timed: bool = True,
        integrals: bool = False,
    ) -> dict[int, R]:
        """With `integrals`, the tasks may ask the Hamiltonian for its two-electron terms."""
        together = integrals and self.sliced
        batches: dict[int, dict[int, Task[ImpurityStore, R]]] = defaultdict(dict)
        batches.update({rank: {} for rank in range(self.executor.size * together)})
        for index, each in tasks.items():
            for rank in self.owners[index]:
                batches[rank][index] = each
        replies = self.executor.call(
            {
                rank: task(Worker.work, batch, None if together else self._threads[rank])
                for rank, batch in batches.items()
            },
            group=WORLD if together else OWN,
        )
        results = {}
        for index in tasks:
            results[index], seconds = replies[self.owners[index][0]][index]
            ranks, earlier = self.owners[index], self._times.get(index)
            seconds = (seconds if timed and not together else 0.0) + (
                earlier.seconds if earlier else 0.0
            )
            self._times[index] = ImpurityTime(
                index, ranks[0], self._threads[ranks[0]], seconds, ranks=len(ranks)
            )
        return results

    def take_times(self) -> list[ImpurityTime]:
        """Who did what since the last call."""
        times, self._times = [each for _, each in sorted(self._times.items())], {}
        self._measured = {each.fragment: each.seconds for each in times}
        return times

    def _call(self, rank: int, each: Task[Worker, R]) -> R:
        # Not interruptible: a wave function on its way between ranks would miss the checkpoint.
        return self.executor.call({rank: each}, interruptible=False)[rank]

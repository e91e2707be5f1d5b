"""Shares the impurities out among the ranks, and keeps each on its rank."""

import heapq
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from dmet_mpi.common import Array
from dmet_mpi.embedding.store import ImpurityStore, Solved
from dmet_mpi.parallel.executor import Executor, Task, task
from dmet_mpi.parallel.machine import Place, core_share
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


class ImpurityPool:
    """The executor of the loop: it runs a task for each impurity, on the rank that owns it."""

    def __init__(self, executor: Executor[Worker], places: list[Place], root_threads: int) -> None:
        self.executor, self.places, self.root_threads = executor, places, root_threads
        self.owners: dict[int, int] = {}
        self._threads: dict[int, int] = {}
        self._seconds: dict[int, float] = defaultdict(float)
        self._measured: dict[int, float] = {}

    def assign(self, costs: Mapping[int, float]) -> None:
        """Give each of these impurities an owner, by measured cost or else by these estimates."""
        threaded = max(costs.values()) > WORTH_THREADS
        if costs.keys() == self._measured.keys():
            costs = self._measured
        owners = balance(costs, self.executor.size)
        if owners.keys() == self.owners.keys():
            now = makespan(costs, self.owners)
            if now - makespan(costs, owners) < max(WORTH_MOVING * now, LEAST_GAIN):
                owners = dict(self.owners)
        for index in [index for index, rank in self.owners.items() if owners.get(index) != rank]:
            solved = self._call(self.owners.pop(index), task(Worker.release, index))
            if index in owners:
                self.adopt(index, solved, owners[index])
        self.owners, active = owners, set(owners.values())
        self._threads = {r: core_share(self.places, r, active) if threaded else 1 for r in active}

    def adopt(self, index: int, solved: list[Solved], rank: int) -> None:
        """Hand an impurity's earlier solutions to `rank`."""
        self._call(rank, task(Worker.adopt, index, solved))
        self.owners[index] = rank

    def share_low_level(self, iteration: int, density: Array, fock: Array) -> None:
        self.executor.call_all(task(Worker.take_low_level, iteration, density, fock))

    def map(self, tasks: Mapping[int, Task[ImpurityStore, R]], timed: bool = True) -> dict[int, R]:
        batches: dict[int, dict[int, Task[ImpurityStore, R]]] = defaultdict(dict)
        for index, each in tasks.items():
            batches[self.owners[index]][index] = each
        replies = self.executor.call(
            {
                rank: task(
                    Worker.work, batch, self._threads[rank], 1 if rank else self.root_threads
                )
                for rank, batch in batches.items()
            }
        )
        results = {}
        for index in tasks:
            results[index], seconds = replies[self.owners[index]][index]
            self._seconds[index] += seconds * timed
        return results

    def take_times(self) -> list[ImpurityTime]:
        """Who did what since the last call."""
        self._measured, self._seconds = dict(self._seconds), defaultdict(float)
        return [
            ImpurityTime(index, self.owners[index], self._threads[self.owners[index]], seconds)
            for index, seconds in sorted(self._measured.items())
        ]

    def _call(self, rank: int, each: Task[Worker, R]) -> R:
        # Not interruptible: a wave function on its way between ranks would miss the checkpoint.
        return self.executor.call({rank: each}, interruptible=False)[rank]

"""Shares the impurities out among the ranks, and keeps each on its rank."""

import heapq
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from dmet_mpi.embedding.host import Workload
from dmet_mpi.parallel.machine import Place, core_share
from dmet_mpi.parallel.team import Team

WORTH_MOVING = 0.1  # the share of an iteration that a new assignment must save
WORTH_THREADS = 0.5  # seconds a solve; below that, threads only get in each other's way


def balance(costs: Mapping[int, float], n_ranks: int) -> dict[int, int]:
    """Owners by the longest-processing-time rule: the dearest first, to the least loaded rank."""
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
    """The `Pool` of the loop. It orders the method `work` of every rank's service."""

    def __init__(self, team: Team, places: list[Place], root_threads: int) -> None:
        self.team, self.places, self.root_threads = team, places, root_threads
        self.owners: dict[int, int] = {}
        self._threads: dict[int, int] = {}
        self._seconds: dict[int, float] = defaultdict(float)
        self._measured: dict[int, float] = {}

    def assign(self, costs: Mapping[int, float]) -> None:
        threaded = max(costs.values()) > WORTH_THREADS
        if costs.keys() == self._measured.keys():
            costs = self._measured
        owners = balance(costs, self.team.size)
        if owners.keys() == self.owners.keys():
            now = makespan(costs, self.owners)
            if now - makespan(costs, owners) < max(WORTH_MOVING * now, 0.02):
                owners = dict(self.owners)
        for index in [index for index, rank in self.owners.items() if owners.get(index) != rank]:
            solved = self._call("release", index, self.owners.pop(index))
            if index in owners:
                self.adopt(index, solved, owners[index])
        self.owners = owners
        active = set(owners.values())
        self._threads = {
            rank: core_share(self.places, rank, active) if threaded else 1 for rank in active
        }

    def adopt(self, index: int, solved: Any, rank: int) -> None:
        """Hand an impurity's earlier solutions to `rank`."""
        self._call("adopt", index, rank, solved)
        self.owners[index] = rank

    def map(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        batches: dict[int, dict[int, tuple[Any, ...]]] = defaultdict(dict)
        for index, each in arguments.items():
            batches[self.owners[index]][index] = each
        orders = {
            rank: (method, batch, self._threads[rank], 1 if rank else self.root_threads)
            for rank, batch in batches.items()
        }
        replies = self.team.order("work", orders)
        results = {}
        for index in arguments:
            results[index], seconds = replies[self.owners[index]][index]
            self._seconds[index] += seconds
        return results

    def take_workload(self) -> Workload:
        self._measured, self._seconds = dict(self._seconds), defaultdict(float)
        by_rank = [0.0] * self.team.size
        impurities = []
        for index, seconds in sorted(self._measured.items()):
            rank = self.owners[index]
            by_rank[rank] += seconds
            impurities.append(
                {
                    "fragment": index,
                    "rank": rank,
                    "threads": self._threads[rank],
                    "seconds": seconds,
                }
            )
        return Workload(by_rank, impurities)

    def _call(self, method: str, index: int, rank: int, *arguments: Any) -> Any:
        # Not interruptible: a wave function on its way between ranks would miss the checkpoint.
        return self.team.order(method, {rank: (index, *arguments)}, interruptible=False)[rank]

"""Shares the impurities out among the ranks, and keeps each on its rank or its group of ranks."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TypeVar

from dmet_mpi.dmet.solved import Solved, divided, joined
from dmet_mpi.dmet.store import ImpurityStore
from dmet_mpi.parallel.crew import Crew, JobTime
from dmet_mpi.parallel.executor import Executor, Task, task
from dmet_mpi.parallel.machine import Place
from dmet_mpi.parallel.teams import balance, makespan
from dmet_mpi.parallel.worker import Worker

R = TypeVar("R")

WORTH_MOVING = 0.1  # the share of an iteration that a new assignment must save
LEAST_GAIN = 0.02  # seconds; a smaller one is noise in the timings


def groups(useful: Mapping[int, int], n_ranks: int) -> dict[int, range] | None:
    """The ranks of each impurity, given how many it can use; None if none gets more than one."""
    each = n_ranks // len(useful)
    if min(each, max(useful.values())) < 2:
        return None
    return {i: range(k * each, k * each + min(each, n)) for k, (i, n) in enumerate(useful.items())}


class ImpurityPool(Crew):
    """An impurity's integrals and wave function stay with its owners from solve to solve."""

    def __init__(self, executor: Executor[Worker], places: Sequence[Place]) -> None:
        super().__init__(executor, places)
        self._measured: dict[int, float] = {}

    def assign(self, costs: Mapping[int, float], useful: Mapping[int, int]) -> None:
        """Give these impurities owners, by measured cost or else by these estimates. `useful` is
        the number of ranks that each could keep busy."""
        owners = groups(useful, self.executor.size) or self._single_owners(costs)
        for index in [i for i, ranks in self.owners.items() if owners.get(i) != ranks]:
            slices = [
                self._call(r, task(ImpurityStore.release, index)) for r in self.owners.pop(index)
            ]
            if index in owners:
                self.adopt(index, partial(divided, joined(slices)), owners[index])
        self.settle(owners, costs)

    def is_assigned(self, impurities: Collection[int]) -> bool:
        return bool(self.threads) and self.owners.keys() == set(impurities)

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
            self._call(rank, task(ImpurityStore.adopt, index, part(position, len(ranks))))
        self.owners[index] = ranks

    def take_times(self) -> dict[int, JobTime]:
        """Who did what since the last call. The next assignment goes by these times."""
        times, self.times = self.times, {}
        self._measured = {index: each.seconds for index, each in times.items()}
        return times

    def _call(self, rank: int, each: Task[ImpurityStore, R]) -> R:
        # Not interruptible: a wave function on its way between ranks would miss the checkpoint.
        return self.executor.call({rank: task(Worker.apply, each)}, interruptible=False)[rank]

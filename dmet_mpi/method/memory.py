"""The memory that a calculation needs on each rank, and what the ranks have. All in bytes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dmet_mpi.parallel.machine import Place

GB = 1e9
PYTHON = 0.115 * GB  # the interpreter with numpy, HDF5 and MPI


@dataclass(frozen=True)
class Needs:
    everyone: float  # held by every rank, idle or not: Python, integrals, the low-level state
    root: float  # held by the root alone
    root_work: float  # at the root's peak, in the mean field or the fit
    kept: float  # by a rank for all its impurities, between solves
    work: float  # at the peak of a bath, an impurity's integrals or a solve
    active: int  # the ranks that have impurities

    def of(self, rank: int) -> float:
        kept, work = (self.kept, self.work) if rank < self.active else (0.0, 0.0)
        own = work if rank else self.root + max(work, self.root_work)
        return self.everyone + kept + own


@dataclass(frozen=True)
class Budget:
    """The tightest of the limits on a job."""

    needed: float
    available: float
    holder: str  # as in "a rank has"
    ranks: int = 1  # that share it

    @property
    def room(self) -> float:
        """What each rank could take on top."""
        return (self.available - self.needed) / self.ranks

    def __str__(self) -> str:
        needed, available = gigabytes(self.needed), gigabytes(self.available)
        return f"about {needed} of memory, and {self.holder} {available}"


def tightest(needs: Needs, places: Sequence[Place], limit_gb: float | None) -> Budget:
    """A limit that the input gives stands in place of the node's memory."""
    budgets = [
        Budget(needs.of(rank), place.process_limit, "ulimit leaves a rank")
        for rank, place in enumerate(places)
    ]
    if limit_gb:
        budgets.append(Budget(needs.of(0), limit_gb * GB, "solver.max_memory_gb gives a rank"))
    else:
        counts, sums = Counter(place.node for place in places), Counter[str]()
        for rank, place in enumerate(places):
            sums[place.node] += round(needs.of(rank))
        for node, place in {place.node: place for place in places}.items():
            holder = (
                f"the {counts[node]} ranks of a node have" if counts[node] > 1 else "a rank has"
            )
            budgets.append(Budget(sums[node], place.memory, holder, counts[node]))
    return min(budgets, key=lambda budget: budget.room)


def gigabytes(size: float) -> str:
    return f"{size / GB:,.0f} GB" if 100 <= size / GB < 1e7 else f"{size / GB:.3g} GB"

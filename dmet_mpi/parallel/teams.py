"""Which jobs of a queue are shared by a team of ranks, so that all ranks end at about one time."""

import heapq
from collections import defaultdict
from collections.abc import Mapping

SERIAL = 0.08  # the part of a shared job that no further rank shortens


def opening_teams(
    costs: Mapping[int, float], useful: Mapping[int, int], n_ranks: int
) -> dict[int, range]:
    """The ranks of the jobs that begin at once. The others follow on single ranks as those fall
    free, the most expensive first. `useful` is the number of ranks that each job could keep busy.

    The longest job gets one more rank at a time, and the plan that ends soonest is taken.
    """
    order = sorted(costs, key=lambda index: -costs[index])
    widths = dict.fromkeys(order, 1)
    best = _simulated(costs, widths, n_ranks)
    while growing := [index for index in order if widths[index] < min(useful[index], n_ranks)]:
        widths[max(growing, key=lambda index: _seconds(costs[index], widths[index]))] += 1
        if sum(width for width in widths.values() if width > 1) > n_ranks:
            break
        best = min(best, _simulated(costs, widths, n_ranks), key=lambda plan: plan[0])
    return best[1]


def _seconds(cost: float, width: int) -> float:
    return cost * (SERIAL + (1 - SERIAL) / width)


def _simulated(
    costs: Mapping[int, float], widths: Mapping[int, int], n_ranks: int
) -> tuple[float, dict[int, range]]:
    """When the last job ends, and the ranks of the first ones."""
    teams, ends = dict[int, range](), list[float]()
    for index in sorted(widths, key=lambda index: widths[index] == 1):
        seconds = _seconds(costs[index], widths[index])
        if len(ends) < n_ranks:
            teams[index] = range(len(ends), len(ends) + widths[index])
            for _ in teams[index]:
                heapq.heappush(ends, seconds)
        else:
            heapq.heapreplace(ends, ends[0] + seconds)
    return max(ends, default=0.0), teams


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

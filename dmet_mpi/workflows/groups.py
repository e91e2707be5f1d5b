"""Which parts of a workflow run side by side, and on which ranks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmet_mpi.driver.planning import make_plan
from dmet_mpi.errors import InputError
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.parallel.machine import Place, portion
from dmet_mpi.parallel.teams import balance
from dmet_mpi.systems.records import MoleculeData
from dmet_mpi.workflows.base import Part, calculations

SERIAL = 0.35  # of a whole calculation, which two ranks so finish about 1.5 times as fast as one

Group = tuple[range, list[int]]  # its ranks, and its parts by their positions


def cost(part: Part) -> float:
    """In any unit. The work grows as the cube of the orbitals, times the atoms with electrons."""

    def atoms(data: Any) -> int:
        return len(data.symbols) - len(data.ghosts) if isinstance(data, MoleculeData) else 1

    found = (each for _, each in calculations(part.work))
    return float(sum(sum(map(len, each.fragments)) ** 3 * atoms(each.data) for each in found))


def group_count(parts: Sequence[Part], places: Sequence[Place]) -> int:
    """The number of groups that ends soonest, of those whose parts fit into their memory."""
    costs, most = list(map(cost, parts)), min(len(parts), len(places))
    counts = sorted({max(most >> halvings, 1) for halvings in range(most.bit_length())})
    layouts = {count: layout(costs, count, len(places)) for count in counts}

    def seconds(count: int) -> float:
        return max(
            sum(costs[k] for k in own) * (SERIAL + (1 - SERIAL) / len(ranks))
            for ranks, own in layouts[count]
        )

    def fits(count: int) -> bool:
        # Of groups with equally many ranks, the one with the largest part stands for all.
        tops = [(ranks, max(own, key=costs.__getitem__)) for ranks, own in layouts[count]]
        largest = {len(ranks): (ranks, k) for ranks, k in sorted(tops, key=lambda x: costs[x[1]])}
        try:
            for ranks, k in largest.values():
                for _, calculation in calculations(parts[k].work):
                    plan = make_plan(calculation, OwnParts(), portion(places, ranks))
                    if plan.spills and plan.setup.hamiltonian.two_body.is_streamed:
                        return False  # the groups would compete for the disk
        except InputError:
            return False
        return True

    return next(count for count in sorted(counts, key=seconds) if count == 1 or fits(count))


def layout(
    costs: Sequence[float], count: int, n_ranks: int, first: int | None = None
) -> list[Group]:
    """So many groups, each with ranks in proportion to its work. The root's has `first`."""
    owners = balance(dict(enumerate(costs)), count := min(count, len(costs)))
    members: list[list[int]] = [[] for _ in range(count)]
    for position in sorted(owners):
        members[owners[position]].append(position)
    members.sort(key=lambda own: first not in own)
    loads, widths = np.array([sum(costs[k] for k in own) for own in members]), np.ones(count, int)
    for _ in range(n_ranks - count):
        widths[np.argmax(loads / widths)] += 1
    edges = np.r_[0, widths.cumsum()].tolist()
    return [(range(*edges[k : k + 2]), own) for k, own in enumerate(members)]

"""From a checked input to the plan of its route, and the nodes that it needs."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from dmet_mpi.dmet.requirements import Plan
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.method import system as build
from dmet_mpi.method.memory import GB, PYTHON, gigabytes
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.parallel.machine import Place
from dmet_mpi.report.text import count, entry

MOST_NODES = 1024  # that a refusal considers


def make_plan(calculation: Calculation, own: OwnParts, places: Sequence[Place]) -> Plan:
    """Raises an `InputError` for what these ranks have no memory for."""
    method, n = calculation.settings.solver.method, len(calculation.fragments)
    solvers = tuple(own.solvers or ([method] if isinstance(method, str) else method))
    if len(solvers) not in (1, n):
        raise InputError(f"solver: {len(solvers)} solvers are given for {n} fragments")
    kind: type[Plan] = Plan
    if calculation.settings.active:
        from dmet_mpi.driver.active_plan import ActivePlan

        kind = ActivePlan
    elif calculation.settings.dmet.theory:
        from dmet_mpi.local_cc.requirements import TheoryPlan  # a lattice run need not import it

        kind = TheoryPlan
    hamiltonian = build.build_hamiltonian(calculation)
    plan = kind(calculation, hamiltonian, solvers * (n // len(solvers)), own, places)
    plan.require_suitable_parts()
    try:
        plan.require_valid()
    except InputError as error:
        if not (hint := _nodes_hint(plan)):
            raise
        raise InputError(f"{error} {hint}") from None
    if plan.spills:
        plan = replace(plan, nodes_in_memory=_fewest_nodes(plan, in_memory=True))
        plan.require_valid()  # the search left the integrals with the room of other ranks
    return plan


def plan_for_ranks(calculation: Calculation, own: OwnParts, node: Place, ranks: int) -> Plan:
    """The plan for so many ranks, on the fewest such nodes that have the cores and the memory.
    Its integrals spill only if they would on any number of nodes."""
    spilling: list[Plan] = []
    for nodes in sorted({-(-ranks // each) for each in range(1, min(node.core_limit, ranks) + 1)}):
        try:
            plan = make_plan(calculation, own, _spread(node, ranks, nodes))
        except InputError:
            if nodes == ranks and not spilling:
                raise
        else:
            if not plan.spills:
                return plan
            spilling.append(plan)
    return spilling[0]


def layout_line(plan: Plan) -> str:
    node, ranks = plan.places[0], len(plan.places)
    nodes = len({place.node for place in plan.places})
    each = -(-ranks // nodes)
    return entry(
        f"For {count(ranks, 'rank')}",
        f"{count(nodes, 'node')} of {count(node.core_limit, 'core')} and {gigabytes(node.memory)}, "
        f"with {count(each, 'rank')} each; {count(max(node.core_limit // each, 1), 'thread')} and "
        f"up to {gigabytes(plan.memory)} a rank",
    )


def _spread(node: Place, ranks: int, nodes: int) -> list[Place]:
    return [replace(node, node=str(rank * nodes // ranks)) for rank in range(ranks)]


def _nodes_hint(plan: Plan) -> str:
    """What more nodes would do for a plan that is refused."""
    two_body, node, spills = plan.hamiltonian.two_body, plan.places[0], plan.spills
    if not two_body.is_sliced:
        return ""
    nodes, in_memory = _fewest_nodes(plan), _fewest_nodes(plan, in_memory=True) if spills else None
    present = len({place.node for place in plan.places})
    if nodes and nodes > present:
        hint = f"It would fit on {nodes} nodes like this one, with one rank each."
        more = in_memory and in_memory > nodes
        return f"{hint} On {in_memory}, its integrals would all stay in memory." if more else hint
    if not in_memory and spills:
        limit = plan.calculation.settings.solver.max_memory_gb
        memory = limit * GB if limit else node.memory
        two_body.keep_within(math.inf)
        in_memory = _first(lambda nodes: PYTHON + two_body.memory(nodes) <= memory)
    if not in_memory or in_memory <= present:
        return ""
    return f"The integrals alone would fit into the memory of {in_memory} nodes like this one."


def _fewest_nodes(plan: Plan, in_memory: bool = False) -> int | None:
    """With one rank each, and if asked with no integrals in scratch. None if no number would do."""

    def fits(nodes: int) -> bool:
        with suppress(InputError):
            spread = replace(plan, places=_spread(plan.places[0], nodes, nodes))
            spread.require_valid()
            return not (in_memory and spread.spills)
        return False

    return _first(fits)


def _first(fits: Callable[[int], bool]) -> int | None:
    return 1 + bisect_left(range(1, MOST_NODES), True, key=fits) if fits(MOST_NODES) else None

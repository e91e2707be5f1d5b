"""From a checked input to the plan of its route, and the nodes that it needs."""

from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from dmet_mpi.driver.memory import gigabytes
from dmet_mpi.driver.own_parts import OwnParts
from dmet_mpi.driver.plan import Plan
from dmet_mpi.errors import InputError
from dmet_mpi.input import build
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.output.text import count, entry
from dmet_mpi.parallel.machine import Place

MOST_NODES = 1024  # that a refusal considers


def make_plan(calculation: Calculation, own: OwnParts, places: Sequence[Place]) -> Plan:
    """Raises an `InputError` for what these ranks have no memory for."""
    method, n = calculation.settings.solver.method, len(calculation.fragments)
    solvers = tuple(own.solvers or ([method] if isinstance(method, str) else method))
    if len(solvers) not in (1, n):
        raise InputError(f"solver: {len(solvers)} solvers are given for {n} fragments")
    kind = Plan
    if calculation.settings.dmet.theory:
        from dmet_mpi.driver.theory_plan import TheoryPlan  # a lattice run need not import it

        kind = TheoryPlan
    hamiltonian = build.build_hamiltonian(calculation)
    plan = kind(calculation, hamiltonian, solvers * (n // len(solvers)), own, places)
    try:
        plan.require_valid()
    except InputError as error:
        if (nodes := _fewest_nodes(plan)) is None:
            raise
        hint = f"It would fit on {nodes} nodes like this one, with one rank each."
        raise InputError(f"{error} {hint}") from None
    return plan


def plan_for_ranks(calculation: Calculation, own: OwnParts, node: Place, ranks: int) -> Plan:
    """The plan for so many ranks, on the fewest such nodes that have the cores and the memory."""
    for nodes in sorted({-(-ranks // each) for each in range(2, min(node.core_limit, ranks) + 1)}):
        with suppress(InputError):
            return make_plan(calculation, own, _spread(node, ranks, nodes))
    return make_plan(calculation, own, _spread(node, ranks, ranks))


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


def _fewest_nodes(plan: Plan) -> int | None:
    """With one rank each. None if no number would do, or if the job has enough already."""

    def fits(nodes: int) -> bool:
        with suppress(InputError):
            replace(plan, places=_spread(plan.places[0], nodes, nodes)).require_valid()
            return True
        return False

    if not plan.hamiltonian.two_body.is_sliced or not fits(MOST_NODES):
        return None
    nodes = 1 + bisect_left(range(1, MOST_NODES), True, key=fits)
    return nodes if nodes > len({place.node for place in plan.places}) else None

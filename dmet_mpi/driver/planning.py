"""From a checked input to its method and what that needs, and the nodes that can hold it."""

import math
import shutil
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from dmet_mpi import scratch
from dmet_mpi.dmet.method import Dmet
from dmet_mpi.dmet.requirements import DmetRequirements
from dmet_mpi.errors import InputError, StorageError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.method.base import Method, Requirements
from dmet_mpi.method.memory import GB, PYTHON, gigabytes
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.method.setup import Setup
from dmet_mpi.method.system import build_hamiltonian
from dmet_mpi.parallel.machine import Place
from dmet_mpi.report.text import count, electrons, entry, warning_lines

MOST_NODES = 1024  # that a refusal considers


@dataclass(frozen=True)
class Plan:
    setup: Setup
    method: type[Method[Any]]
    needs: Requirements
    nodes_in_memory: int | None = None  # on which integrals that spill here would not

    def lines(self) -> list[str]:
        """For the head of the log."""
        whole, is_generalized = self.setup.hamiltonian, self.setup.spins.is_generalized
        orbitals = count(whole.norb, "spin orbital" if is_generalized else "orbital")
        size = entry("", f"{orbitals}, {electrons(whole.nelec, is_generalized)}")
        return [
            entry("System", whole.describe()),
            size,
            *self.needs.lines(),
            *self._scratch_lines(),
        ]

    def check_lines(self) -> list[str]:
        warnings = [*self.setup.calculation.warnings, *self._scratch_warnings()]
        return [*self.lines(), *self.needs.check_lines(), *warning_lines(warnings)]

    @property
    def scratch_bytes(self) -> float:
        """The most that a rank has in the scratch folder."""
        return self.setup.hamiltonian.two_body.scratch_bytes(len(self.setup.places))

    @property
    def spills(self) -> bool:
        return self.setup.hamiltonian.two_body.spills(len(self.setup.places))

    def _scratch_lines(self) -> list[str]:
        size = f"up to {gigabytes(self.scratch_bytes)} a rank"
        if not self.spills:
            large = self.scratch_bytes >= GB
            return [entry("Scratch space", f"{size}, to build the integrals")] if large else []
        lines = [entry("Scratch space", f"{size}, as the integrals do not fit into memory")]
        if self.nodes_in_memory:
            nodes = count(self.nodes_in_memory, "node")
            lines.append(entry("", f"they would on {nodes} like this one, with one rank each"))
        return lines

    def _scratch_warnings(self) -> list[str]:
        """For a check. These are no errors, as the job's nodes may have other disks than this."""
        try:
            base = scratch.base_folder(self.setup.settings.solver.scratch)
            free = shutil.disk_usage(base).free
        except (StorageError, OSError) as error:
            return [f"a run here could not write its temporary files: {error}"]
        lack = f"{base} has only {gigabytes(free)} free for the scratch space; {scratch.ADVICE}"
        return [lack] if free < self.scratch_bytes else []


def make_plan(calculation: Calculation, own: OwnParts, places: Sequence[Place]) -> Plan:
    """Raises an `InputError` for what these ranks have no memory for."""
    method, n = calculation.settings.solver.method, len(calculation.fragments)
    solvers = tuple(own.solvers or ([method] if isinstance(method, str) else method))
    if len(solvers) not in (1, n):
        raise InputError(f"solver: {len(solvers)} solvers are given for {n} fragments")
    hamiltonian = build_hamiltonian(calculation, own.terms)
    plan = _plan(Setup(calculation, hamiltonian, solvers * (n // len(solvers)), own, places))
    try:
        plan.needs.require_room()
    except InputError as error:
        if not (hint := _nodes_hint(plan)):
            raise
        raise InputError(f"{error} {hint}") from None
    if plan.spills:
        plan = replace(plan, nodes_in_memory=_fewest_nodes(plan, in_memory=True))
        plan.needs.arrange_integrals()  # the search left them with the room of other ranks
    return plan


def _plan(setup: Setup) -> Plan:
    """A new method gets its line here, and a new term of `dmet.theory` too."""
    if setup.settings.theory:  # a lattice run need not import these
        from dmet_mpi.active.term import ActiveTerm
        from dmet_mpi.excited.term import ExcitedTerm
        from dmet_mpi.local_cc.basis_term import BasisTerm
        from dmet_mpi.local_cc.density_term import DensityTerm
        from dmet_mpi.local_cc.method import LocalCc
        from dmet_mpi.local_cc.requirements import LocalRequirements

        asked: dict[Any, Any] = {
            ActiveTerm: setup.settings.active,
            BasisTerm: getattr(setup.settings.system, "basis_correction", False),
            DensityTerm: setup.settings.dmet.density,
            ExcitedTerm: setup.settings.excited,
        }
        terms = [term for term, is_asked in asked.items() if is_asked]
        plan = Plan(setup, LocalCc, LocalRequirements(setup, terms))
    else:
        plan = Plan(setup, Dmet, DmetRequirements(setup))
    plan.needs.require_suitable()
    plan.needs.arrange_integrals()
    return plan


def plan_for_ranks(calculation: Calculation, own: OwnParts, node: Place, ranks: int) -> Plan:
    """The plan for so many ranks, on the fewest such nodes that have the cores and the memory.
    Unless its integrals are streamed, they spill only if they would on any number of nodes."""
    spilling: list[Plan] = []
    for nodes in sorted({-(-ranks // each) for each in range(1, min(node.core_limit, ranks) + 1)}):
        try:
            plan = make_plan(calculation, own, _spread(node, ranks, nodes))
        except InputError:
            if nodes == ranks and not spilling:
                raise
        else:
            if not plan.spills or plan.setup.hamiltonian.two_body.is_streamed:
                return plan
            spilling.append(plan)
    return spilling[0]


def layout_line(plan: Plan) -> str:
    node, ranks = plan.setup.places[0], len(plan.setup.places)
    nodes = len({place.node for place in plan.setup.places})
    each = -(-ranks // nodes)
    return entry(
        f"For {count(ranks, 'rank')}",
        f"{count(nodes, 'node')} of {count(node.core_limit, 'core')} and {gigabytes(node.memory)}, "
        f"with {count(each, 'rank')} each; {count(max(node.core_limit // each, 1), 'thread')} and "
        f"up to {gigabytes(plan.needs.memory)} a rank",
    )


def _spread(node: Place, ranks: int, nodes: int) -> list[Place]:
    return [replace(node, node=str(rank * nodes // ranks)) for rank in range(ranks)]


def _nodes_hint(plan: Plan) -> str:
    """What more nodes would do for a plan that is refused."""
    two_body, node, spills = plan.setup.hamiltonian.two_body, plan.setup.places[0], plan.spills
    if not two_body.is_sliced:
        return ""
    nodes, in_memory = _fewest_nodes(plan), _fewest_nodes(plan, in_memory=True) if spills else None
    present = len({place.node for place in plan.setup.places})
    if nodes and nodes > present:
        hint = f"It would fit on {nodes} nodes like this one, with one rank each."
        more = in_memory and in_memory > nodes
        return f"{hint} On {in_memory}, its integrals would all stay in memory." if more else hint
    if not in_memory and spills:
        limit = plan.setup.settings.solver.max_memory_gb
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
            spread = _plan(replace(plan.setup, places=_spread(plan.setup.places[0], nodes, nodes)))
            spread.needs.require_room()
            return not (in_memory and spread.spills)
        return False

    return _first(fits)


def _first(fits: Callable[[int], bool]) -> int | None:
    return 1 + bisect_left(range(1, MOST_NODES), True, key=fits) if fits(MOST_NODES) else None

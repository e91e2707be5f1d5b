"""From a checked input to the plan of its route."""

from collections.abc import Sequence

from dmet_mpi.driver.own_parts import OwnParts
from dmet_mpi.driver.plan import Plan
from dmet_mpi.errors import InputError
from dmet_mpi.input import build
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.parallel.machine import Place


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
    plan.require_valid()
    return plan

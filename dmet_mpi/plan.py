"""What a calculation will need, worked out before any of it is done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dmet_mpi.embedding.bath import expected_size
from dmet_mpi.embedding.high_level import solver_options
from dmet_mpi.errors import InputError
from dmet_mpi.settings.calculation import Calculation
from dmet_mpi.solvers import solver_class
from dmet_mpi.systems import System

GB = 1e9


@dataclass(frozen=True)
class ImpurityPlan:
    n_fragment: int
    norb: int
    nelec: tuple[int, int]
    solver: str
    memory: float


@dataclass(frozen=True)
class Plan:
    calculation: Calculation
    system: System
    solvers: tuple[Any, ...]  # for each fragment
    impurities: tuple[ImpurityPlan, ...]
    n_distinct: int  # an upper limit: a molecule's symmetry is known only after its mean field
    low_level_memory: float

    @property
    def uses_translations(self) -> bool:
        return self.calculation.settings.fragments.symmetry and len(set(self.solvers)) == 1

    @property
    def memory(self) -> float:
        """The bytes that the root needs, and so at most any rank."""
        largest = max(impurity.memory for impurity in self.impurities)
        return self.system.memory() + self.low_level_memory + largest

    def require_memory(self, available: float) -> None:
        """Refuse what cannot fit into the `available` bytes of a rank."""
        limit = self.calculation.settings.solver.max_memory_gb
        available = limit * GB if limit else available
        if self.memory <= available:
            return
        index, largest = max(enumerate(self.impurities), key=lambda pair: pair[1].memory)
        if 2 * largest.memory > self.memory:
            others = {
                "fci": '"ccsd" or "dmrg"',
                "dmrg": '"ccsd" (or a lower solver.bond_dimension)',
            }
            cause = (
                f"solver.method: fragment {index} gives an impurity of {largest.norb} orbitals "
                f"with {largest.nelec[0]} + {largest.nelec[1]} electrons, for which "
                f"{largest.solver} needs"
            )
            way_out = "smaller fragments"
            if largest.solver in others:
                way_out += f", solver.method = {others[largest.solver]}"
        else:
            cause = f"system: the integrals and the fit of {self.system.norb} orbitals need"
            way_out = "a smaller system, its translation symmetry"
        raise InputError(
            f"{cause} about {self.memory / GB:,.1f} GB of memory, and a rank has "
            f"{available / GB:.3g} GB. Use {way_out}, or fewer ranks a node; or set "
            "solver.max_memory_gb if there is more."
        )


def make_plan(calculation: Calculation, system: System, own_solvers: Sequence[Any] | None) -> Plan:
    """`own_solvers` replaces the input's solvers: one for each fragment, or one for all."""
    settings, fragments = calculation.settings, calculation.fragments
    method = settings.solver.method
    solvers = tuple(own_solvers or ([method] if isinstance(method, str) else method))
    if len(solvers) not in (1, len(fragments)):
        raise InputError(f"solver: {len(solvers)} solvers are given for {len(fragments)} fragments")
    solvers *= len(fragments) // len(solvers)

    restricted, options = settings.mean_field.method == "rhf", solver_options(settings.solver)
    kinds = {}
    for size, solver in {(len(f), solver) for f, solver in zip(fragments, solvers, strict=True)}:
        norb, nelec = expected_size(size, system.norb, system.nelec)
        memory = solver_class(solver).memory(norb, nelec, restricted, options)
        kinds[size, solver] = ImpurityPlan(size, norb, nelec, solver_name(solver), memory)
    impurities = tuple(kinds[len(f), solver] for f, solver in zip(fragments, solvers, strict=True))

    plan = Plan(calculation, system, solvers, impurities, len(fragments), 0.0)
    n_cells = system.expected_cells(settings.mean_field, fragments) if plan.uses_translations else 1
    constraints = sum(len(f) * (len(f) + 1) // 2 for f in fragments) // n_cells
    fit = 0 if settings.fit.method in ("none", "alm-gradient") else 5 * constraints**2
    low_level = 8.0 * (30 * system.norb**2 / n_cells + fit)
    return replace(plan, n_distinct=len(fragments) // n_cells, low_level_memory=low_level)


def solver_name(solver: Any) -> str:
    return solver if isinstance(solver, str) else getattr(solver, "__name__", type(solver).__name__)

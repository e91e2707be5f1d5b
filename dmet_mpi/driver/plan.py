"""The parts of a calculation and what they will need, worked out before any of it is done."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dmet_mpi.dmet.impurities import Size
from dmet_mpi.embedding.baths.base import Bath
from dmet_mpi.errors import InputError
from dmet_mpi.hamiltonians.base import Hamiltonian
from dmet_mpi.input import build
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.output.text import count, entry, ranges, warning_lines
from dmet_mpi.parallel.machine import Place, memory_share
from dmet_mpi.solvers import SolverChoice, solver_class

GB = 1e9
PYTHON = 0.15 * GB  # the interpreter with its libraries
LISTED = 100  # fragments that --check shows


@dataclass(frozen=True)
class OwnParts:
    """What a Python caller gives in place of the input's choices."""

    solvers: Sequence[SolverChoice] | None = None  # one for each fragment, or one for all
    bath: Bath | None = None
    update: build.UpdateFactory | None = None


@dataclass(frozen=True)
class ImpurityPlan:
    n_fragment: int
    norb: int
    nelec: tuple[int, int]
    solver: str
    memory: float  # on each of its ranks
    useful_ranks: int


@dataclass(frozen=True)
class Plan:
    calculation: Calculation
    hamiltonian: Hamiltonian
    solvers: tuple[SolverChoice, ...]  # for each fragment
    own: OwnParts
    places: Sequence[Place]

    @cached_property
    def bath(self) -> Bath:
        return self.own.bath or build.build_bath(self.calculation.settings)

    @property
    def uses_translations(self) -> bool:
        return self.calculation.settings.fragments.symmetry and len(set(self.solvers)) == 1

    @cached_property
    def n_cells(self) -> int:
        options = build.mean_field_options(self.calculation.settings)
        fragments = self.calculation.fragments
        return self.hamiltonian.expected_cells(options, fragments) if self.uses_translations else 1

    @property
    def n_distinct(self) -> int:
        """An upper limit: a molecule's symmetry is known only after its mean field."""
        return len(self.solvers) // self.n_cells

    @cached_property
    def impurities(self) -> list[ImpurityPlan]:
        whole = self.hamiltonian.norb, self.hamiltonian.nelec
        wanted = list(zip(map(len, self.calculation.fragments), self.solvers, strict=True))
        kinds = {
            (n, s): self._impurity(n, s, self.bath.expected_size(n, *whole)) for n, s in set(wanted)
        }
        return [kinds[each] for each in wanted]

    def _impurity(self, n_fragment: int, solver: SolverChoice, size: Size) -> ImpurityPlan:
        settings = self.calculation.settings
        restricted, options = settings.mean_field.method == "rhf", build.solver_options(settings)
        kind = solver_class(solver)
        useful = kind.useful_ranks(*size, restricted, options)
        options = replace(options, ranks=min(useful, len(self.places) // self.n_distinct) or 1)
        memory = kind.memory(*size, restricted, options)
        return ImpurityPlan(n_fragment, *size, name_of(solver), memory, useful)

    def useful_ranks(self, n_impurities: int) -> int:
        """As far as the solves go. The integrals are shared among any number."""
        return n_impurities * max(each.useful_ranks for each in self.impurities)

    @property
    def available(self) -> float:
        """The bytes that a rank has."""
        active = (
            len(self.places) if self.hamiltonian.is_sliced else self.useful_ranks(self.n_distinct)
        )
        limit = self.calculation.settings.solver.max_memory_gb
        return limit * GB if limit else memory_share(self.places, active)

    @cached_property
    def memory(self) -> float:
        """The bytes that the root needs, and so at most any rank."""
        constraints = sum(len(f) * (len(f) + 1) // 2 for f in self.calculation.fragments)
        second_order = self.calculation.settings.fit.method in ("alm", "cvx", "ls")
        fit = 5 * (constraints // self.n_cells) ** 2 * second_order
        cells = 1 if self.bath.can_grow else self.n_cells  # its orbitals span the whole system
        low_level = 8.0 * (30 * self.hamiltonian.norb**2 / cells + fit)
        return (
            self.hamiltonian.memory(len(self.places))
            + low_level
            + max(i.memory for i in self.impurities)
        )

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What a restart must find unchanged."""
        settings = self.calculation.settings.model_dump(mode="json")
        names = [name_of(solver) for solver in self.solvers]
        settings["solver"]["method"] = names[0] if len(set(names)) == 1 else names
        settings["bath"]["method"] = name_of(self.own.bath or settings["bath"]["method"])
        settings["fit"]["method"] = name_of(self.own.update or settings["fit"]["method"])
        return {
            "input": settings,
            "fingerprint": self.hamiltonian.fingerprint(),
            "fragments": [fragment.tolist() for fragment in self.calculation.fragments],
        }

    def require_memory(self, index: int | None = None, size: Size | None = None) -> None:
        """Refuse what cannot fit into a rank; with the true `size` of one impurity, if given."""
        available = self.available
        at, largest = max(enumerate(self.impurities), key=lambda pair: pair[1].memory)
        memory = self.memory - largest.memory
        if index is not None and size is not None:
            at, largest = index, self._impurity(0, self.solvers[index], size)
        if (memory := memory + largest.memory) <= available:
            return
        cause = f"system: the integrals and the fit of {self.hamiltonian.norb} orbitals need"
        way_out = "a smaller system, its translation symmetry"
        if 2 * largest.memory > memory:
            cause = (
                f"solver.method: fragment {at} gives an impurity of {largest.norb} orbitals "
                f"with {largest.nelec[0]} + {largest.nelec[1]} electrons, for which "
                f"{largest.solver} needs"
            )
            way_out = (
                "a higher bath.threshold, " * self.bath.can_grow
                + "smaller fragments"
                + {
                    "fci": ', solver.method = "ccsd" or "dmrg"',
                    "dmrg": ', solver.method = "ccsd" (or a lower solver.bond_dimension)',
                }.get(largest.solver, "")
            )
        shared = (
            largest.useful_ranks > 1 if 2 * largest.memory > memory else self.hamiltonian.is_sliced
        )
        more = "more nodes" if shared else "fewer ranks a node"
        raise InputError(
            f"{cause} about {memory / GB:,.3g} GB of memory, and a rank has "
            f"{available / GB:.3g} GB. Use {way_out}, or {more}; or set "
            "solver.max_memory_gb if there is more."
        )

    def lines(self) -> list[str]:
        """For the log."""
        whole, settings, alike = self.hamiltonian, self.calculation.settings, defaultdict(list)
        for index, impurity in enumerate(self.impurities):
            alike[impurity].append(index)
        bound = "at least" if self.bath.can_grow else "up to"
        kinds = [
            f"{ranges(indices)}: {count(each.n_fragment, 'orbital')}; impurity of {bound} "
            f"{each.norb} with {each.nelec[0]} + {each.nelec[1]} electrons, {each.solver}"
            for each, indices in alike.items()
        ]
        bath = name_of(self.own.bath or settings.bath.method)
        bath += f", threshold {settings.bath.threshold:g}" * (bath == "mp2")
        fit = name_of(self.own.update or settings.fit.method)
        fit += " (one-shot)" if fit == "none" else f", acceleration {settings.dmet.acceleration}"
        return [
            entry("System", whole.describe()),
            entry(
                "", f"{count(whole.norb, 'orbital')}, {whole.nelec[0]} + {whole.nelec[1]} electrons"
            ),
            entry("Fragments", str(len(self.impurities))),
            *(entry("", kind) for kind in kinds),
            entry("Bath", bath),
            entry("Fit", fit),
            entry(
                "Estimated memory",
                f"{(self.memory + PYTHON) / GB:.2f} GB a rank"
                + ", or more as the baths grow" * self.bath.can_grow,
            ),
        ]

    def check_lines(self) -> list[str]:
        whole, lines = self.hamiltonian, self.lines()
        for index, fragment in enumerate(self.calculation.fragments[:LISTED]):
            atoms = " ".join(whole.site_names[s] for s in np.unique(whole.orbital_sites[fragment]))
            where = f"orbitals {ranges(fragment.tolist())}" + f" on {atoms}" * whole.has_atoms
            lines.append(entry(f"Fragment {index}", where))
        open_to_symmetry = self.calculation.settings.fragments.symmetry and not whole.n_sites
        useful = self.useful_ranks(self.n_distinct)
        ranks = f"{useful}" + ", or fewer if it is symmetric" * open_to_symmetry
        if useful > self.n_distinct:
            ranks += f" ({useful // self.n_distinct} to an impurity)"
        ranks += "; more only share the integrals" * whole.is_sliced
        node = self.places[0]
        per_node = int(max(min(node.core_limit, node.memory // (self.memory + PYTHON)), 1))
        each = count(min(per_node, useful), "rank")
        nodes = f"{-(-useful // per_node)} like this one, with {each} each"
        lines += [entry("Useful ranks", ranks), entry("Useful nodes", nodes)]
        return lines + warning_lines(self.calculation.warnings)


def make_plan(calculation: Calculation, own: OwnParts, places: Sequence[Place]) -> Plan:
    """Raises an `InputError` for what these ranks have no memory for."""
    table, n = calculation.settings.solver, len(calculation.fragments)
    solvers = tuple(
        own.solvers or ([table.method] if isinstance(table.method, str) else table.method)
    )
    if len(solvers) not in (1, n):
        raise InputError(f"solver: {len(solvers)} solvers are given for {n} fragments")
    limit = table.max_memory_gb and table.max_memory_gb * GB
    hamiltonian = build.build_hamiltonian(
        calculation, len(places) * (limit or memory_share(places, len(places)))
    )
    plan = Plan(calculation, hamiltonian, solvers * (n // len(solvers)), own, places)
    plan.require_memory()
    return plan


def name_of(part: Any) -> str:
    """Of a solver, a bath or an update."""
    return part if isinstance(part, str) else getattr(part, "__name__", type(part).__name__)

"""The parts of a calculation and what they will need, worked out before any of it is done."""

import shutil
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dmet_mpi import scratch
from dmet_mpi.common import Array
from dmet_mpi.dmet import parts
from dmet_mpi.dmet.baths.base import Bath
from dmet_mpi.dmet.impurities import Size
from dmet_mpi.dmet.route import Route
from dmet_mpi.dmet.state import State
from dmet_mpi.dmet.store import kept_memory
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.errors import InputError, StorageError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.method import system as build
from dmet_mpi.method.memory import GB, PYTHON, Budget, Needs, gigabytes, tightest
from dmet_mpi.method.own_parts import OwnParts, name_of
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.parallel.machine import Place
from dmet_mpi.report import text
from dmet_mpi.report.text import count, entry, ranges, warning_lines
from dmet_mpi.solvers import SolverChoice, SolverOptions, solver_class
from dmet_mpi.systems.base import Hamiltonian

IN_CORE_SHARE = 0.5  # of the free memory, for four-index integrals while the baths may yet grow
LISTED = 100  # fragments that --check shows


@dataclass(frozen=True)
class ImpurityPlan:
    n_fragment: int
    norb: int
    nelec: tuple[int, int]
    solver: str
    memory: float  # at the peak of its work, on each of its ranks
    kept: float  # between solves
    ranks: int
    useful_ranks: int


@dataclass(frozen=True)
class Plan:
    calculation: Calculation
    hamiltonian: Hamiltonian
    solvers: tuple[SolverChoice, ...]  # for each fragment
    own: OwnParts
    places: Sequence[Place]
    nodes_in_memory: int | None = None  # on which integrals that spill here would not

    @cached_property
    def bath(self) -> Bath:
        return self.own.bath or parts.build_bath(self.calculation.settings)

    @property
    def spins(self) -> SpinSpace:
        return build.spin_space(self.calculation.settings)

    @property
    def solver_options(self) -> SolverOptions:
        return parts.solver_options(self.calculation.settings, self.hamiltonian, self.bath)

    @property
    def uses_translations(self) -> bool:
        return self.calculation.settings.fragments.symmetry and len(set(self.solvers)) == 1

    @cached_property
    def n_cells(self) -> int:
        options = build.mean_field_options(self.calculation.settings)
        fragments = self.calculation.fragments
        return (
            self.hamiltonian.symmetry.expected_cells(options, fragments)
            if self.uses_translations
            else 1
        )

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
        spins, whole = self.spins, self.hamiltonian
        world = len(self.places) if self.n_distinct == 1 else 1
        options = replace(self.solver_options, world=world)
        kind = solver_class(solver)
        useful = kind.useful_ranks(*size, spins.is_restricted, options)
        options = replace(options, ranks=min(useful, len(self.places) // self.n_distinct) or 1)
        nspin = len(spins)
        kept, solve = kept_memory(kind, size, spins, options)
        integrals = (
            whole.two_body.transform_memory(nspin, size[0]) + 16.0 * len(spins.pairs) * size[0] ** 4
        )
        work = max(solve, integrals, self.bath.memory(whole, n_fragment, nspin))
        kept += 8.0 * nspin * whole.norb * size[0]  # its basis
        return ImpurityPlan(n_fragment, *size, name_of(solver), work, kept, options.ranks, useful)

    def route(self, log: Callable[..., None], keep: Callable[[State], None]) -> Route:
        """`keep` takes the states that a route cannot yield, as its ranks are at work."""
        settings = self.calculation.settings
        return parts.impurity_route(settings, self.hamiltonian, self.bath, self.require_memory)

    def opening_lines(self, fragmentation: Fragmentation, state: State) -> list[str]:
        """What the log says between the mean field and the first iteration."""
        distinct, fragments = (
            len(fragmentation.classes(state.density)),
            len(fragmentation.fragments),
        )
        return [
            text.impurities_line(
                distinct, fragments, self.useful_ranks(distinct), len(self.places)
            ),
            *warning_lines(state.mean_field.warnings),
            text.table_head(per_site=self.hamiltonian.n_sites is not None),
        ]

    def iteration_lines(self, records: Sequence[Mapping[str, Any]]) -> list[str]:
        return list(map(text.iteration_line, records))

    def summary_lines(self, record: Mapping[str, Any], self_consistent: bool) -> list[str]:
        return text.summary_lines(record, self_consistent)

    def require_suitable_parts(self) -> None:
        """Refuse what the chosen bath and solvers cannot do."""
        settings = self.calculation.settings
        # With the MP2 bath in the input, the estimate is a default, which a user's bath may lack.
        is_asked = settings.dmet.error_estimate and settings.bath.method != "mp2"
        if is_asked and not self.bath.has_error_estimate:
            needed = "a bath with the method `coarser`" if self.own.bath else 'bath.method = "mp2"'
            raise InputError(f"dmet.error_estimate: needs {needed}")
        if self.solver_options.is_general and (
            unfit := [each for each in set(self.solvers) if not solver_class(each).is_general]
        ):
            raise InputError(
                f"solver: {name_of(unfit[0])} takes neither complex nor generalised impurities; "
                "a subclass of Solver that does says so with `is_general = True`"
            )
        if self.solver_options.is_general and settings.output.files:
            raise InputError("output.files: a FCIDUMP file holds real, collinear impurities only")

    def require_valid(self) -> None:
        """Refuse what these ranks have no memory for."""
        two_body = self.hamiltonian.two_body
        two_body.keep_within(0)
        room = self.budget(self.impurities[: self.n_distinct]).room * len(self.places)
        two_body.keep_within(room * (IN_CORE_SHARE if self.bath.can_grow else 1))
        self.require_memory()

    @property
    def distinct_parts(self) -> list[list[Array]] | None:
        """The sets of local orbitals that are treated alike, for each way of treating one. An
        operation keeps the energy only if it maps each list onto itself. None if no such lists
        can say which operations do."""
        pairs = list(zip(self.calculation.fragments, self.solvers, strict=True))
        return [[f for f, s in pairs if s == solver] for solver in dict.fromkeys(self.solvers)]

    def useful_ranks(self, n_impurities: int) -> int:
        """As far as the solves go. The integrals are shared among any number."""
        return n_impurities * max(each.useful_ranks for each in self.impurities)

    @property
    def open_to_symmetry(self) -> bool:
        return (
            self.calculation.settings.fragments.symmetry
            and not self.hamiltonian.symmetry.is_periodic
        )

    @cached_property
    def memory(self) -> float:
        """The bytes that the root needs, and so at most any rank."""
        return self._needs(self.impurities[: self.n_distinct]).of(0)

    @property
    def scratch_bytes(self) -> float:
        """The most that a rank has in the scratch folder."""
        return self.hamiltonian.two_body.scratch_bytes(len(self.places))

    @property
    def spills(self) -> bool:
        return self.hamiltonian.two_body.spills(len(self.places))

    def budget(self, impurities: Sequence[ImpurityPlan]) -> Budget:
        limit = self.calculation.settings.solver.max_memory_gb
        return tightest(self._needs(impurities), self.places, limit)

    def _needs(self, impurities: Sequence[ImpurityPlan]) -> Needs:
        whole, settings, ranks = self.hamiltonian, self.calculation.settings, len(self.places)
        nspin = len(self.spins)
        # A one-body matrix of all spins.
        matrix = (16.0 if whole.is_complex else 8.0) * nspin * whole.norb**2 / self.n_cells
        blocks = sum(len(f) * (len(f) + 1) // 2 for f in self.calculation.fragments) // self.n_cells
        # The factors count the matrices that an update holds at its peak: for `projected` that is
        # its DIIS history. The block fit has complex ones, and a response matrix over the blocks.
        fit = {"none": 3 * matrix, "projected": 30 * matrix, "alm-gradient": 14 * matrix}.get(
            settings.fit.method, 12 * matrix + 20 * matrix / nspin + 8.0 * 5 * blocks**2
        )
        bases = 8.0 * nspin * whole.norb * sum(each.norb for each in impurities)
        records = whole.norb * (
            400 + 800 * nspin * (settings.fit.method != "none")
        )  # bytes of JSON
        kept, active = [each.kept for each in impurities], sum(each.ranks for each in impurities)
        share = min(sum(kept), sum(kept) / ranks + max(kept)) if active > ranks else max(kept)
        return Needs(
            everyone=PYTHON + whole.library_memory + whole.two_body.memory(ranks) + 4 * matrix,
            root=5 * matrix + 2 * bases + records,
            root_work=max(fit, whole.mean_field_memory(nspin)),
            kept=share,
            work=max(each.memory for each in impurities),
            active=active,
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
            "parameters": self.own.parameters(),
        }

    def current_identity(self) -> dict[str, Any]:
        """The identity to store. It leaves out the attributes that the run itself has changed, such
        as a count of calls."""
        first, now = self.identity["parameters"], self.own.parameters()
        return self.identity | {"parameters": {k: v for k, v in first.items() if now.get(k) == v}}

    def require_memory(self, sizes: Mapping[int, Size] | None = None) -> None:
        """Refuse what cannot fit, with the true `sizes` of the impurities once they are known.
        Before the mean field has shown a molecule's symmetry, only its largest impurity counts."""
        fragments = self.calculation.fragments
        if sizes:
            kinds = {i: (len(fragments[i]), self.solvers[i], size) for i, size in sizes.items()}
            plans = {kind: self._impurity(*kind) for kind in set(kinds.values())}
            impurities = {index: plans[kind] for index, kind in kinds.items()}
        else:
            impurities = dict(enumerate(self.impurities[: self.n_distinct]))
        at, largest = max(impurities.items(), key=lambda pair: pair[1].memory)
        counted = [largest] if self.open_to_symmetry and not sizes else list(impurities.values())
        if (budget := self.budget(counted)).room >= 0:
            return
        needs, program = self._needs(counted), PYTHON + self.hamiltonian.library_memory
        cause = f"system: the integrals and the fit of {self.hamiltonian.norb} orbitals need"
        ways, shared = (
            ["a smaller system", "its translation symmetry"],
            self.hamiltonian.two_body.is_sliced,
        )
        if needs.of(0) < 1.2 * program:
            cause, ways = "solver.max_memory_gb: Python and this calculation need", []
        elif 2 * self.bath.memory(self.hamiltonian, largest.n_fragment, 1) > needs.of(0):
            cause = f"bath.method: a bath among {self.hamiltonian.norb} orbitals needs"
            ways, shared = ["smaller fragments", "a smaller system"], False
        elif 2 * (needs.work + needs.kept) > needs.of(0) - program:
            cause = (
                f"solver.method: fragment {at} gives an impurity of {largest.norb} orbitals "
                f"with {self._electrons(largest.nelec)}, for which "
                f"{largest.solver} needs"
            )
            ways = [f"a higher {self.bath.size_key}"] if self.bath.size_key else []
            ways.append("smaller fragments")
            cheaper = {
                "fci": ('solver.method = "ccsd" or "dmrg"', 'solver.method = "dmrg"'),
                "dmrg": (
                    'solver.method = "ccsd" (or a lower solver.bond_dimension)',
                    "a lower solver.bond_dimension",
                ),
            }
            if largest.solver in cheaper:
                ways.append(cheaper[largest.solver][self.solver_options.is_general])
            shared = largest.useful_ranks > 1 or needs.kept > needs.work
            if needs.kept > needs.work:
                cause = f"fragments: the {len(counted)} impurities, which all stay in memory, need"
        ways += (["more ranks on more nodes"] if shared else []) + (
            ["fewer ranks a node"] if budget.ranks > 1 else []
        )
        more = "raise ulimit" if "ulimit" in budget.holder else "set solver.max_memory_gb"
        advice = f"Use {', or '.join(ways)}; or {more}" if ways else more[0].upper() + more[1:]
        raise InputError(
            f"{cause} about {gigabytes(budget.needed)} of memory, and {budget.holder} "
            f"{gigabytes(budget.available)}. {advice} if there is more."
        )

    def lines(self) -> list[str]:
        """For the log."""
        whole, settings, alike = self.hamiltonian, self.calculation.settings, defaultdict(list)
        for index, impurity in enumerate(self.impurities):
            alike[impurity].append(index)
        noun = "spin orbital" if self.spins.is_generalized else "orbital"
        bound = "at least" if self.bath.can_grow else "up to"
        kinds = [
            f"{ranges(indices)}: {count(each.n_fragment, noun)}; impurity of {bound} "
            f"{each.norb} with {self._electrons(each.nelec)}, {each.solver}"
            for each, indices in alike.items()
        ]
        bath = self.bath.log_label() + ("" if settings.bath.interacting else ", non-interacting")
        fit = name_of(self.own.update or settings.fit.method)
        fit += " over the impurity" if settings.fit.region == "impurity" and fit == "ls" else ""
        fit += " (one-shot)" if fit == "none" else f", acceleration {settings.dmet.acceleration}"
        return [
            entry("System", whole.describe()),
            entry("", f"{count(whole.norb, noun)}, {self._electrons(whole.nelec)}"),
            entry("Fragments", str(len(self.impurities))),
            *(entry("", kind) for kind in kinds),
            entry("Bath", bath),
            entry("Fit", fit),
            entry(
                "Estimated memory",
                f"{self.memory / GB:.2f} GB a rank"
                + (
                    ", or less if it is symmetric"
                    if self.open_to_symmetry and self.n_distinct > 1
                    else ""
                )
                + (", or more as the baths grow" if self.bath.can_grow else ""),
            ),
            *self.scratch_lines(),
        ]

    def scratch_lines(self) -> list[str]:
        """For the log, after the memory."""
        size = f"up to {gigabytes(self.scratch_bytes)} a rank"
        if not self.spills:
            large = self.scratch_bytes >= GB
            return [entry("Scratch space", f"{size}, to build the integrals")] if large else []
        lines = [entry("Scratch space", f"{size}, as the integrals do not fit into memory")]
        if self.nodes_in_memory:
            nodes = count(self.nodes_in_memory, "node")
            lines.append(entry("", f"they would on {nodes} like this one, with one rank each"))
        return lines

    def scratch_warnings(self) -> list[str]:
        """For a check. These are no errors, as the job's nodes may have other disks than this."""
        try:
            base = scratch.base_folder(self.calculation.settings.solver.scratch)
            free = shutil.disk_usage(base).free
        except (StorageError, OSError) as error:
            return [f"a run here could not write its temporary files: {error}"]
        lack = f"{base} has only {gigabytes(free)} free for the scratch space; {scratch.ADVICE}"
        return [lack] if free < self.scratch_bytes else []

    def _electrons(self, nelec: tuple[int, int]) -> str:
        return text.electrons(nelec, self.spins.is_generalized)

    def check_lines(self) -> list[str]:
        whole, lines = self.hamiltonian, self.lines()
        for index, fragment in enumerate(self.calculation.fragments[:LISTED]):
            if whole.n_unit_cells > 1 and index >= self.n_distinct:
                break
            atoms = whole.observables.sites_label(fragment)
            where = f"orbitals {ranges(self.spins.spatial(fragment).tolist())}" + (
                f" on {atoms}" if atoms else ""
            )
            lines.append(entry(f"Fragment {index}", where))
        useful = self.useful_ranks(self.n_distinct)
        ranks = f"{useful}" + (", or fewer if it is symmetric" if self.open_to_symmetry else "")
        if useful > self.n_distinct:
            ranks += f" ({useful // self.n_distinct} to an impurity)"
        ranks += "; more only share the integrals" if whole.two_body.is_sliced else ""
        node = self.places[0]
        per_node = int(max(min(node.core_limit, node.memory // self.memory), 1))
        each = count(min(per_node, useful), "rank")
        nodes = f"{-(-useful // per_node)} like this one, with {each} each"
        lines += [entry("Useful ranks", ranks), entry("Useful nodes", nodes)]
        return lines + warning_lines([*self.calculation.warnings, *self.scratch_warnings()])

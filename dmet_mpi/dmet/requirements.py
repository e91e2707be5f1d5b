"""What self-consistent DMET will need: the sizes of its impurities, their memory and ranks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dmet_mpi.common import Array
from dmet_mpi.dmet import parts
from dmet_mpi.dmet.baths.base import Bath
from dmet_mpi.dmet.impurities import Size
from dmet_mpi.dmet.self_energy import AT_FERMI_LEVEL, OF_SPECTRUM
from dmet_mpi.dmet.store import kept_memory
from dmet_mpi.errors import InputError
from dmet_mpi.method.base import Requirements
from dmet_mpi.method.memory import GB, PYTHON, Needs
from dmet_mpi.method.own_parts import name_of
from dmet_mpi.method.setup import Setup
from dmet_mpi.report import text
from dmet_mpi.report.text import count, entry, ranges
from dmet_mpi.solvers import SolverChoice, SolverOptions, solver_class
from dmet_mpi.systems.lattice.hamiltonian import Lattice

SMALL = 3e8  # bytes that are kept of an impurity whose Green's function takes minutes at most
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


class DmetRequirements(Requirements):
    def __init__(self, setup: Setup) -> None:
        self.setup, self.settings, self.hamiltonian = setup, setup.settings, setup.hamiltonian
        self.bath: Bath = setup.own.bath or parts.build_bath(setup.settings)
        self.solver_options = SolverOptions(
            self.settings.solver.max_iterations,
            self.settings.solver.bond_dimension,
            self.hamiltonian.two_body.is_on_site and not self.bath.can_grow,
            generalized=setup.spins.is_generalized,
            is_complex=self.hamiltonian.is_complex,
            scratch=self.settings.solver.scratch,
        )

    @cached_property
    def impurities(self) -> list[ImpurityPlan]:
        whole = self.hamiltonian.norb, self.hamiltonian.nelec
        wanted = list(
            zip(map(len, self.setup.calculation.fragments), self.setup.solvers, strict=True)
        )
        kinds = {
            (n, s): self._impurity(n, s, self.bath.expected_size(n, *whole)) for n, s in set(wanted)
        }
        return [kinds[each] for each in wanted]

    @cached_property
    def greens_depth(self) -> int:
        """The Lanczos steps of the Green's functions, or 0 if none are due. A topological index is
        not asked for, so it is left out where it would cost much."""
        if self.settings.spectra:
            return OF_SPECTRUM
        whole = self.hamiltonian
        can = all(solver_class(each).has_greens_function() for each in set(self.setup.solvers))
        is_wanted = can and isinstance(whole, Lattice) and whole.model.may_be_topological
        return AT_FERMI_LEVEL * bool(is_wanted and max(x.kept for x in self.impurities) < SMALL)

    def _impurity(self, n_fragment: int, solver: SolverChoice, size: Size) -> ImpurityPlan:
        spins, whole = self.setup.spins, self.hamiltonian
        world = len(self.setup.places) if self.setup.n_distinct == 1 else 1
        options = replace(self.solver_options, world=world)
        kind = solver_class(solver)
        useful = kind.useful_ranks(*size, spins.is_restricted, options)
        options = replace(
            options, ranks=min(useful, len(self.setup.places) // self.setup.n_distinct) or 1
        )
        nspin = len(spins)
        kept, solve = kept_memory(kind, size, spins, options)
        integrals = whole.transform_memory(nspin, size[0]) + 16.0 * len(spins.pairs) * size[0] ** 4
        if self.settings.spectra:  # a rank then holds some blocks of whole vectors
            solve += (
                6
                * size[0]
                * kind.kept_memory(*size, spins.is_restricted, options)[0]
                * options.ranks
            )
        work = max(solve, integrals, self.bath.memory(whole, n_fragment, nspin))
        kept += 8.0 * nspin * whole.norb * size[0]  # its basis
        return ImpurityPlan(n_fragment, *size, name_of(solver), work, kept, options.ranks, useful)

    def require_suitable(self) -> None:
        """Refuse what the chosen bath and solvers cannot do."""
        settings = self.settings
        # With the MP2 bath in the input, the estimate is a default, which a user's bath may lack.
        is_asked = settings.dmet.error_estimate and settings.bath.method != "mp2"
        if is_asked and not self.bath.has_error_estimate:
            needed = (
                "a bath with the method `coarser`" if self.setup.own.bath else 'bath.method = "mp2"'
            )
            raise InputError(f"dmet.error_estimate: needs {needed}")
        if self.solver_options.is_general and (
            unfit := [each for each in set(self.setup.solvers) if not solver_class(each).is_general]
        ):
            raise InputError(
                f"solver: {name_of(unfit[0])} takes neither complex nor generalised impurities; "
                "a subclass of Solver that does says so with `is_general = True`"
            )
        if settings.spectra and (
            unfit := [
                x for x in set(self.setup.solvers) if not solver_class(x).has_greens_function()
            ]
        ):
            raise InputError(
                f"spectra: the solver {name_of(unfit[0])} has no Green's function; use fci or hf"
            )
        if self.solver_options.is_general and settings.output.files:
            raise InputError("output.files: a FCIDUMP file holds real, collinear impurities only")

    def arrange_integrals(self) -> None:
        two_body, setup = self.hamiltonian.two_body, self.setup
        two_body.keep_within(0)
        room = setup.budget(self._needs(self.impurities[: setup.n_distinct])).room * len(
            setup.places
        )
        two_body.keep_within(room * (IN_CORE_SHARE if self.bath.can_grow else 1))

    @cached_property
    def distinct_parts(self) -> list[list[Array]] | None:  # type: ignore[override]
        pairs = list(zip(self.setup.calculation.fragments, self.setup.solvers, strict=True))
        return [
            [f for f, s in pairs if s == solver] for solver in dict.fromkeys(self.setup.solvers)
        ]

    def useful_ranks(self, n_impurities: int) -> int:
        """As far as the solves go. The integrals are shared among any number."""
        return n_impurities * max(each.useful_ranks for each in self.impurities)

    @property
    def open_to_symmetry(self) -> bool:
        return self.settings.fragments.symmetry and not self.hamiltonian.symmetry.is_periodic

    @cached_property
    def memory(self) -> float:  # type: ignore[override]
        return self._needs(self.impurities[: self.setup.n_distinct]).of(0)

    def _needs(self, impurities: Sequence[ImpurityPlan]) -> Needs:
        whole, settings, ranks = self.hamiltonian, self.settings, len(self.setup.places)
        nspin = len(self.setup.spins)
        # A one-body matrix of all spins.
        matrix = (16.0 if whole.is_complex else 8.0) * nspin * whole.norb**2 / self.setup.n_cells
        blocks = (
            sum(len(f) * (len(f) + 1) // 2 for f in self.setup.calculation.fragments)
            // self.setup.n_cells
        )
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

    def require_room(self, sizes: Mapping[int, Size] | None = None) -> None:
        """Refuse what cannot fit, with the true `sizes` of the impurities once they are known.
        Before the mean field has shown a molecule's symmetry, only its largest impurity counts."""
        fragments = self.setup.calculation.fragments
        if sizes:
            kinds = {
                i: (len(fragments[i]), self.setup.solvers[i], size) for i, size in sizes.items()
            }
            plans = {kind: self._impurity(*kind) for kind in set(kinds.values())}
            impurities = {index: plans[kind] for index, kind in kinds.items()}
        else:
            impurities = dict(enumerate(self.impurities[: self.setup.n_distinct]))
        at, largest = max(impurities.items(), key=lambda pair: pair[1].memory)
        counted = [largest] if self.open_to_symmetry and not sizes else list(impurities.values())
        if (budget := self.setup.budget(self._needs(counted))).room >= 0:
            return
        needs, program = self._needs(counted), PYTHON + self.hamiltonian.library_memory
        cause = f"system: the integrals and the fit of {self.hamiltonian.norb} orbitals need"
        ways = ["a smaller system", "its translation symmetry"]
        shared = self.hamiltonian.two_body.is_sliced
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
        raise InputError(f"{cause} {budget}. {advice} if there is more.")

    def lines(self) -> list[str]:
        settings, alike = self.settings, defaultdict(list)
        for index, impurity in enumerate(self.impurities):
            alike[impurity].append(index)
        noun = "spin orbital" if self.setup.spins.is_generalized else "orbital"
        bound = "at least" if self.bath.can_grow else "up to"
        kinds = [
            f"{ranges(indices)}: {count(each.n_fragment, noun)}; impurity of {bound} "
            f"{each.norb} with {self._electrons(each.nelec)}, {each.solver}"
            for each, indices in alike.items()
        ]
        bath = self.bath.log_label() + ("" if settings.bath.interacting else ", non-interacting")
        fit = name_of(self.setup.own.update or settings.fit.method)
        fit += " over the impurity" if settings.fit.region == "impurity" and fit == "ls" else ""
        fit += " (one-shot)" if fit == "none" else f", acceleration {settings.dmet.acceleration}"
        return [
            entry("Fragments", str(len(self.impurities))),
            *(entry("", kind) for kind in kinds),
            entry("Bath", bath),
            entry("Fit", fit),
            entry(
                "Estimated memory",
                f"{self.memory / GB:.2f} GB a rank"
                + (
                    ", or less if it is symmetric"
                    if self.open_to_symmetry and self.setup.n_distinct > 1
                    else ""
                )
                + (", or more as the baths grow" if self.bath.can_grow else ""),
            ),
        ]

    def _electrons(self, nelec: tuple[int, int]) -> str:
        return text.electrons(nelec, self.setup.spins.is_generalized)

    def check_lines(self) -> list[str]:
        whole, lines = self.hamiltonian, []
        for index, fragment in enumerate(self.setup.calculation.fragments[:LISTED]):
            if whole.n_unit_cells > 1 and index >= self.setup.n_distinct:
                break
            atoms = whole.observables.sites_label(fragment)
            where = f"orbitals {ranges(self.setup.spins.spatial(fragment).tolist())}" + (
                f" on {atoms}" if atoms else ""
            )
            lines.append(entry(f"Fragment {index}", where))
        useful = self.useful_ranks(self.setup.n_distinct)
        ranks = f"{useful}" + (", or fewer if it is symmetric" if self.open_to_symmetry else "")
        if useful > self.setup.n_distinct:
            ranks += f" ({useful // self.setup.n_distinct} to an impurity)"
        ranks += "; more only share the integrals" if whole.two_body.is_sliced else ""
        node = self.setup.places[0]
        per_node = int(max(min(node.core_limit, node.memory // self.memory), 1))
        each = count(min(per_node, useful), "rank")
        nodes = f"{-(-useful // per_node)} like this one, with {each} each"
        return [*lines, entry("Useful ranks", ranks), entry("Useful nodes", nodes)]

"""An active region as a term: its solver's energy in one more cluster, less the environment's."""

import weakref
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmet_mpi.active.cluster import region_cluster
from dmet_mpi.active.dynamic import with_dynamic_correlation
from dmet_mpi.active.estimate import estimated_counts
from dmet_mpi.active.region import Region, matched_orbitals, orbital_names
from dmet_mpi.active.solve import LADDER, ladder_options, region_impurity, solve_region
from dmet_mpi.active.state import Cuts, RegionCluster, RegionSolution
from dmet_mpi.active.summary import with_region
from dmet_mpi.common import Array
from dmet_mpi.embedding.electronic_state import ElectronicState
from dmet_mpi.embedding.impurity import cluster_constant
from dmet_mpi.errors import InputError
from dmet_mpi.input.settings.theory import EXACT_SOLVERS
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.pair_densities import Source
from dmet_mpi.local_cc.pairs import Pairs
from dmet_mpi.local_cc.reference import Reference
from dmet_mpi.local_cc.requirements import LocalRequirements
from dmet_mpi.local_cc.tasks import REGION, ClusterStore
from dmet_mpi.local_cc.term import EnergyTerm
from dmet_mpi.local_cc.whole import require_room_for_whole
from dmet_mpi.method.base import ClusterHamiltonian
from dmet_mpi.method.own_parts import name_of
from dmet_mpi.method.result import Record
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.jobs import Job, run_jobs
from dmet_mpi.report.log import Log
from dmet_mpi.report.text import count, entry
from dmet_mpi.solvers.states import states_memory
from dmet_mpi.spelling import listed


class ActiveTerm(EnergyTerm[RegionCluster]):
    name, state_type, guide_type = "active", RegionCluster, Cuts

    def __init__(self, needs: LocalRequirements) -> None:
        table, bath, whole = needs.settings.active, needs.settings.bath, needs.hamiltonian
        assert table is not None
        self.needs = weakref.proxy(needs)  # it holds this term, and a cycle would keep integrals
        self.setup, self.table, self.hamiltonian = needs.setup, table, whole
        self._require_suitable()
        self.names = orbital_names(whole, table.empty_shells)
        self.matches = matched_orbitals(whole, self.names, table.atoms or (), table.orbitals or ())
        named = np.unique([k for each in self.matches.values() for k in each]).astype(int)
        local, empty = named[named < whole.norb], named[named >= whole.norb]
        self.region = Region(
            orbitals=local,
            solver=None if self.setup.own.solvers else table.solver,
            spin=table.spin,
            roots=table.roots,
            least_weight=table.least_weight,
            threshold=bath.threshold if bath.method == "mp2" else None,
            fades=table.fade,
            empty=tuple(self.names[k][::2] for k in empty),
            has_dynamic=self._wants_dynamic and not self._obstacle,
        )
        self.ladder = ladder_options(self.region, needs.options)
        grows = self.region.threshold and len(local)
        self.sources = {REGION: Source(local, is_smooth=table.fade)} if grows else {}
        self.estimate = estimated_counts(self.region, whole)[: len(self.setup.spins)]
        self.distinct_parts = self._distinct_parts()

    @property
    def _has_other_states(self) -> bool:
        return self.table.roots > 1 or self.table.spin not in (None, np.ptp(self.hamiltonian.nelec))

    @property
    def _wants_dynamic(self) -> bool:
        return bool(self.table.nevpt2 and self._has_other_states and self.table.environment != "hf")

    @property
    def _obstacle(self) -> str:
        """What NEVPT2 cannot take, if anything."""
        if self.hamiltonian.symmetry.is_periodic:
            return "a crystal"
        return "UHF" if self.setup.settings.mean_field.method == "uhf" else ""

    def _require_suitable(self) -> None:
        own, table, nelec = self.setup.own, self.table, self.hamiltonian.nelec
        if own.bath or own.update:
            raise InputError("active: has its own bath and update; give neither with it")
        if own.solvers and (len(own.solvers) > 1 or isinstance(own.solvers[0], str)):
            raise InputError("solver: with [active], give one function, or set active.solver")
        if own.solvers and (table.spin is not None or table.roots > 1):
            raise InputError("active.spin and active.roots: are for FCI and DMRG, not your solver")
        if table.spin is not None and self.setup.settings.mean_field.method == "uhf":
            raise InputError(
                "active.spin: a total spin needs the same orbitals for both spins; use "
                'mean_field.method = "rhf" or "rohf", or set system.spin instead'
            )
        if table.spin is not None and (table.spin - sum(nelec)) % 2:
            raise InputError(
                f"active.spin: is 2S, so it must be {'odd' if sum(nelec) % 2 else 'even'} like the "
                "number of electrons"
            )

    def _distinct_parts(self) -> list[list[Array]] | None:
        """A whole empty shell moves as its atom does, but no list can stand for a part of one."""
        atoms, sites = defaultdict[str, list[int]](list), self.hamiltonian.orbital_sites
        for (atom, shell), size in Counter((k, x[:2]) for k, x in self.region.empty).items():
            if size < 2 * "spd".index(shell[1]) + 1:
                return None
            atoms[shell].append(atom)
        on_atoms = [[np.flatnonzero(np.isin(sites, each))] for each in atoms.values()]
        return [[self.region.orbitals], *on_atoms]

    def require_room(self) -> None:
        if self.region.has_dynamic:  # PySCF has the factors in double precision, and (ia|jb) twice
            size, naux = self.needs.whole, self.hamiltonian.correlation_two_body.n_auxiliary
            work = 12.0 * naux * self.hamiltonian.norb**2 + 24 * (size.occupied * size.virtual) ** 2
            require_room_for_whole(self.needs, "active.nevpt2", root_work=work)
        if self.estimate.any(axis=0).all():
            self._require_room(self.estimate, "; the true cluster may be larger still")

    def _require_room(self, counts: Array, remark: str = "") -> None:
        region, norb = self.region, int(counts.sum(axis=1).max())
        naux = self.hamiltonian.two_body.n_auxiliary
        is_bare = self.ladder.theory == "hf"
        work = 8.0 * naux * norb**2 if is_bare else Size.of(counts).memory(self.ladder, naux)
        if region.solver in EXACT_SOLVERS:
            nelec = region.electrons((int(counts[0, 0]), int(counts[-1, 0])))
            bond = self.needs.solver_options.bond_dimension
            work = max(work, states_memory(region.solver, norb, nelec, region.roots, bond))
        if (budget := self.needs.budget_for(work)).room < 0:
            ways = ["fewer atoms or orbitals", "active.least_weight = 0.05 for a smaller bath"]
            ways += ["a higher bath.threshold"] if region.threshold else []
            ways += ['active.solver = "dmrg" or "ccsd"'] if region.solver == "fci" else []
            raise InputError(
                f"active: its cluster of {norb} orbitals needs {budget}{remark}. Use "
                f"{', or '.join(ways)}."
            )

    def lines(self) -> list[str]:
        region = self.region
        solver = region.solver.upper() if region.solver else name_of(self.setup.solvers[0])
        bath = "their bath" + (f", grown to {region.threshold:g}" if region.threshold else "")
        size = count(len(region.orbitals) + len(region.empty), "orbital")
        lines = [entry("Active region", f"{solver} on {size} and {bath}")]
        for label, orbitals in self.matches.items():
            matched = [" ".join(map(str, self.names.get(k, ["no IAO"]))) for k in orbitals]
            lines.append(entry("", f"{label}: {listed(matched) or 'nothing, on ghost atoms'}"))
        return lines

    def check_lines(self) -> list[str]:
        size = count(self.estimate.sum(axis=1).max(), "orbital")
        return [entry("Active cluster", f"about {size}, or more")]

    def first_state(self, reference: Reference, pairs: Pairs, guide: Cuts | None) -> RegionCluster:
        vectors = self.region.vectors(self.hamiltonian, reference.fragmentation.mean_field)
        natural = pairs.choices[REGION].natural if self.sources else None
        is_rohf = reference.options.is_rohf
        return region_cluster(self.region, vectors, reference.canonical, natural, is_rohf, guide)

    def solved(self, reference: Reference, state: RegionCluster, log: Log) -> RegionCluster:
        if state.solution:
            return state
        counts, norb = state.counts[0], state.orbitals.shape[-1]
        electrons = f"{counts[0, 0]} + {counts[-1, 0]} electrons"
        log(entry("Active cluster", f"{electrons} in {count(norb, 'orbital')}"))
        self._require_room(counts)
        if not counts.any(axis=0).all():  # nothing can be excited, as where its atoms are ghosts
            if norb and self._has_other_states:
                raise InputError(
                    "active: the cluster's orbitals are all full or all empty, so it has no other "
                    "state for active.roots or active.spin; enlarge the region, or set "
                    "bath.threshold"
                )
            rdm1 = (np.arange(norb) < counts[:, :1])[:, None] * np.eye(norb)
            return replace(state, solution=RegionSolution(np.zeros(1), 0.0, rdm1))
        size, is_shared = Size.of(counts), self.region.solver in LADDER and self.ladder.has_clusters
        is_served = self.hamiltonian.two_body.is_sliced
        job = Job(
            task(solve_region, state, self.region, reference.options),
            size.seconds(self.ladder) if is_shared else np.inf,
            size.useful_ranks(self.ladder) if is_shared else 1,
            task(ClusterStore.prepare, REGION, state) if is_served else None,
        )
        solution = run_jobs(reference.crew, {REGION: job})[REGION]
        assert solution is not None
        if self.region.has_dynamic and (norb < self.hamiltonian.norb or state.is_faded):
            solution = with_dynamic_correlation(reference, state, self.region, solution)
        elif self._wants_dynamic and self._obstacle:
            warning = (
                f"there is no NEVPT2 for {self._obstacle}, so its excitations lack the dynamic "
                "correlation outside the cluster, and may be too high by 1 eV or more"
            )
            solution = replace(solution, warnings=(*solution.warnings, warning))
        return replace(state, solution=solution)

    def added_to(self, summary: Record, state: RegionCluster) -> Record:
        return with_region(summary, state, self.region, self.names, self.ladder.theory)

    def shown_in(
        self, whole: ElectronicState, state: RegionCluster, clusters: object
    ) -> ElectronicState:
        orbitals = whole.clusters | {self.name: state.orbitals}
        return replace(whole, clusters=orbitals, natural=state.natural_orbitals())

    def sizes(self, state: RegionCluster) -> dict[int, int]:
        return {REGION: state.orbitals.shape[-1]}

    def handed_on(self, state: RegionCluster) -> Cuts | None:
        return state.cuts

    def hamiltonians(
        self, reference: Reference, state: RegionCluster
    ) -> Iterator[ClusterHamiltonian]:
        if state.orbitals.size:
            low_level, progress = reference.low_level, reference.crew.executor.progress
            embedded = state.loaded(low_level, progress).embedded(low_level)
            impurity = region_impurity(embedded, self.region, reference.options.is_rohf)
            yield self.name, impurity, cluster_constant(low_level, embedded, impurity.h1)

"""One pass from the mean field to the energy: pairs -> clusters -> their solves -> the limit."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dmet_mpi.checkpoint.container import Reader
from dmet_mpi.checkpoint.records import build, plain
from dmet_mpi.checkpoint.stored_settings import settings_of
from dmet_mpi.embedding.electronic_state import ElectronicState, OneParticle, cluster_name
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.held import share_low_level
from dmet_mpi.embedding.impurity import cluster_constant
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.input.calculation import Rungs
from dmet_mpi.local_cc import pairs
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.doubts import amplitude_warnings, reference_warnings
from dmet_mpi.local_cc.loading import Loaded
from dmet_mpi.local_cc.reference import Reference
from dmet_mpi.local_cc.requirements import LocalRequirements
from dmet_mpi.local_cc.selection import Selection, cluster_seconds, fragment_sources
from dmet_mpi.local_cc.solve import ClusterSolution
from dmet_mpi.local_cc.state import Guide, LocalCluster, LocalState, Pass, Sizes
from dmet_mpi.local_cc.summary import beyond_mean_field, summarize
from dmet_mpi.local_cc.tasks import ClusterStore, begin_correlation, unite_integrals
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method.base import ClusterHamiltonian, Method, Neighbour, Ranks
from dmet_mpi.method.result import Record, work_done
from dmet_mpi.parallel.crew import Crew
from dmet_mpi.parallel.executor import Task, task
from dmet_mpi.parallel.jobs import Job, run_jobs
from dmet_mpi.parallel.ledger import Stopwatch
from dmet_mpi.report.text import duration, entry
from dmet_mpi.report.theory_text import theory_summary_lines


class LocalCc(Method[LocalState]):
    held, save_interval = ClusterStore, 0.0
    ranks_hold_state = uses_mean_field_integrals = False

    def __init__(self, needs: LocalRequirements, ranks: Ranks, mean_field: MeanField) -> None:
        setup = needs.setup
        self.needs = needs
        self.options = needs.options
        self.terms = needs.terms
        self.log = ranks.log
        self.rungs: Rungs = {}
        cut = setup.calculation.fragments, setup.solvers, setup.settings.fragments.symmetry
        self.fragmentation = Fragmentation(
            setup.hamiltonian,
            mean_field,
            *cut,
            fills=False,
            is_rough=bool(needs.mean_field_tolerance or needs.is_streamed),
        )
        self.crew = Crew(ranks.executor, ranks.places)
        self.reference = Reference(self.fragmentation, self.options, self.crew)

    def states(self, state: LocalState, keep: Callable[[LocalState], None]) -> Iterator[LocalState]:
        if self.status(state) == "converged":
            return
        watch = Stopwatch(self.crew.executor.ledger)
        share_low_level(self.crew, self.reference.low_level, is_first=True)
        self._begin(state)
        state = replace(state, iterations=()) if self._is_chosen(state) else self._chosen(state)
        self.crew.times.clear()
        yield state
        loaded = self._loaded(state)
        watch.lap("embedding")
        for term in self.terms:
            solved = term.solved(self.reference, state.terms[term.name], self.log)
            if solved is not state.terms[term.name]:
                yield (state := replace(state, terms=state.terms | {term.name: solved}))
        state = self._solved(state, loaded, keep)
        watch.lap("impurities")
        yield replace(state, iterations=(self._summed(state, watch),))

    def tightened(self, state: LocalState, rungs: Rungs, neighbour: Neighbour | None) -> LocalState:
        self.rungs = rungs
        if not self._is_too_loose(state):
            return state
        return replace(state, iterations=(), guide=neighbour.handed_on if neighbour else None)

    def _is_too_loose(self, state: LocalState) -> bool:
        clusters = state.clusters.values()
        return any(self.rungs.get(k, 0) > each.rung for each in clusters for k in each.members)

    def _is_chosen(self, state: LocalState) -> bool:
        return bool(state.clusters) and not self._is_too_loose(state)

    def _chosen(self, state: LocalState) -> LocalState:
        """With the clusters, and with the first state of each term. Those that the state has are
        kept, unless they are too loose."""
        reference, fragmentation, options = self.reference, self.fragmentation, self.options
        new_terms = [term for term in self.terms if term.name not in state.terms]
        sources = {index: x for term in new_terms for index, x in term.sources.items()}
        if options.has_natural_orbitals or self.needs.has_domains and options.theory == "mp2":
            reached = {int(k): x.rung for x in state.clusters.values() for k in x.members}
            rungs = reached | {k: max(n, reached.get(k, 0)) for k, n in self.rungs.items()}
            sources |= fragment_sources(fragmentation, options, state.guide, rungs)
        model: pairs.PairModel = pairs.no_pairs
        if sources or options.theory == "mp2":
            model = pairs.domain_pairs if self.needs.has_domains else pairs.whole_pairs
        found, guides = model(reference, sources), state.guide.terms if state.guide else {}
        selection = Selection(fragmentation, reference.canonical, options, sources, found)
        clusters = selection.clusters(state.guide)
        clusters = {i: x.as_known(state.clusters.get(i)) for i, x in clusters.items()}
        if state.clusters:  # a refusal must not cost the looser ones
            self.needs.require_room([Size.of(x.counts[-1]) for x in clusters.values()])
        terms = {x.name: x.first_state(reference, found, guides.get(x.name)) for x in new_terms}
        return LocalState(state.mean_field, None, clusters, state.terms | terms)

    def _begin(self, state: LocalState) -> None:
        """Clusters keep their domains, whatever a new run would choose."""
        self.crew.call_world(task(begin_correlation, self.needs.is_streamed or state.has_domains))

    def _unsolved(self, state: LocalState) -> dict[int, LocalCluster]:
        """A cluster keeps its solution, so a restart solves only those that need it."""
        return {
            index: each
            for index, each in state.clusters.items()
            if each.orbitals.size
            and not (each.solution and each.solution.meets(self.options.at(each.rung)))
        }

    def _loaded(self, state: LocalState) -> Loaded | None:
        """Streamed integrals serve all clusters at once, and any others each in its turn."""
        if clusters := self._unsolved(state):
            self.needs.require_room([Size.of(each.counts[-1]) for each in clusters.values()])
        is_streamed = self.fragmentation.hamiltonian.two_body.is_streamed
        return Loaded(self.crew, clusters, self.options) if is_streamed else None

    def _solved(
        self, state: LocalState, loaded: Loaded | None, keep: Callable[[LocalState], None]
    ) -> LocalState:
        clusters, options, crew = dict(state.clusters), self.options, self.crew
        costs = {index: cluster_seconds(x, options) for index, x in self._unsolved(state).items()}
        order = sorted(costs, key=lambda index: -costs[index])
        waiting = {index: Size.of(clusters[index].counts[-1]) for index in order}
        if not waiting:
            return state
        if not loaded:
            crew.call_world(task(unite_integrals))
        two_body, began = self.fragmentation.hamiltonian.two_body, time.monotonic()
        is_served = two_body.is_sliced and not (loaded or two_body.is_united)

        def solve(index: int, source: Loaded | None = None) -> Task[ClusterStore, ClusterSolution]:
            each = clusters[index]
            own = source.take(index) if source else None
            return task(ClusterStore.solve, index, each, options.at(each.rung), own)

        def report() -> None:
            left, size = sum(costs[index] for index in waiting), next(iter(waiting.values()))
            done = sum(cost for index, cost in costs.items() if index not in waiting)
            pace = (time.monotonic() - began) / done if done else 1 / crew.executor.size
            where = f"{len(clusters) - len(waiting)} of {len(clusters)} done"
            largest = f"next up to {size.occupied:.0f} + {size.virtual:.0f} orbitals"
            self.log(entry("Clusters", f"{where}; {largest}; about {duration(pace * left)} left"))

        def finished(index: int, solution: ClusterSolution) -> None:
            clusters[index] = replace(clusters[index], solution=solution)
            del waiting[index]
            if waiting:
                keep(replace(state, clusters=dict(clusters)))
                report()

        jobs = {
            index: Job(
                solve(index),
                costs[index],
                size.useful_ranks(options),
                task(ClusterStore.prepare, index, clusters[index]) if is_served else None,
                partial(solve, index, loaded),
            )
            for index, size in waiting.items()
        }
        report()
        run_jobs(crew, jobs, finished)
        return replace(state, clusters=clusters)

    def _summed(self, state: LocalState, watch: Stopwatch) -> Pass:
        fragmentation, mean_field, removed = self.fragmentation, state.mean_field, 0.0
        if state.has_domains:
            veff = mean_field.fock - mean_field.hcore
            removed = mean_field.energy_by_column(mean_field.density, veff).sum()
            removed += fragmentation.constant - mean_field.energy
        cells = fragmentation.hamiltonian.n_unit_cells
        sites = fragmentation.hamiltonian.orbital_sites
        atoms = [np.unique(sites[each]) for each in fragmentation.fragments]
        summary = summarize(state.clusters, self.options, atoms, cells, removed)
        summary["warnings"] = reference_warnings(fragmentation, self.reference.canonical)
        summary["warnings"] += amplitude_warnings(fragmentation, state.clusters.values())
        sizes = {index: each.orbitals.shape[-1] for index, each in state.clusters.items()}
        for term in self.terms:
            summary = term.added_to(summary, state.terms[term.name])
            sizes |= term.sizes(state.terms[term.name])
        energy = mean_field.energy + beyond_mean_field(summary)
        return Pass(
            energy=energy,
            energies={"active" if "active" in state.terms else self.options.theory: energy},
            error_estimate=summary.pop("error_estimate"),
            solver_tolerance=self.options.tolerance,
            gap=self.reference.gap,
            warnings=summary.pop("warnings"),
            correlation=summary,
            **work_done(watch.laps, self.crew.times, sizes, self.crew.executor.size),
        )

    def first_state(self, neighbour: Neighbour | None) -> tuple[LocalState, bool]:
        guide = replace(neighbour.handed_on, is_fixed=neighbour.is_displaced) if neighbour else None
        return LocalState(self.fragmentation.mean_field, guide), bool(guide)

    def restored(self, stored: dict[str, Any], reader: Reader) -> LocalState:
        """The weights of the weak pairs may have changed since, and a term that needs no pairs may
        have been added or removed."""
        state = replace(build(LocalState, stored), mean_field=self.fragmentation.mean_field)
        terms = {}
        for term in self.terms:
            if state.guide and term.name in state.guide.terms:
                state.guide.terms[term.name] = build(term.guide_type, state.guide.terms[term.name])
            if own := build(term.state_type, state.terms.get(term.name)) or term.initial:
                terms[term.name] = own
        weights = settings_of(reader)["dmet"]["weak_weights"]
        is_same = terms.keys() == state.terms.keys() and weights == self.options.weak_weights
        is_same = is_same and all(
            x.is_current(terms[x.name]) for x in self.terms if x.name in terms
        )
        return replace(state, terms=terms, iterations=state.iterations if is_same else ())

    def handed_on(self, state: LocalState) -> Guide:
        sizes = {
            i: Sizes(x.counts, x.members, x.is_merged, x.rung, x.domain)
            for i, x in state.clusters.items()
        }
        terms = {term.name: term.handed_on(state.terms[term.name]) for term in self.terms}
        return Guide(self.options.threshold, sizes, terms)

    def status(self, state: LocalState) -> str:
        is_done = any(each.solver_tolerance <= self.options.tolerance for each in state.iterations)
        return "converged" if is_done else "running"

    def record(self, state: LocalState, status: str) -> Record:
        if not state.iterations:
            return {}
        last = plain(state.iterations[-1])
        keys = {name: last[name] for name in ("energy", "energies", "error_estimate", "warnings")}
        no_fit: Record = {"verdict": "none", "mismatch": 0.0, "energy_per_site": None}
        iteration = {"iteration": 1, **no_fit, "fits": [], "occupations": []}
        holes: Record = {"holes": [[] for _ in state.mean_field.density]}
        return keys | no_fit | holes | last.pop("correlation") | {"iterations": [iteration | last]}

    def electronic_state(self, state: LocalState) -> ElectronicState:
        mean_field = state.mean_field
        whole = ElectronicState(
            self.fragmentation,
            mean_field.density,
            mean_field.fock,
            np.zeros_like(mean_field.fock),
            {cluster_name(index): each.orbitals for index, each in state.clusters.items()},
            is_final=self.status(state) == "converged",
            gap=state.iterations[-1].gap if state.iterations else None,
            one_particle=OneParticle("mean field", mean_field.density),
        )
        for term in self.terms if whole.is_final else ():
            whole = term.shown_in(whole, state.terms[term.name], state.clusters)
        return whole

    def low_level(self, state: LocalState) -> LowLevel:
        return self.reference.low_level

    def hamiltonians(self, state: LocalState, low_level: LowLevel) -> Iterator[ClusterHamiltonian]:
        self._begin(state)
        for index, cluster in state.clusters.items():
            if cluster.orbitals.size:
                embedded = cluster.loaded(low_level, self.crew.executor.progress).embedded(
                    low_level
                )
                impurity = embedded.impurity_by_itself(embedded.h1, is_spin_free=False)
                yield (
                    cluster_name(index),
                    impurity,
                    cluster_constant(low_level, embedded, impurity.h1),
                )
        for term in self.terms:
            yield from term.hamiltonians(self.reference, state.terms[term.name])

    def summary_lines(self, record: Record) -> list[str]:
        return theory_summary_lines(record)

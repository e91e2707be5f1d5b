"""The route of `dmet.theory`: one pass over clusters of natural orbitals, for the energy alone."""

import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dmet_mpi.active.region import ACTIVE
from dmet_mpi.common import Array, Saved
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.dmet.partition import HighLevel
from dmet_mpi.dmet.pool import ImpurityPool
from dmet_mpi.dmet.route import Clusters, Correlated, Route, Stopwatch
from dmet_mpi.dmet.state import Iteration, State
from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.impurity import Embedded
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.local_cc import tasks
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.domains import DomainMp2, Domains, domain_shares
from dmet_mpi.local_cc.doubts import amplitude_warnings, reference_warnings
from dmet_mpi.local_cc.natural_orbitals import NaturalOrbitals
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import Canonical, PairDensities, WholeMp2
from dmet_mpi.local_cc.selection import Selection, cluster_seconds
from dmet_mpi.local_cc.summary import summarize, total_correlation
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.worker import Worker

STATIONARY = 1e-3  # the largest f_ia that is taken for zero; its effect is then under 0.01 %


@dataclass(frozen=True)
class Progression:
    """Where the solves stand, for the log."""

    done: int
    total: int
    largest: Size
    seconds_left: float


@dataclass(frozen=True)
class TheoryRoute(Route):
    options: TheoryOptions
    domains: Domains | None
    require_memory: Callable[[list[Size]], None]  # raises if these clusters do not fit
    report: Callable[[Progression], None]
    keep: Callable[[State], None]  # is given the state after each cluster
    has_rdms = False
    saves_every_step = True

    @property
    def energy(self) -> str:  # type: ignore[override]
        return self.options.theory

    def clusters(self, fragmentation: Fragmentation, pool: ImpurityPool, slack: float) -> Clusters:
        return NaturalClusters(fragmentation, pool, self)

    def continuation(self, state: State) -> dict[int, EmbeddingBasis]:
        """The clusters' sizes, without their orbitals and energies."""
        names = ("counts", "members", "is_merged")
        asked = {"threshold": np.array(self.options.threshold)}
        return {
            index: EmbeddingBasis(
                each.orbitals[..., :0], {name: each.saved[name] for name in names} | asked
            )
            for index, each in _of_fragments(state).items()
        }

    def hamiltonians(
        self, fragmentation: Fragmentation, pool: ImpurityPool, state: State, low_level: LowLevel
    ) -> Iterator[tuple[int, Embedded, Array]]:
        pool.call_world(task(Worker.begin_correlation, has_domains(state)))
        for index, cluster in state.bases.items():
            if cluster.orbitals.size:
                loaded = tasks.loaded_cluster(low_level, cluster, pool.executor.progress)
                yield index, (embedded := loaded.embedded(low_level)), embedded.h1


class NaturalClusters(Clusters):
    """A cluster's energies are saved with its basis, so a restart solves only those without."""

    def __init__(
        self, fragmentation: Fragmentation, pool: ImpurityPool, route: TheoryRoute
    ) -> None:
        self.fragmentation, self.pool, self.route = fragmentation, pool, route
        self.options, self.tolerance = route.options, route.options.tolerance

    @cached_property
    def low_level(self) -> LowLevel:
        hamiltonian, mean_field = self.fragmentation.hamiltonian, self.fragmentation.mean_field
        return LowLevel(hamiltonian, mean_field, 1, mean_field.density, mean_field.fock)

    @cached_property
    def canonical(self) -> Canonical:
        low_level = self.low_level
        everything = np.array([np.eye(low_level.hamiltonian.norb)] * len(low_level.spins))
        whole = Cluster.of(low_level, everything, np.zeros(0, dtype=int))
        commutator = whole.fock @ whole.density - whole.density @ whole.fock
        commutator = commutator.sum(axis=0) if self.options.is_rohf else commutator
        smearing = whole.density @ whole.density - whole.density
        if max(np.abs(commutator).max(), np.abs(smearing).max()) > STATIONARY:
            raise MeanFieldError(
                "dmet.theory and [active] need a converged determinant, and this mean field is "
                "smeared or unconverged. For a metal, choose the fragments and the solver instead."
            )
        return Canonical(whole.occupied, whole.virtual)

    def embed(self, state: State) -> dict[int, EmbeddingBasis]:
        fragmentation, options = self.fragmentation, self.options
        known = _of_fragments(state)
        is_chosen = any("fragment" in each.saved for each in known.values())
        in_domains = has_domains(state) if is_chosen else bool(self.route.domains)
        self.pool.call_world(task(Worker.begin_correlation, in_domains))
        if is_chosen:
            return known
        if not options.has_clusters:
            nothing = [np.zeros((len(each.mo_energy),) * 2) for each in self.canonical.occupied]
            energies = self._mp2({})[0] if options.theory == "mp2" else nothing
            return Selection(fragmentation, self.canonical, options, energies).mp2_alone()
        if options.is_exact:
            return Selection(fragmentation, self.canonical, options, None).whole_system()
        classes, canonical = fragmentation.classes(state.density), self.canonical
        fragments = {index: fragmentation.fragments[index] for index in classes}
        if domains := self.route.domains:
            found = self._in_domains(fragments, domains)
            natural = {index: each.orbitals for index, each in found.items()}
            shares = domain_shares(fragmentation, canonical, domains, found)
            selection = Selection(fragmentation, canonical, options, None, shares)
        else:
            energies, densities = self._mp2(fragments)
            natural = {
                index: NaturalOrbitals.of_fragment(canonical, fragments[index], each)
                for index, each in densities.items()
            }
            selection = Selection(fragmentation, canonical, options, energies)
        earlier = {i: b for i, b in known.items() if b.saved["threshold"] == options.threshold}
        return selection.clusters(natural, earlier)

    def _in_domains(self, fragments: Mapping[int, Array], domains: Domains) -> dict[int, DomainMp2]:
        alike, found = defaultdict[bytes, dict[int, Array]](dict), dict[int, DomainMp2]()
        for index in sorted(fragments, key=lambda index: -domains.shares[index]):
            alike[domains.atoms[index].tobytes()][index] = fragments[index]
        jobs = {
            min(some): task(tasks.domain_mp2, some, domains.atoms[min(some)], self.options)
            for some in alike.values()
        }
        costs = {index: float(domains.shares[index]) ** 3 for index in jobs}
        self.pool.open_queue(costs, dict.fromkeys(costs, 1))
        self.pool.hand_out(jobs, lambda _, some: found.update(some))
        self.pool.take_times()
        return found

    def _mp2(self, fragments: Mapping[int, Array]) -> tuple[list[Array], dict[int, PairDensities]]:
        """All ranks share the whole system's."""
        pool, two_body, found = self.pool, self.fragmentation.hamiltonian.two_body, []
        mp2 = WholeMp2.of(
            self.low_level, two_body, self.canonical, self.options, pool.executor.progress
        )
        pool.open_queue({0: 1.0}, {0: pool.executor.size})
        others, own = (task(tasks.whole_mp2, each, fragments) for each in (None, mp2))
        pool.hand_out({0: others}, lambda _, result: found.append(result), own)
        pool.take_times()
        return found[0]

    def solve(self, state: State) -> Generator[State, None, Correlated]:
        """The clusters go to the ranks as those fall free, the most expensive first. Integrals that
        stay in slices need all ranks, and their clusters then go in waves."""
        pool, bases, options = self.pool, dict(state.bases), self.options
        costs = {
            index: cluster_seconds(each, options)
            for index, each in _of_fragments(state).items()
            if each.orbitals.size and each.saved.get("tolerance", np.inf) > self.tolerance
        }
        waiting = {
            index: Size.of(bases[index].saved["counts"][-1])
            for index in sorted(costs, key=lambda index: -costs[index])
        }
        self.route.require_memory(list(waiting.values()))
        is_local = has_domains(state) or not waiting
        if not is_local:
            pool.call_world(task(Worker.unite_integrals))
        in_waves = (
            not is_local and pool.sliced and not self.low_level.hamiltonian.two_body.is_united
        )
        began = time.monotonic()

        def report() -> None:
            left, now = sum(costs[index] for index in waiting), time.monotonic()
            done = sum(costs[index] for index in costs if index not in waiting)
            pace = (now - began) / done if done else 1 / pool.executor.size
            largest = next(iter(waiting.values()))
            self.route.report(
                Progression(len(bases) - len(waiting), len(bases), largest, pace * left)
            )

        def finished(index: int, found: Saved) -> None:
            saved = bases[index].saved | found | {"tolerance": np.array(self.tolerance)}
            bases[index] = replace(bases[index], saved=saved)
            del waiting[index]
            if waiting:
                self.route.keep(replace(state, bases=dict(bases)))
                report()

        if waiting:
            report()
        while waiting:
            wave = list(waiting)[: pool.executor.size if in_waves else None]
            useful = {index: waiting[index].useful_ranks(options) for index in wave}
            pool.open_queue({index: costs[index] for index in wave}, useful)
            if in_waves:
                loads = {i: task(tasks.load_cluster, i, bases[i]) for i in pool.owners}
                pool.map(loads, integrals=True)
                wave = list(loads)
            pool.hand_out(
                {i: task(tasks.solve_cluster, i, bases[i], options) for i in wave}, finished
            )
            yield replace(state, bases=dict(bases))
        state = replace(state, bases=bases)
        return Correlated(state, self._high_level(state), [])

    def _summary(self, state: State) -> dict[str, Any]:
        fragmentation, mean_field, removed = self.fragmentation, state.mean_field, 0.0
        if has_domains(state):
            veff = mean_field.fock - mean_field.hcore
            removed = mean_field.energy_by_column(mean_field.density, veff).sum()
            removed += fragmentation.constant - mean_field.energy
        n_unit_cells = fragmentation.hamiltonian.n_unit_cells
        return summarize(_of_fragments(state), self.options, n_unit_cells, removed)

    def _high_level(self, state: State) -> HighLevel:
        correlation = total_correlation(self._summary(state)["correlation_energies"])
        totals = {self.route.energy: state.mean_field.energy + correlation}
        return HighLevel(
            state.density, totals, np.zeros(1), np.zeros(0), 0.0, energy_uncertainty=0.0
        )

    def checked(self, record: Iteration, state: State, watch: Stopwatch) -> Iteration:
        warnings = reference_warnings(self.fragmentation, self.canonical)
        warnings += amplitude_warnings(self.fragmentation, _of_fragments(state).values())
        summary = self._summary(state)
        estimate = summary.pop("error_estimate")
        return replace(
            record,
            warnings=record.warnings + warnings,
            error_estimate=estimate,
            correlation=summary,
        )


def _of_fragments(state: State) -> dict[int, EmbeddingBasis]:
    """The clusters without that of an active region."""
    return {index: each for index, each in state.bases.items() if index != ACTIVE}


def has_domains(state: State) -> bool:
    return any("domain" in each.saved for each in state.bases.values())

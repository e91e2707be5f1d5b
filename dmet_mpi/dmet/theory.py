"""The route of `dmet.theory`: one pass over clusters of natural orbitals, for the energy alone."""

import time
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.route import Clusters, Correlated, Route, Stopwatch
from dmet_mpi.dmet.state import Iteration, State
from dmet_mpi.embedding.baths.base import EmbeddingBasis
from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.embedding.partition import HighLevel
from dmet_mpi.embedding.theory import tasks
from dmet_mpi.embedding.theory.cost import Size
from dmet_mpi.embedding.theory.domains import DomainMp2, Domains, domain_shares
from dmet_mpi.embedding.theory.doubts import amplitude_warnings, reference_warnings
from dmet_mpi.embedding.theory.natural_orbitals import NaturalOrbitals
from dmet_mpi.embedding.theory.options import TheoryOptions
from dmet_mpi.embedding.theory.pair_densities import Canonical, PairDensities
from dmet_mpi.embedding.theory.selection import Selection, cluster_seconds
from dmet_mpi.embedding.theory.summary import summarize
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.pool import ImpurityPool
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
    require_memory: Callable[[list[Size]], None]  # raises if these clusters do not fit
    report: Callable[[Progression], None]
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
            for index, each in state.bases.items()
        }


class NaturalClusters(Clusters):
    """A cluster's energies are saved with its basis, so a restart solves only those without."""

    def __init__(
        self, fragmentation: Fragmentation, pool: ImpurityPool, route: TheoryRoute
    ) -> None:
        self.fragmentation, self.pool, self.route = fragmentation, pool, route
        self.options, self.tolerance = route.options, route.options.tolerance

    @cached_property
    def canonical(self) -> Canonical:
        hamiltonian, mean_field = self.fragmentation.hamiltonian, self.fragmentation.mean_field
        low_level = LowLevel(hamiltonian, mean_field, 1, mean_field.density, mean_field.fock)
        everything = np.array([np.eye(hamiltonian.norb)] * len(mean_field.spins))
        whole = Cluster.of(low_level, everything, np.zeros(0, dtype=int))
        commutator = whole.fock @ whole.density - whole.density @ whole.fock
        smearing = whole.density @ whole.density - whole.density
        if max(np.abs(commutator).max(), np.abs(smearing).max()) > STATIONARY:
            raise MeanFieldError(
                "dmet.theory needs a converged RHF or UHF determinant, and this mean field is "
                "smeared, unconverged or ROHF. Use UHF for an open shell. For a metal, leave "
                "dmet.theory out and choose the fragments and the solver."
            )
        return Canonical(whole.occupied, whole.virtual)

    def embed(self, state: State) -> dict[int, EmbeddingBasis]:
        self.pool.executor.call_all(task(Worker.begin_correlation))
        fragmentation, options = self.fragmentation, self.options
        if any("fragment" in each.saved for each in state.bases.values()):
            return state.bases
        if not options.has_clusters:
            return Selection(fragmentation, self.canonical, options, self._mp2({})[0]).mp2_alone()
        if options.is_exact:
            return Selection(fragmentation, self.canonical, options, None).whole_system()
        classes, canonical = fragmentation.classes(state.density), self.canonical
        fragments = {index: fragmentation.fragments[index] for index in classes}
        if domains := Domains.of(fragmentation.hamiltonian, fragmentation.fragments, options):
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
        earlier = {
            i: b for i, b in state.bases.items() if b.saved["threshold"] == options.threshold
        }
        return selection.clusters(natural, earlier)

    def _in_domains(self, fragments: Mapping[int, Array], domains: Domains) -> dict[int, DomainMp2]:
        costs = {index: float(domains.shares[index]) ** 3 for index in fragments}
        self.pool.assign(costs, dict.fromkeys(costs, 1))
        found = self.pool.map(
            {
                index: task(tasks.domain_mp2, fragment, domains.atoms[index], self.options)
                for index, fragment in fragments.items()
            },
            timed=False,
        )
        self.pool.take_times()
        return found

    def _mp2(self, fragments: Mapping[int, Array]) -> tuple[list[Array], dict[int, PairDensities]]:
        batches = self.canonical.batches(fragments, self.options.dtype.itemsize)
        keys = range(min(len(batches), self.pool.executor.size))
        self.pool.assign(dict.fromkeys(keys, 1.0), dict.fromkeys(keys, 1))
        loads = {key: task(tasks.load_mp2, key, self.canonical, self.options) for key in keys}
        self.pool.map(loads, timed=False, integrals=True)
        runs = {key: task(tasks.run_mp2, key, batches[key :: len(keys)]) for key in keys}
        found = self.pool.map(runs, timed=False)
        self.pool.take_times()
        return found[0][0], {i: each for _, some in found.values() for i, each in some.items()}

    def solve(self, state: State) -> Generator[State, None, Correlated]:
        """The clusters go to the ranks in waves, the most expensive first. Those of one wave cost
        about the same, and a checkpoint follows each."""
        costs = {
            index: cluster_seconds(each, self.options)
            for index, each in state.bases.items()
            if each.orbitals.size and each.saved.get("tolerance", np.inf) > self.tolerance
        }
        waiting, ranks = sorted(costs, key=lambda index: -costs[index]), self.pool.executor.size
        waves = [waiting[start : start + ranks] for start in range(0, len(waiting), ranks)]
        sizes = [Size.of(state.bases[index].saved["counts"][-1]) for index in waiting]
        self.route.require_memory(sizes)
        began, spent, total = time.monotonic(), 0.0, sum(costs[wave[0]] for wave in waves)
        done, count = len(state.bases) - len(waiting), len(state.bases)
        for wave in waves:
            pace = (time.monotonic() - began) / spent if spent else 1.0
            self.route.report(
                Progression(done, count, sizes[waiting.index(wave[0])], pace * (total - spent))
            )
            state = self._with_solved(state, {index: costs[index] for index in wave})
            done, spent = done + len(wave), spent + costs[wave[0]]
            yield state
        return Correlated(state, self._high_level(state), [])

    def _with_solved(self, state: State, costs: Mapping[int, float]) -> State:
        bases, pool = dict(state.bases), self.pool
        pool.assign(costs, dict.fromkeys(costs, 1))
        loads = {i: task(tasks.load_cluster, i, bases[i]) for i in costs}
        pool.map(loads, integrals=any("domain" not in bases[i].saved for i in costs))
        solves = {
            i: task(tasks.solve_cluster, i, bases[i].saved["counts"], self.options) for i in costs
        }
        for index, found in pool.map(solves).items():
            saved = bases[index].saved | found | {"tolerance": np.array(self.tolerance)}
            bases[index] = replace(bases[index], saved=saved)
        return replace(state, bases=bases)

    def _summary(self, state: State) -> dict[str, Any]:
        return summarize(state.bases, self.options, self.fragmentation.hamiltonian.n_unit_cells)

    def _high_level(self, state: State) -> HighLevel:
        parts = self._summary(state)["correlation_energies"]
        correlation = (
            parts["mp2"] if parts["ccsd"] is None else parts["ccsd"] + (parts["triples"] or 0)
        )
        totals = {self.options.theory: state.mean_field.energy + correlation}
        return HighLevel(
            state.density, totals, np.zeros(1), np.zeros(0), 0.0, energy_uncertainty=0.0
        )

    def checked(self, record: Iteration, state: State, watch: Stopwatch) -> Iteration:
        warnings = reference_warnings(self.fragmentation, self.canonical)
        warnings += amplitude_warnings(self.fragmentation, state.bases.values())
        summary = self._summary(state)
        estimate = summary.pop("error_estimate")
        return replace(
            record,
            warnings=record.warnings + warnings,
            error_estimate=estimate,
            correlation=summary,
        )

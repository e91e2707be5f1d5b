"""The route of [active]: that of `dmet.theory` for the environment, and one cluster more."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmet_mpi.active.cluster import region_cluster
from dmet_mpi.active.region import ACTIVE, Region
from dmet_mpi.active.solve import LADDER, ladder_options, solve_region
from dmet_mpi.active.summary import region_warnings, with_region
from dmet_mpi.common import Array, Saved
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.dmet.pool import ImpurityPool
from dmet_mpi.dmet.route import Clusters, Correlated, Stopwatch
from dmet_mpi.dmet.state import Iteration, State
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.local_cc import tasks
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.domains import Domains
from dmet_mpi.local_cc.method import NaturalClusters, TheoryRoute, has_domains
from dmet_mpi.local_cc.natural_orbitals import NaturalOrbitals
from dmet_mpi.local_cc.pair_densities import UNCUT, PairDensities
from dmet_mpi.parallel.executor import task


@dataclass(frozen=True)
class ActiveRoute(TheoryRoute):
    region: Region
    announce: Callable[[Array], None]  # is given the cluster's counts; raises if it does not fit

    @property
    def energy(self) -> str:  # type: ignore[override]
        return "active"

    def clusters(self, fragmentation: Fragmentation, pool: ImpurityPool, slack: float) -> Clusters:
        return ActiveClusters(fragmentation, pool, self)

    def continuation(self, state: State) -> dict[int, EmbeddingBasis]:
        cluster = state.bases[ACTIVE]
        sizes = {name: x for name, x in cluster.saved.items() if name in ("sizes", "asked")}
        return super().continuation(state) | {
            ACTIVE: EmbeddingBasis(cluster.orbitals[..., :0], sizes)
        }


class ActiveClusters(NaturalClusters):
    route: ActiveRoute
    _pairs: PairDensities | None = None  # the region's, if the environment's MP2 has given them

    def embed(self, state: State) -> dict[int, EmbeddingBasis]:
        bases, earlier = super().embed(state), state.bases.get(ACTIVE)
        if earlier and "fragment" in earlier.saved:
            return bases | {ACTIVE: earlier}
        region, is_rohf = self.route.region, self.options.is_rohf
        pairs = self._natural_orbitals() if region.threshold and len(region.orbitals) else None
        vectors = region.vectors(self.fragmentation.hamiltonian, self.fragmentation.mean_field)
        cluster = region_cluster(
            region, vectors, self.canonical, pairs, is_rohf, earlier.saved if earlier else {}
        )
        if self.route.domains:  # a bath has no edge, so its integrals are made on all atoms
            cluster.saved["domain"] = np.arange(len(self.fragmentation.hamiltonian.site_names))
        return bases | {ACTIVE: cluster}

    @property
    def _index(self) -> int:
        """The region's, among the fragments of MP2."""
        return UNCUT if self.route.region.fades else ACTIVE

    def _mp2(self, fragments: Mapping[int, Array]) -> tuple[list[Array], dict[int, PairDensities]]:
        region = self.route.region
        energies, densities = super()._mp2(
            {**fragments, self._index: region.orbitals} if region.threshold else fragments
        )
        self._pairs = densities.pop(self._index, None)
        return energies, densities

    def _natural_orbitals(self) -> NaturalOrbitals:
        orbitals = self.route.region.orbitals
        if domains := self.route.domains:
            near = [domains.atoms[each] for each in self.fragmentation.owners[orbitals]]
            places = -self._index  # a negative index counts from the end of the lists
            own = Domains([np.unique(np.concatenate(near))] * places, np.ones(places))
            return self._in_domains({self._index: orbitals}, own)[self._index].orbitals
        if self._pairs is None:
            self._mp2({})
        assert self._pairs is not None
        # A fragment's own directions are set apart by a sharp cut, so a fading region names none.
        own_orbitals = orbitals[:0] if self.route.region.fades else orbitals
        return NaturalOrbitals.of_fragment(self.canonical, own_orbitals, self._pairs)

    def solve(self, state: State) -> Generator[State, None, Correlated]:
        """The region goes first, as it is the likelier to fail."""
        if "roots" not in (cluster := state.bases[ACTIVE]).saved:
            self.route.announce(cluster.saved["counts"][0])
            solved = replace(cluster, saved=cluster.saved | self._solved(cluster, state))
            state = replace(state, bases=state.bases | {ACTIVE: solved})
            yield state
        return (yield from super().solve(state))

    def _solved(self, cluster: EmbeddingBasis, state: State) -> Saved:
        pool, region, found = self.pool, self.route.region, Saved()
        if not cluster.saved["counts"].any(axis=(0, 1)).all():  # as where its atoms are ghosts
            occupied = np.arange(cluster.orbitals.shape[-1]) < cluster.saved["counts"][0, :, :1]
            rdm1 = occupied[:, None] * np.eye(occupied.shape[1])
            return {"roots": np.zeros(1), "environment": np.zeros(()), "rdm1": rdm1}
        size, options = Size.of(cluster.saved["counts"][0]), ladder_options(region, self.options)
        is_shared = region.solver in LADDER and options.has_clusters
        cost = size.seconds(options) if is_shared else np.inf
        pool.open_queue({ACTIVE: cost}, {ACTIVE: size.useful_ranks(options) if is_shared else 1})
        if not has_domains(state):
            pool.map({ACTIVE: task(tasks.load_cluster, ACTIVE, cluster)}, integrals=True)
        job = task(solve_region, cluster, region, self.options)
        pool.hand_out({ACTIVE: job}, lambda _, result: found.update(result))
        return found

    def _summary(self, state: State) -> dict[str, Any]:
        cluster, hamiltonian = state.bases[ACTIVE], self.fragmentation.hamiltonian
        return with_region(super()._summary(state), cluster, self.route.region, hamiltonian)

    def checked(self, record: Iteration, state: State, watch: Stopwatch) -> Iteration:
        own = region_warnings(state.bases[ACTIVE], self.route.region, self.options)
        return super().checked(replace(record, warnings=record.warnings + own), state, watch)

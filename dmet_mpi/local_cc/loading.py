"""The integrals of all clusters from one pass over streamed ones, which the root hands out."""

from collections.abc import Mapping
from dataclasses import replace

from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.integrals.cluster import ThreeIndexIntegrals
from dmet_mpi.local_cc.compressed import streamed_integrals
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.solve import LoadedCluster
from dmet_mpi.local_cc.state import LocalCluster
from dmet_mpi.parallel.crew import Crew
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.scratch import Shelf
from dmet_mpi.systems.molecule.domain import cluster_integrals

ROOM = 2e8  # bytes of factors in the root's memory; the others wait in the scratch folder


class Loaded:
    """Each cluster can be taken once."""

    def __init__(
        self, crew: Crew, clusters: Mapping[int, LocalCluster], options: TheoryOptions
    ) -> None:
        """Afterwards the ranks keep no integrals, so that their memory is free for the solves."""
        self._shelf = Shelf("the clusters' integrals", ROOM)
        self._rest: dict[int, LoadedCluster] = {}
        crew.call_world(task(_load, None, options, None), task(_load, clusters, options, self))

    def put(self, index: int, loaded: LoadedCluster) -> None:
        for spin, factors in enumerate(loaded.integrals.factors):
            self._shelf[index, spin] = factors
        self._rest[index] = replace(loaded, integrals=ThreeIndexIntegrals(()))

    def take(self, index: int) -> LoadedCluster:
        rest = self._rest.pop(index)
        factors = tuple(self._shelf.pop((index, s)) for s in range(len(rest.cluster.orbitals)))
        return replace(rest, integrals=ThreeIndexIntegrals(factors))


def _load(
    worker: Worker,
    clusters: Mapping[int, LocalCluster] | None,
    options: TheoryOptions,
    into: Loaded | None,
) -> None:
    """The root is given the `clusters`, and gets their integrals."""
    team, low_level, progress = worker.world, worker.resident.low_level, worker.executor.progress
    shared, integrals = (
        list((team.shared(clusters, 0) or {}).items()),
        streamed_integrals(low_level),
    )

    def work() -> None:
        wanted = [(each.orbitals, each.domain) for _, each in shared]
        for found in cluster_integrals(
            integrals, low_level.mean_field.local_orbitals, wanted, progress
        ):
            own = None
            if found:
                index, each = shared[found[0]]
                cluster = Cluster.of(low_level, each.orbitals, each.fragment)
                loaded = LoadedCluster(cluster, found[1], low_level.hamiltonian.gap_shifts)
                own = index, loaded.compressed(options.at(each.rung))
            for reply in filter(None, team.collect(own, 0)):
                assert into is not None
                into.put(*reply)

    if shared:
        worker.together(work)
    integrals.close()

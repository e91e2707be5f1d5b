"""What a rank holds of a run, and what the root asks of a rank or of a team of ranks."""

from dataclasses import dataclass, field
from typing import Protocol

from dmet_mpi.common import Progress
from dmet_mpi.embedding.held import Held, share_integrals
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.local_cc.local_pairs import LocalPairs
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.solve import ClusterSolution, LoadedCluster
from dmet_mpi.local_cc.state import LocalCluster
from dmet_mpi.parallel.worker import Worker

# The indices of the terms' jobs, beside the fragments'.
REGION, BASIS, DENSITY, EXCITED = -1, -2, -3, -4
NAMES = {
    REGION: "the active region",
    BASIS: "the correction of the basis",
    DENSITY: "the whole molecule",
    EXCITED: "the excited states",
}


class Loadable(Protocol):
    def loaded(self, low_level: LowLevel, progress: Progress) -> LoadedCluster: ...


@dataclass
class ClusterStore(Held):
    prepared: dict[int, LoadedCluster] = field(default_factory=dict)
    pairs: LocalPairs | None = None  # while the clusters are chosen in domains

    def name_of(self, index: int) -> str:
        return NAMES.get(index) or super().name_of(index)

    def prepare(self, index: int, cluster: Loadable) -> None:
        """The first member of a team makes the integrals. Those that are sliced need all ranks."""
        if not self.team.rank and index not in self.prepared:
            self.prepared[index] = cluster.loaded(self.low_level, self.progress)

    def take(self, index: int, cluster: Loadable) -> LoadedCluster | None:
        """The cluster with its integrals on the first member, and None on the others."""
        self.prepare(index, cluster)
        return self.prepared.pop(index, None)

    def solve(
        self,
        index: int,
        cluster: LocalCluster,
        options: TheoryOptions,
        loaded: LoadedCluster | None = None,
    ) -> ClusterSolution:
        """The first member may be given the cluster with its integrals."""
        loaded = LoadedCluster.shared(loaded or self.take(index, cluster), options, self.team)
        return loaded.solve(cluster.counts, options, self.progress, self.team)


def begin_correlation(worker: Worker, is_streamed: bool) -> None:
    """Let go of the mean field's integrals, and share out those of the correlation."""
    worker.resident.hamiltonian.begin_correlation()
    worker.resident.hamiltonian.stream_integrals(is_streamed)
    share_integrals(worker)
    worker.world.free_unused()


def unite_integrals(worker: Worker) -> None:
    two_body = worker.resident.hamiltonian.two_body
    worker.together(lambda: two_body.unite(worker.executor.progress))

"""What the root asks of a rank, or of a team of ranks."""

from collections.abc import Mapping

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.dmet.store import ImpurityStore
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.local_cc.domains import DomainMp2, two_body_of
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import PairDensities, WholeMp2
from dmet_mpi.local_cc.solve import LoadedCluster


def whole_mp2(
    store: ImpurityStore, mp2: WholeMp2 | None, fragments: Mapping[int, Array]
) -> tuple[list[Array], dict[int, PairDensities]]:
    """The first member of the team is given `mp2`."""
    shared = store.team.shared(mp2, 0)
    assert shared is not None
    return shared.run(fragments, store.progress, store.team)


def domain_mp2(
    store: ImpurityStore, fragments: Mapping[int, Array], atoms: Array, options: TheoryOptions
) -> dict[int, DomainMp2]:
    return DomainMp2.of(store.low_level, fragments, atoms, options, store.progress)


def load_cluster(store: ImpurityStore, index: int, cluster: EmbeddingBasis) -> None:
    """The first member of a team makes the integrals. Those that are sliced need all ranks."""
    if not store.team.rank and index not in store.held:
        store.held[index] = loaded_cluster(store.low_level, cluster, store.progress)


def loaded_cluster(
    low_level: LowLevel, cluster: EmbeddingBasis, progress: Progress
) -> LoadedCluster:
    atoms, fragment = cluster.saved.get("domain"), cluster.saved["fragment"]
    two_body = low_level.hamiltonian.two_body if atoms is None else two_body_of(low_level, atoms)
    loaded = LoadedCluster.of(low_level, two_body, cluster.orbitals, fragment, progress)
    if np.any(cluster.saved.get("levels", 0)):
        return loaded.faded(cluster.saved["presence"], cluster.saved["levels"])
    return loaded


def solve_cluster(
    store: ImpurityStore, index: int, cluster: EmbeddingBasis, options: TheoryOptions
) -> Saved:
    load_cluster(store, index, cluster)
    loaded = LoadedCluster.shared(store.held.pop(index, None), options, store.team)
    return loaded.solve(cluster.saved["counts"], options, store.progress, store.team)

"""What the root asks of a rank. Without domains, loading needs all ranks' integrals."""

from collections.abc import Mapping, Sequence

from dmet_mpi.common import Array, Saved
from dmet_mpi.embedding.baths.base import EmbeddingBasis
from dmet_mpi.embedding.store import ImpurityStore
from dmet_mpi.embedding.theory.domains import DomainMp2, two_body_of
from dmet_mpi.embedding.theory.options import TheoryOptions
from dmet_mpi.embedding.theory.pair_densities import Canonical, PairDensities, WholeMp2
from dmet_mpi.embedding.theory.solve import LoadedCluster


def load_mp2(store: ImpurityStore, key: int, canonical: Canonical, options: TheoryOptions) -> None:
    two_body = store.low_level.hamiltonian.two_body
    store.held[key] = WholeMp2.of(
        store.low_level, two_body, canonical, options.dtype, store.progress
    )


def run_mp2(
    store: ImpurityStore, key: int, batches: Sequence[Mapping[int, Array]]
) -> tuple[list[Array], dict[int, PairDensities]]:
    mp2, densities = store.held.pop(key), dict[int, PairDensities]()
    for batch in batches:
        energies, found = mp2.run(batch, store.progress)
        densities |= found
    return energies, densities


def domain_mp2(
    store: ImpurityStore, fragment: Array, atoms: Array, options: TheoryOptions
) -> DomainMp2:
    return DomainMp2.of(store.low_level, fragment, atoms, options, store.progress)


def load_cluster(store: ImpurityStore, index: int, cluster: EmbeddingBasis) -> None:
    low_level, atoms = store.low_level, cluster.saved.get("domain")
    two_body = low_level.hamiltonian.two_body if atoms is None else two_body_of(low_level, atoms)
    store.held[index] = LoadedCluster.of(
        low_level, two_body, cluster.orbitals, cluster.saved["fragment"], store.progress
    )


def solve_cluster(store: ImpurityStore, index: int, counts: Array, options: TheoryOptions) -> Saved:
    cluster = LoadedCluster.shared(store.held.pop(index, None), options, store.team)
    return cluster.solve(counts, options, store.progress, store.team)

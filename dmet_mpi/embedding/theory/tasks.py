"""What the root asks of a rank. Loading needs all ranks' integrals, and solving only its own."""

from collections.abc import Mapping, Sequence

from dmet_mpi.common import Array, Saved
from dmet_mpi.embedding.store import ImpurityStore
from dmet_mpi.embedding.theory.options import TheoryOptions
from dmet_mpi.embedding.theory.pair_densities import Canonical, PairDensities, WholeMp2
from dmet_mpi.embedding.theory.solve import LoadedCluster


def load_mp2(store: ImpurityStore, key: int, canonical: Canonical, options: TheoryOptions) -> None:
    store.held[key] = WholeMp2.of(store.low_level, canonical, options.dtype, store.progress)


def run_mp2(
    store: ImpurityStore, key: int, batches: Sequence[Mapping[int, Array]]
) -> tuple[list[Array], dict[int, PairDensities]]:
    mp2, densities = store.held.pop(key), dict[int, PairDensities]()
    for batch in batches:
        energies, found = mp2.run(batch, store.progress)
        densities |= found
    return energies, densities


def load_cluster(store: ImpurityStore, index: int, basis: Array, fragment: Array) -> None:
    store.held[index] = LoadedCluster.of(store.low_level, basis, fragment, store.progress)


def solve_cluster(store: ImpurityStore, index: int, counts: Array, options: TheoryOptions) -> Saved:
    return store.held.pop(index).solve(counts, options, store.progress)

"""Which clusters are solved: one for each class of fragments, or one for a whole molecule."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dmet_mpi.common import Array, Saved
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.embedding.fragmentation import ISOLATED, Fragmentation
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.natural_orbitals import NaturalOrbitals
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import Canonical

WORTH_OF_WHOLE = 2.5  # a whole molecule has no error from embedding, so it may cost this much more
TRIVIAL = 0.5  # seconds; nobody would trade accuracy for less
OUTGROWN = 1.1  # a scan keeps a cluster's sizes until its threshold asks for this much more


@dataclass(frozen=True)
class Selection:
    """A cluster is an `EmbeddingBasis`, under the index of a fragment. It saves

    - `members`, the fragments that it stands for, and `copies`, how often its energy counts;
    - `fragment`, the local orbitals of its share, and `mp2`, their part of the whole MP2 energy;
    - `counts` (level, nspin, 2), its occupied and virtual orbitals, and whether it `is_merged`;
    - with domains, the atoms of its `domain`, and the part of `mp2` that is from `distant` pairs.
    """

    fragmentation: Fragmentation
    canonical: Canonical
    options: TheoryOptions
    mp2: list[Array] | None  # see `WholeMp2.run`; None if the one cluster or the domains give it
    domains: Mapping[int, Saved] | None = None  # for each fragment: `mp2`, `distant` and `domain`

    def whole_system(self) -> dict[int, EmbeddingBasis]:
        return {0: self._merged(np.arange(len(self.fragmentation.fragments)))}

    def clusters(
        self, natural: Mapping[int, NaturalOrbitals], earlier: Mapping[int, EmbeddingBasis]
    ) -> dict[int, EmbeddingBasis]:
        """`natural` has one fragment of each class. `earlier` are the clusters of the last point
        of a scan, whose sizes are kept so that the curve is smooth."""
        fragmentation, clusters = self.fragmentation, {}
        before = {
            member: each.saved for each in earlier.values() for member in each.saved["members"]
        }
        for index, images in fragmentation.classes(fragmentation.mean_field.density).items():
            fragment, orbitals = fragmentation.fragments[index], natural[index]
            counts = orbitals.counts(self.options.thresholds)
            if index in before and not before[index]["is_merged"]:
                kept = before[index]["counts"]
                suffices = "is_fixed" in before[index] or np.all(counts[-1] <= OUTGROWN * kept[-1])
                counts = kept if suffices else np.maximum(kept, counts)
            members = np.array([image.fragment for image in images])
            copies = len(members) * fragmentation.cells.n_cells
            clusters[index] = self._cluster(orbitals, counts, fragment, members, copies, False)
        # Symmetry is left out of the costs, or a distant atom could change a molecule's clusters.
        costs = {m: self.seconds(each) for each in clusters.values() for m in each.saved["members"]}
        for molecule in self._molecules():
            apart = sum(costs.get(m, 0.0) for m in molecule)
            is_merged = _merged_before(before.get(molecule[0]), molecule)
            if is_merged is None:
                is_merged = self._merged_seconds(molecule) <= WORTH_OF_WHOLE * max(apart, TRIVIAL)
            if is_merged:
                clusters = self._without(clusters, molecule) | {
                    int(molecule[0]): self._merged(molecule)
                }
        return clusters

    def seconds(self, cluster: EmbeddingBasis) -> float:
        return cluster_seconds(cluster, self.options)

    def _without(
        self, clusters: dict[int, EmbeddingBasis], molecule: Array
    ) -> dict[int, EmbeddingBasis]:
        """The clusters that are left when a molecule's fragments are merged."""
        left = {}
        for cluster in clusters.values():
            members, copies = cluster.saved["members"], cluster.saved["copies"]
            if (rest := members[~np.isin(members, molecule)]).size:
                saved = {"members": rest, "copies": copies * len(rest) // len(members)}
                left[int(rest[0])] = EmbeddingBasis(cluster.orbitals, cluster.saved | saved)
        return left

    def _molecules(self) -> list[Array]:
        """The sets of fragments that share an atom, or that D or the Fock matrix couples. The
        latter also joins closed shells and ghost atoms, whose D is zero. A crystal is one set."""
        fragmentation, hamiltonian = self.fragmentation, self.fragmentation.hamiltonian
        if hamiltonian.symmetry.is_periodic:
            return [np.arange(len(fragmentation.fragments))]
        owners, sites, mean_field = (
            fragmentation.owners,
            hamiltonian.orbital_sites,
            fragmentation.mean_field,
        )
        by_fragment = csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
        squares = np.mean(mean_field.density**2 + mean_field.fock**2, axis=0) + (
            sites == sites[:, None]
        )
        count, labels = connected_components(by_fragment @ (by_fragment @ squares).T > ISOLATED**2)
        return [np.flatnonzero(labels == label) for label in range(count)]

    def _merged_seconds(self, members: Array) -> float:
        local = np.concatenate([self.fragmentation.fragments[each] for each in members])
        occupied = [round(np.sum(each.orbitals[local] ** 2)) for each in self.canonical.occupied]
        return Size.of(np.array([(o, len(local) - o) for o in occupied])).seconds(self.options)

    def _merged(self, members: Array) -> EmbeddingBasis:
        local = np.concatenate([self.fragmentation.fragments[each] for each in members])
        orbitals = NaturalOrbitals.of_molecule(self.canonical, local)
        counts = orbitals.counts(self.options.thresholds)
        return self._cluster(orbitals, counts, local, members, 1, True)

    def _cluster(
        self,
        orbitals: NaturalOrbitals,
        counts: Array,
        fragment: Array,
        members: Array,
        copies: int,
        is_merged: bool,
    ) -> EmbeddingBasis:
        saved = {"counts": counts, "fragment": fragment, "members": members}
        saved |= {"copies": np.array(copies), "is_merged": np.array(is_merged)}
        if self.mp2 is not None:
            saved["mp2"] = np.array(
                sum(map(np.vdot, self.canonical.projectors(fragment), self.mp2))
            )
        if self.domains:
            parts = [self.domains[each] for each in (members if is_merged else members[:1])]
            saved |= {name: np.array(sum(p[name] for p in parts)) for name in ("mp2", "distant")}
            saved["domain"] = np.unique(np.concatenate([part["domain"] for part in parts]))
        return EmbeddingBasis(orbitals.basis(counts[-1]), saved)

    def mp2_alone(self) -> dict[int, EmbeddingBasis]:
        """A cluster without orbitals, which leaves all to the MP2 correction."""
        assert self.mp2 is not None
        nspin, norb = self.fragmentation.mean_field.density.shape[:2]
        orbitals = NaturalOrbitals([[np.zeros((norb, 0))] * 2] * nspin, [[np.zeros(0)] * 2] * nspin)
        counts = orbitals.counts(self.options.thresholds)
        members = np.arange(len(self.fragmentation.fragments))
        return {0: self._cluster(orbitals, counts, np.arange(norb), members, 1, True)}


def _merged_before(saved: Saved | None, molecule: Array) -> bool | None:
    """What the last point of a scan chose for a molecule, from the cluster of its first fragment.
    None if there was no such point, or if that cluster merged other fragments."""
    if saved is None or (saved["is_merged"] and not np.array_equal(saved["members"], molecule)):
        return None
    return bool(saved["is_merged"])


def cluster_seconds(cluster: EmbeddingBasis, options: TheoryOptions) -> float:
    """The cost of all its distinct levels."""
    return sum(
        Size.of(each).seconds(options) for each in np.unique(cluster.saved["counts"], axis=0)
    )

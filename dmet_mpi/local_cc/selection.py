"""Which clusters are solved: one for each class of fragments, or one for a whole molecule."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dmet_mpi.common import Array
from dmet_mpi.embedding.fragmentation import ISOLATED, Fragmentation
from dmet_mpi.input.calculation import Rungs
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.natural_orbitals import NaturalOrbitals
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import Canonical, Source
from dmet_mpi.local_cc.pairs import Pairs
from dmet_mpi.local_cc.state import Guide, LocalCluster, Sizes
from dmet_mpi.systems.elements import TRANSITION_METALS

WORTH_OF_WHOLE = 2.5  # a whole molecule has no error from embedding, so it may cost this much more
TRIVIAL = 0.5  # seconds; nobody would trade accuracy for less
ON_ATOM = (
    10.0  # the least weight of a cluster's orbitals on an atom of its domain, over the threshold
)
LIGAND = 0.01  # the sum of D^2 between a fragment and a metal; a weak dative bond has 0.05


def fragment_sources(
    fragmentation: Fragmentation, options: TheoryOptions, guide: Guide | None, rungs: Rungs
) -> dict[int, Source]:
    """One for each class. It is as tight as any of its members is wanted, or was nearby."""
    before, at_metal, sources = _sizes_before(guide, options), _at_metals(fragmentation), {}
    for index, images in fragmentation.classes(fragmentation.mean_field.density).items():
        old = before.get(index)
        least = old.rung if old else int(options.screens_weak_pairs and at_metal[index])
        rung = max(least, *(rungs.get(each.fragment, 0) for each in images))
        kept = old.counts if old and not old.is_merged and old.rung == rung else None
        is_fixed = bool(guide and guide.is_fixed)
        sources[index] = Source(fragmentation.fragments[index], False, True, rung, kept, is_fixed)
    return sources


def _at_metals(fragmentation: Fragmentation) -> Array:
    """Which fragments hold a transition metal or are bound to one. These begin one rung higher:
    CCSD and MP2 differ so much on a d shell that their errors are several times the usual ones."""
    whole, density = fragmentation.hamiltonian, fragmentation.mean_field.density
    is_metal = np.isin(whole.site_names, list(TRANSITION_METALS))[whole.orbital_sites]
    squares = np.mean(np.sum(density[:, is_metal] ** 2, axis=1), axis=0)
    owners = fragmentation.owners[fragmentation.cells.cell]  # D has the columns of one cell
    return np.bincount(owners, squares, len(fragmentation.fragments)) > LIGAND


@dataclass(frozen=True)
class Selection:
    fragmentation: Fragmentation
    canonical: Canonical
    options: TheoryOptions
    sources: Mapping[int, Source]
    pairs: Pairs

    def clusters(self, guide: Guide | None) -> dict[int, LocalCluster]:
        everything = np.arange(len(self.fragmentation.fragments))
        if not self.options.has_clusters:  # one without orbitals leaves all to the MP2 correction
            none = NaturalOrbitals.none(*self.fragmentation.mean_field.density.shape[:2])
            return {0: self._cluster(none, everything, is_merged=True)}
        if self.options.is_exact:
            return {0: replace(self._merged(everything), mp2=None)}
        before, clusters = _sizes_before(guide, self.options), self._of_fragments()
        if self.options.may_merge:
            clusters = self._with_merged(clusters, before)
        if not self.pairs.has_domains:
            return clusters
        is_fixed = bool(guide and guide.is_fixed)
        return {
            index: replace(each, domain=self._domain(each, before.get(index), is_fixed))
            for index, each in clusters.items()
        }

    def _domain(self, cluster: LocalCluster, before: Sizes | None, is_fixed: bool) -> Array:
        """The atoms on which its orbitals lie, with those that they lay on nearby."""
        kept = before.domain if before and before.domain is not None else np.zeros(0, int)
        shares = np.mean(np.sum(cluster.orbitals**2, axis=2), axis=0)
        shares = np.bincount(self.fragmentation.hamiltonian.orbital_sites, shares)
        own = np.flatnonzero(shares > ON_ATOM * self.options.at(cluster.rung).threshold)
        return kept if is_fixed and kept.size else np.union1d(own, kept)

    def _with_merged(
        self, clusters: dict[int, LocalCluster], before: Mapping[int, Sizes]
    ) -> dict[int, LocalCluster]:
        # Symmetry is left out of the costs, or a distant atom could change a molecule's clusters.
        costs = {m: cluster_seconds(x, self.options) for x in clusters.values() for m in x.members}
        for molecule in self._molecules():
            apart = sum(costs.get(m, 0.0) for m in molecule)
            rung = max(x.rung for x in clusters.values() if np.isin(x.members, molecule).any())
            is_merged = _merged_before(before.get(molecule[0]), molecule, rung)
            if is_merged is None:
                is_merged = self._merged_seconds(molecule) <= WORTH_OF_WHOLE * max(apart, TRIVIAL)
            if is_merged:
                merged = replace(self._merged(molecule), rung=rung)
                clusters = _without(clusters, molecule) | {int(molecule[0]): merged}
        return clusters

    def _of_fragments(self) -> dict[int, LocalCluster]:
        """One for each class."""
        fragmentation, clusters = self.fragmentation, {}
        for index, images in fragmentation.classes(fragmentation.mean_field.density).items():
            choice = self.pairs.choices[index]
            members = np.array([image.fragment for image in images])
            cluster = self._cluster(choice.natural, members, False, choice.counts)
            rung = self.sources[index].rung
            clusters[index] = replace(cluster, outer=choice.outer, faint=choice.faint, rung=rung)
        return clusters

    def _molecules(self) -> list[Array]:
        """The sets of fragments that share an atom, or that D or the Fock matrix couples. The
        latter also joins closed shells and ghost atoms, whose D is zero. A crystal is one set."""
        fragmentation, hamiltonian = self.fragmentation, self.fragmentation.hamiltonian
        if hamiltonian.symmetry.is_periodic:
            return [np.arange(len(fragmentation.fragments))]
        owners = fragmentation.owners
        sites = hamiltonian.orbital_sites
        mean_field = fragmentation.mean_field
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

    def _merged(self, members: Array) -> LocalCluster:
        local = np.concatenate([self.fragmentation.fragments[each] for each in members])
        return self._cluster(NaturalOrbitals.of_molecule(self.canonical, local), members, True)

    def _cluster(
        self,
        orbitals: NaturalOrbitals,
        members: Array,
        is_merged: bool,
        counts: Array | None = None,
    ) -> LocalCluster:
        """Unless it is merged, it holds the first of its members, and the others are its images."""
        counts = orbitals.counts(self.options) if counts is None else counts
        own, fragmentation = members if is_merged else members[:1], self.fragmentation
        local = np.concatenate([fragmentation.fragments[each] for each in own])
        copies = 1 if is_merged else len(members) * fragmentation.cells.n_cells
        basis, share = orbitals.basis(counts[-1]), self.pairs.share(own)
        return LocalCluster(basis, counts, local, members, copies, is_merged, **vars(share))


def is_always_merged(size: Size, options: TheoryOptions) -> bool:
    return bool(size.seconds(options) <= WORTH_OF_WHOLE * TRIVIAL)


def _without(clusters: dict[int, LocalCluster], molecule: Array) -> dict[int, LocalCluster]:
    """The clusters that are left when a molecule's fragments are merged."""
    return {
        int(rest[0]): replace(
            each, members=rest, copies=each.copies * len(rest) // len(each.members)
        )
        for each in clusters.values()
        if (rest := each.members[~np.isin(each.members, molecule)]).size
    }


def _sizes_before(guide: Guide | None, options: TheoryOptions) -> dict[int, Sizes]:
    """Those of each fragment's cluster nearby, if that was chosen alike."""
    sizes = guide.sizes.values() if guide and guide.threshold == options.threshold else ()
    return {member: each for each in sizes for member in each.members}


def _merged_before(sizes: Sizes | None, molecule: Array, rung: int) -> bool | None:
    """What the last point of a scan chose for a molecule, from the cluster of its first fragment.
    None if there was no such point, if that cluster was looser, or if it merged other fragments."""
    if sizes is None or sizes.rung < rung:
        return None
    if sizes.is_merged and not np.array_equal(sizes.members, molecule):
        return None
    return sizes.is_merged


def cluster_seconds(cluster: LocalCluster, options: TheoryOptions) -> float:
    """The cost of all its distinct levels."""
    return sum(
        Size.of(each).seconds(options.at(cluster.rung))
        for each in np.unique(cluster.counts, axis=0)
    )

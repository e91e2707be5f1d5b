"""The cluster of an active region: its orbitals with their bath, and MP2 natural orbitals on top.

A fragment and its DMET bath span the occupied and the virtual directions that have any weight on
the fragment. They are found in that form here, so the cluster's determinant is known exactly.
"""

from dataclasses import replace

import numpy as np

from dmet_mpi.active.fading import Faded
from dmet_mpi.active.region import Region
from dmet_mpi.active.state import Cuts, RegionCluster
from dmet_mpi.common import Array
from dmet_mpi.local_cc.natural_orbitals import NaturalOrbitals
from dmet_mpi.local_cc.pair_densities import Canonical

ENTANGLED = 1e-12  # a smaller weight on the region is the mean field's noise


def region_cluster(
    region: Region,
    vectors: Array,
    canonical: Canonical,
    pairs: NaturalOrbitals | None,
    is_rohf: bool,
    earlier: Cuts | None,
) -> RegionCluster:
    """`vectors` (norb, n) span the region, and `pairs` are the natural orbitals of its MP2 pairs,
    if the cluster is to grow. Under ROHF both spins get the same orbitals, with all open shells.
    With sharp cuts, the sizes of a nearby geometry's `earlier` ones are kept.
    """
    levels = list(zip(canonical.occupied, canonical.virtual, strict=True))
    spaces = [[each.orbitals for each in both] for both in levels]
    channels = [[spin] for spin in range(len(spaces))]
    if is_rohf:
        fewer, more = sorted(spaces, key=lambda both: both[0].shape[1])
        shells = more[0] @ np.linalg.svd(fewer[0].T @ more[0])[2][fewer[0].shape[1] :].T
        spaces, channels = [[fewer[0], more[1]]], [[0, 1]]
    asked = np.r_[region.threshold or 0.0, region.least_weight, region.orbitals]
    kept = earlier.sizes if earlier and np.array_equal(earlier.asked, asked) else None
    sizes, parts = np.zeros((len(spaces), 2, 2), dtype=int), [list[Faded]() for _ in spaces]
    for spin, kind in np.ndindex(len(spaces), 2):
        _, values, directions = np.linalg.svd(vectors.T @ spaces[spin][kind])
        space = spaces[spin][kind] @ directions.T
        weights = np.pad(values**2, (0, len(directions) - len(values)))
        density = np.mean([_pair_density(pairs, s, kind, space) for s in channels[spin]], axis=0)
        if region.fades:
            own = [levels[s][kind] for s in channels[spin]]
            fock = np.mean([_within(space, x.orbitals, x.mo_energy) for x in own], axis=0)
            excess, density = weights - region.least_weight, density / (region.threshold or 1)
            parts[spin].append(Faded.of(space, excess, density, fock, 2 * kind - 1))
        else:
            orbitals, sizes[spin, kind] = _cut_sharply(
                region, space, weights, density, None if kept is None else kept[spin, kind]
            )
            parts[spin].append(Faded.whole(orbitals))
    occupied = [len(both[0].presence) for both in parts]
    if is_rohf:
        unpaired = [each.orbitals.shape[1] - fewer[0].shape[1] for each in canonical.occupied]
        occupied = [occupied[0] + n for n in unpaired]
        parts = [[parts[0][0], Faded.whole(shells), parts[0][1]]] * 2
    cluster = _padded([Faded.joined(each) for each in parts], occupied)
    return cluster if region.fades else replace(cluster, cuts=Cuts(asked, sizes))


def _padded(channels: list[Faded], occupied: list[int]) -> RegionCluster:
    """Columns of zeros make up for the channel that has fewer orbitals."""
    sizes = np.array([len(each.presence) for each in channels])
    norb, lacking = len(channels[0].orbitals), sizes.max() - sizes
    channels = [
        Faded.joined([each, Faded.whole(np.zeros((norb, n)))])
        for each, n in zip(channels, lacking, strict=True)
    ]
    return RegionCluster(
        np.array([each.orbitals for each in channels]),
        np.transpose([occupied, sizes - occupied])[None],
        np.array([each.presence for each in channels]),
        np.array([each.levels for each in channels]),
    )


def _pair_density(pairs: NaturalOrbitals | None, spin: int, kind: int, space: Array) -> Array:
    """The density of the holes (0) or of the particles (1), within the orbitals `space`."""
    if pairs is None:
        return np.zeros((space.shape[1],) * 2)
    return _within(space, pairs.orbitals[spin][kind], np.minimum(pairs.occupations[spin][kind], 1))


def _within(space: Array, orbitals: Array, values: Array) -> Array:
    """The matrix that has these eigenvectors and eigenvalues, in the orbitals `space`."""
    overlaps = space.T @ orbitals
    return (overlaps * values) @ overlaps.T


def _cut_sharply(
    region: Region, space: Array, weights: Array, density: Array, kept: Array | None
) -> tuple[Array, tuple[int, int]]:
    """The cluster's part of `space`, whose columns have these falling `weights`, and its sizes."""
    own = int(np.sum(weights > max(region.least_weight, ENTANGLED)))
    own = int(kept[0]) if kept is not None and region.least_weight else own
    occupations, natural = np.linalg.eigh(-density[own:, own:])
    added = NaturalOrbitals.above(-occupations, region.threshold) if region.threshold else 0
    added = added if kept is None else min(int(kept[1]), len(occupations))
    return np.hstack([space[:, :own], space[:, own:] @ natural[:, :added]]), (own, added)

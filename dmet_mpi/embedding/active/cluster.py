"""The cluster of an active region: its orbitals with their bath, and MP2 natural orbitals on top.

A fragment and its DMET bath span the occupied and the virtual directions that have any weight on
the fragment. They are found in that form here, so the cluster's determinant is known exactly.
"""

import numpy as np

from dmet_mpi.common import Array, Saved
from dmet_mpi.embedding.active.region import Region
from dmet_mpi.embedding.baths.base import EmbeddingBasis
from dmet_mpi.embedding.theory.natural_orbitals import NaturalOrbitals
from dmet_mpi.embedding.theory.pair_densities import Canonical

ENTANGLED = 1e-12  # a smaller weight on the region is the mean field's noise


def region_cluster(
    region: Region,
    canonical: Canonical,
    pairs: NaturalOrbitals | None,
    is_rohf: bool,
    earlier: Saved | None,
) -> EmbeddingBasis:
    """`pairs` are the natural orbitals of the region's MP2 pairs, if the cluster is to grow.
    `earlier` is what a nearby geometry has saved, whose numbers of orbitals are then kept.

    Under ROHF both spins get the same orbitals, with all open shells among them. The cluster saves
    `sizes` (nspin, 2, 2): for the occupied and the virtual orbitals, the bath's and the added ones.
    """
    spaces = [
        [o.orbitals, v.orbitals] for o, v in zip(canonical.occupied, canonical.virtual, strict=True)
    ]
    channels = [[spin] for spin in range(len(spaces))]
    if is_rohf:
        fewer, more = sorted(spaces, key=lambda both: both[0].shape[1])
        shells = more[0] @ np.linalg.svd(fewer[0].T @ more[0])[2][fewer[0].shape[1] :].T
        spaces, channels = [[fewer[0], more[1]]], [[0, 1]]
    asked = np.r_[region.threshold or 0.0, region.least_weight, region.orbitals]
    kept = earlier["sizes"] if earlier and np.array_equal(earlier["asked"], asked) else None
    sizes = np.zeros((len(spaces), 2, 2), dtype=int)
    for spin, kind in np.ndindex(len(spaces), 2):
        space = spaces[spin][kind]
        density = np.mean([_pair_density(pairs, s, kind, space) for s in channels[spin]], axis=0)
        spaces[spin][kind], sizes[spin, kind] = _chosen(
            region, space, density, None if kept is None else kept[spin, kind]
        )
    if is_rohf:
        columns = np.hstack([spaces[0][0], shells, spaces[0][1]])
        unpaired = [each.orbitals.shape[1] - fewer[0].shape[1] for each in canonical.occupied]
        spaces = [np.hsplit(columns, [spaces[0][0].shape[1] + n]) for n in unpaired]
    counts = np.array([[each.shape[1] for each in both] for both in spaces])
    saved = {"counts": counts[None], "sizes": sizes, "asked": asked}
    saved["fragment"] = np.arange(len(spaces[0][0]))  # all of the cluster's energy counts
    return EmbeddingBasis(NaturalOrbitals(spaces, []).basis(counts), saved)


def _pair_density(pairs: NaturalOrbitals | None, spin: int, kind: int, space: Array) -> Array:
    """The density of the holes (0) or of the particles (1), within the orbitals `space`."""
    if pairs is None:
        return np.zeros((space.shape[1],) * 2)
    overlaps = space.T @ pairs.orbitals[spin][kind]
    return (overlaps * np.minimum(pairs.occupations[spin][kind], 1.0)) @ overlaps.T


def _chosen(
    region: Region, space: Array, density: Array, kept: Array | None
) -> tuple[Array, tuple[int, int]]:
    """The cluster's part of the occupied or of the virtual orbitals, and its two sizes."""
    _, values, directions = np.linalg.svd(space[region.orbitals])
    own = int(np.sum(values**2 > max(region.least_weight, ENTANGLED)))
    own = int(kept[0]) if kept is not None and region.least_weight else own
    rest = directions[own:].T
    occupations, natural = np.linalg.eigh(-rest.T @ density @ rest)
    added = NaturalOrbitals.above(-occupations, region.threshold) if region.threshold else 0
    added = added if kept is None else min(int(kept[1]), len(occupations))
    return space @ np.hstack([directions[:own].T, rest @ natural[:, :added]]), (own, added)

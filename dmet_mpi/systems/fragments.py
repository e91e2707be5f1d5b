"""Which fragment each atom or orbital belongs to: by tiles or by lists."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.spelling import listed


def tile_labels(lattice: Sequence[int], tile: Sequence[int]) -> Array:
    if len(tile) != len(lattice):
        raise InputError(f"{tile} needs one length for each axis of the lattice {list(lattice)}")
    if any(length % side for length, side in zip(lattice, tile, strict=True)):
        raise InputError(
            f"the tile {tile} does not divide the lattice {list(lattice)}; "
            "choose lengths that do, or list the sites in fragments.atoms"
        )
    sites = np.unravel_index(np.arange(math.prod(lattice)), lattice)
    tiles = tuple(index // side for index, side in zip(sites, tile, strict=True))
    return np.asarray(np.ravel_multi_index(tiles, tuple(np.floor_divide(lattice, tile))))


def listed_labels(groups: Sequence[Sequence[int]], count: int | None, noun: str) -> Array | None:
    uses = Counter(index for group in groups for index in group)
    faults = []
    if repeated := sorted(index for index, times in uses.items() if times > 1):
        faults.append(
            f"fragments overlap in {noun} {listed(repeated)}; list each {noun} exactly once"
        )
    if count is not None:
        if beyond := sorted(index for index in uses if index >= count):
            faults.append(
                f"there is no {noun} {listed(beyond)}; "
                f"indices count from 0, so the last of the {count} is {count - 1}"
            )
        if missing := [index for index in range(count) if index not in uses]:
            faults.append(
                f"{noun} {listed(missing)} missing: the fragments must cover every {noun}"
            )
    if faults:
        raise InputError(faults)
    if count is None:
        return None
    labels = np.empty(count, dtype=int)
    for label, group in enumerate(groups):
        labels[list(group)] = label
    return labels


@lru_cache(maxsize=4)
def members(labels: bytes, count: int) -> tuple[Array, ...]:
    """Each fragment's orbitals. Cached, so that the points of a scan share them."""
    fragment = np.frombuffer(labels, dtype=int)
    sizes = np.bincount(fragment, minlength=count)
    if not sizes.all():
        empty = listed(np.flatnonzero(sizes == 0).tolist())
        raise InputError(f"fragment {empty} has no orbitals; join its atoms to another fragment")
    order = np.argsort(fragment, kind="stable")
    order.setflags(write=False)
    return tuple(np.split(order, np.cumsum(sizes)[:-1]))

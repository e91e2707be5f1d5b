"""The lattices that have a name."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmet_mpi.common import Array

Bond = tuple[int, int, tuple[int, ...], Any]  # the value of a hopping may be complex

_HEXAGONAL: list[list[float]] = [[1, 0], [0.5, 0.75**0.5]]


@dataclass(frozen=True)
class Named:
    vectors: list[list[float]]
    sites: list[list[float]]  # in units of the vectors
    neel: list[int]  # the sign of each site of a cell,
    alternates: list[int]  # and 1 for each axis along which it changes from cell to cell


NAMED = {
    "chain": Named([[1]], [[0]], [1], [1]),
    "square": Named(np.eye(2).tolist(), [[0, 0]], [1], [1, 1]),
    "cubic": Named(np.eye(3).tolist(), [[0, 0, 0]], [1], [1, 1, 1]),
    "triangular": Named(_HEXAGONAL, [[0, 0]], [1], [1, 0]),
    "honeycomb": Named(_HEXAGONAL, [[0, 0], [1 / 3, 1 / 3]], [1, -1], [0, 0]),
    "kagome": Named(_HEXAGONAL, [[0, 0], [0.5, 0], [0, 0.5]], [1, -1, 0], [0, 0]),
    "three-band": Named(np.eye(2).tolist(), [[0, 0], [0.5, 0], [0, 0.5]], [1, 0, 0], [1, 1]),
}
HYPERCUBIC = ("chain", "square", "cubic")


def neighbours(name: str, shape: tuple[int, ...], order: int, value: float) -> list[Bond]:
    """The bonds to nearest (1) or next-nearest (2) neighbours, each once."""
    if name in HYPERCUBIC:
        return [(0, 0, shift, value) for shift in _hypercubic(shape, order)]
    lattice, found = NAMED[name], {}
    sites = np.array(lattice.sites)
    for a, b, shift in itertools.product(range(len(sites)), range(len(sites)), np.ndindex(5, 5)):
        step = shift[0] - 2, shift[1] - 2
        if (a, (0, 0)) < (b, step):
            found[a, b, step] = round(
                np.linalg.norm((sites[b] + step - sites[a]) @ lattice.vectors), 6
            )
    length = sorted(set(found.values()))[order - 1]
    return [(*bond, value) for bond, distance in found.items() if distance == length]


def three_band_sign(first: int, second: int, shift: tuple[int, ...]) -> int:
    """Of a hopping of holes between d (0), p_x (1) and p_y (2), from the orbitals' lobes."""
    sites = np.array(NAMED["three-band"].sites)
    x, y = np.sign(sites[second] + shift - sites[first])
    return int(-x * y if first else x - y)


def _hypercubic(shape: tuple[int, ...], order: int) -> Iterator[tuple[int, ...]]:
    """An axis of length 1 has no bonds, and no site has one to itself."""
    steps = [(-1, 0, 1) if length > 1 else (0,) for length in shape]
    is_chain = sum(length > 1 for length in shape) == 1
    for step in itertools.product(*steps):
        if step > (0,) * len(shape) and np.count_nonzero(step) == (1 if is_chain else order):
            shift = tuple(order * s for s in step) if is_chain else step
            if np.mod(shift, shape).any():
                yield shift


def neel_pattern(shape: tuple[int, ...], signs: Array, alternates: Array) -> Array:
    """Over all sites."""
    phases = np.tensordot(alternates, np.indices(shape), axes=1).ravel() % 2
    return np.outer(1.0 - 2 * phases, signs).ravel()

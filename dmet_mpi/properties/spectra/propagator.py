"""The Green's function of one channel of a lattice: G(K, z) = [z - f(K) - Sigma(z)]^-1.

K runs over the zone of the lattice's translations, whose cell holds whole fragments.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.self_energy import LocalSelfEnergy
from dmet_mpi.symmetry.torus import Torus
from dmet_mpi.symmetry.translations import Translations

BATCH = 1 << 19  # numbers in the matrices that are inverted at a time
# The trapezoid rule in log y converges exponentially. Its first node, in units of the hopping, acts
# as a temperature.
NODES = 1e-3 * np.exp(0.75 * np.arange(25))
FAINT = 1e-4  # a pole of Sigma with a smaller residue, over the hopping squared, closes no gap


@dataclass(frozen=True)
class Propagator:
    torus: Torus  # its cell has this channel's orbitals
    cells: Translations
    fock: Array  # (norb, ncell)
    parts: list[LocalSelfEnergy]
    unit: float  # the hopping
    is_folded: Array  # see Model.is_folded
    is_paired: bool = False  # whether the odd orbitals hold holes

    @cached_property
    def blocks(self) -> Array:
        return self.cells.hermitian_to_k(self.fock)

    @property
    def size(self) -> int:
        return len(self.cells.cell)

    @property
    def charges(self) -> Array:
        """Of the cell's fermions."""
        return np.where(self.is_paired & (self.cells.cell % 2 == 1), -1, 1)

    def shifted(self, potential: float) -> Self:
        """With a chemical potential. A pole of Sigma moves as the fermions do that it couples to,
        so that a state without pairs keeps its spectrum."""
        parts = []
        for each in self.parts:
            charges, weights = (
                self.charges[self.cells.column[each.orbitals]],
                abs(each.couplings) ** 2,
            )
            static = each.static - potential * np.diag(charges)
            levels = each.levels - potential * (charges @ weights) / weights.sum(axis=0)
            parts.append(replace(each, static=static, levels=levels))
        return replace(self, parts=parts)

    def sigma(self, z: Array) -> Array:
        """(frequency, ncell, ncell)."""
        found = np.zeros((len(z), self.size, self.size), complex)
        for each in self.parts:
            columns = self.cells.column[each.orbitals]
            found[:, columns[:, None], columns] = each.at(z)
        return found

    def each_frequency(self, z: Array, blocks: Array) -> Iterator[Array]:
        """G as (frequency, K, ncell, ncell) for these blocks of f, a few frequencies at a time."""
        step = max(BATCH // blocks.size, 1)
        for some in (z[start : start + step] for start in range(0, len(z), step)):
            inverse = some[:, None, None] * np.eye(self.size) - self.sigma(some)
            yield np.linalg.inv(inverse[:, None] - blocks)

    def local(self, z: Array) -> Array:
        """The diagonal of G in the cell, as (frequency, ncell)."""
        shares = self.cells.weights / self.cells.n_cells
        found = [shares @ np.einsum("wkaa->wka", x) for x in self.each_frequency(z, self.blocks)]
        return np.vstack([np.zeros((0, self.size)), *found])

    def charge(self) -> float:
        """That of a cell if all levels below zero are filled: n = 1/2 + int Re G(iy) dy / pi."""
        nodes = self.unit * NODES
        filling = 0.5 + np.log(NODES[1] / NODES[0]) / np.pi * nodes @ self.local(1j * nodes).real
        return float(self.charges @ filling)

    def levels(self, energy: float = 0.0) -> Array:
        """The eigenvalues (K, ncell) of f + Sigma at a real energy."""
        return np.linalg.eigvalsh(self.blocks + self._strong.sigma(np.array([energy]))[0])

    def poles_below(self, energy: float) -> int:
        """The number of G's poles, by the inertia of f with Sigma's poles as further orbitals."""
        own = sum(np.count_nonzero(each.levels < energy) for each in self._strong.parts)
        return int(own * len(self.blocks) + np.count_nonzero(self.levels(energy) < energy))

    def edges(self) -> tuple[float, float]:
        """The last pole below zero and the first above it. One on which the Fermi level sits is
        both. An empty or a full channel has one of them at infinity."""
        near = 3 * NODES[0] * self.unit
        return self._next_pole(near, -1), self._next_pole(-near, 1)

    def _next_pole(self, start: float, sign: int) -> float:
        count = self.poles_below(start)
        return start + sign * _first(
            lambda x: self.poles_below(start + sign * x) != count, self.unit
        )

    @cached_property
    def _strong(self) -> Self:
        parts = []
        for each in self.parts:
            kept = np.sum(abs(each.couplings) ** 2, axis=0) > FAINT * self.unit**2
            parts.append(replace(each, levels=each.levels[kept], couplings=each.couplings[:, kept]))
        return replace(self, parts=parts)


def _first(has_passed: Callable[[float], bool], unit: float) -> float:
    """The least positive x that has, by bisection."""
    low, high = 0.0, unit / np.e
    while not has_passed(high):
        if (high := 4 * high) > 1e6 * unit:
            return np.inf
    while high - low > 1e-7 * unit:
        middle = (low + high) / 2
        low, high = (low, middle) if has_passed(middle) else (middle, high)
    return high

"""A Gamma-centred mesh of k-points, and the cells of its supercell; both are in C order.

M(k) = sum_R exp(-ikR) M(R, 0), as for lattices and in PySCF.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.symmetry.shift_groups import flat_indices
from dmet_mpi.symmetry.translations import Translations


@dataclass(frozen=True)
class Mesh:
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def points(self) -> Array:
        """(N, 3), in whole numbers."""
        return np.indices(self.shape).reshape(3, -1).T

    @cached_property
    def opposite(self) -> Array:
        return flat_indices(-self.points, self.shape)

    @cached_property
    def transfers(self) -> list[int]:
        """One of each pair q and -q."""
        return np.flatnonzero(np.arange(len(self)) <= self.opposite).tolist()

    def plus(self, q: int) -> Array:
        """k + q for every k."""
        return flat_indices(self.points + self.points[q], self.shape)

    def phases(self, cells: Array) -> Array:
        """exp(ikR) as (k, R), for cells by their index."""
        return np.exp(2j * np.pi * (self.points / self.shape) @ self.points[cells].T)

    def to_k(self, columns: Array) -> Array:
        """(..., N n, m) -> (..., N, n, m)."""
        lead, (rows, m) = columns.shape[:-2], columns.shape[-2:]
        by_cell = columns.reshape(*lead, *self.shape, rows // len(self), m)
        return np.fft.fftn(by_cell, axes=(-5, -4, -3)).reshape(
            *lead, len(self), rows // len(self), m
        )

    def from_k(self, blocks: Array) -> Array:
        """The real part of the inverse."""
        lead, (_, n, m) = blocks.shape[:-3], blocks.shape[-3:]
        by_cell = np.fft.ifftn(blocks.reshape(*lead, *self.shape, n, m), axes=(-5, -4, -3))
        return by_cell.real.reshape(*lead, len(self) * n, m).copy()

    def real(self, blocks: Array) -> Array:
        """Blocks (..., N, n, m) made to obey M(-k) = M(k)*."""
        return (blocks + blocks[..., self.opposite, :, :].conj()) / 2

    def couplings(self, cells: Translations) -> Array:
        """The differences of two k-points that a matrix with these translations can join."""
        width = cells.orbitals.size // len(self)
        copies = cells.orbitals.reshape(cells.n_cells, -1)[:, 0] // width
        phases = self.phases(copies)
        return np.flatnonzero(np.abs(phases - phases[:, :1]).max(axis=1) < 1e-8)

    def blocks(self, cells: Translations, matrices: Array, offsets: Array) -> Array:
        """M(k, k + g) as (nspin, g, N, n, n), of stored matrices (nspin, N n, ncell)."""
        columns = self.to_k(matrices)
        return np.stack([columns @ self._spread(cells, g) / len(offsets) for g in offsets], axis=1)

    def stored(self, cells: Translations, blocks: Array, offsets: Array) -> Array:
        """The inverse of `blocks`."""
        parts = (blocks[:, at] @ self._spread(cells, g).conj().mT for at, g in enumerate(offsets))
        return self.from_k(sum(parts, np.zeros(1)))

    def _spread(self, cells: Translations, g: int) -> Array:
        """(N, ncell, n): the phase of each stored column in the Bloch orbitals of k + g."""
        width = cells.orbitals.size // len(self)
        phases = self.phases(cells.cell // width)[self.plus(g)]
        return phases[:, :, None] * np.eye(width)[cells.cell % width]

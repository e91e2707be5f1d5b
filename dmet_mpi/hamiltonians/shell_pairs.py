"""The pairs of basis functions that overlap. Their number grows linearly with a long molecule."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from pyscf import gto

from dmet_mpi.common import Array, Progress

BLOCK_BYTES = 3e7  # of half-transformed integrals; larger blocks are no faster


class Pairs:
    """Pairs a >= b of functions, by rising a, as the rows of arrays (npair, any)."""

    def __init__(self, kept: Array) -> None:
        """`kept` (nao, nao) marks them."""
        self.nao, (self.a, self.b) = len(kept), np.nonzero(np.tril(kept))
        self.starts = np.searchsorted(self.a, np.arange(self.nao + 1))  # the first row of each a

    @classmethod
    def overlapping(cls, mol: gto.Mole, precision: float) -> "Pairs":
        shell = np.repeat(np.arange(mol.nbas), np.diff(mol.ao_loc_nr()))
        kept = mol.get_overlap_cond() < -np.log(precision)
        return cls((kept | kept.T)[shell][:, shell])

    def __len__(self) -> int:
        return len(self.a)

    def of_shells(
        self, mol: gto.Mole, first: int, end: int
    ) -> tuple[slice, int, tuple[Array, Array]]:
        """For the functions a of some shells: their rows, the first shell of any partner b, and
        where each pair lies in the rectangle of those shells."""
        offsets = mol.ao_loc_nr()
        rows = slice(self.starts[offsets[first]], self.starts[offsets[end]])
        low = int(np.searchsorted(offsets, self.b[rows].min(), side="right")) - 1
        return rows, low, (self.a[rows] - offsets[first], self.b[rows] - offsets[low])

    def shell_ranges(self, mol: gto.Mole, weights: Array, count: int) -> list[range]:
        """All shells in `count` ranges, whose pairs have nearly equal sums of `weights`."""
        before = np.r_[0, weights.cumsum()][self.starts[mol.ao_loc_nr()]]
        even = np.linspace(0, before[-1], count + 1)
        return [range(*ends) for ends in pairwise(np.abs(before[:, None] - even).argmin(axis=0))]

    def pack(self, matrices: Array) -> Array:
        """(n, npair) of symmetric matrices, such that a sum over pairs is one over all a and b."""
        return matrices[:, self.a, self.b] * np.where(self.a == self.b, 1, 2)

    def unpack(self, values: Array) -> Array:
        matrices = np.zeros((len(values), self.nao, self.nao))
        matrices[:, self.a, self.b] = matrices[:, self.b, self.a] = values
        return matrices

    def transformed(self, values: Array, left: Array, right: Array, progress: Progress) -> Array:
        """X[pq, :] from X[ab, :]; only p >= q if `left` is `right`. Give the fewer as `left`."""
        sizes = right.shape[1], left.shape[1]
        q, p = (
            np.tril_indices(sizes[0])
            if left is right
            else np.indices(sizes[::-1])[::-1].reshape(2, -1)
        )
        result, start = np.empty((len(p), values.shape[1])), 0
        for half in self.half_transformed(values, left, progress):
            block = (right.T @ half).reshape(*sizes, -1)[q, p]
            result[:, start : (start := start + block.shape[1])] = block
        return result

    def half_transformed(
        self, values: Array, orbitals: Array, progress: Progress
    ) -> Iterator[Array]:
        """sum_b X[ab, P] C[b, i] as (a, i P), for one block of columns P after another."""
        width, step = values.shape[1], int(BLOCK_BYTES / 8 / max(orbitals.size, 1)) + 16
        for start in range(0, width if orbitals.size else 0, step):
            progress(f"transforming integrals, {100 * start // width}%")
            block = values[:, start : start + step]
            half = np.empty((*orbitals.shape, block.shape[1]))
            for result, (partners, rows) in zip(half, self._partners, strict=True):
                np.dot(orbitals[partners].T, block[rows], out=result)
            yield half.reshape(len(half), -1)

    @cached_property
    def _partners(self) -> list[tuple[Array, Array]]:
        """For each function: those that it overlaps, and the rows of these pairs."""
        rows = np.full((self.nao,) * 2, -1)
        rows[self.a, self.b] = rows[self.b, self.a] = np.arange(len(self))
        return [(np.flatnonzero(row >= 0), row[row >= 0]) for row in rows]

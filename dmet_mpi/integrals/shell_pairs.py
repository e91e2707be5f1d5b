"""The pairs of basis functions that overlap. Their number grows linearly with a long molecule."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from pyscf import gto
from scipy.sparse import csr_array

from dmet_mpi.common import Array, Progress

BLOCK_BYTES = 3e7  # of half-transformed integrals; larger blocks are no faster
SAMPLED = 300  # shells


def with_shells(mol: gto.Mole, shells: Array) -> gto.Mole:
    """The same nuclei, with only these shells, which may also be given by a mask."""
    part = mol.copy(deep=False)
    part._bas, part._env = mol._bas[shells], mol._env.copy()
    return part


def partner_counts(mol: gto.Mole, precision: float) -> Array:
    """For each function a, the number of b <= a that it overlaps. In a large molecule that is
    interpolated between a sample of the shells."""
    offsets = mol.ao_loc_nr()
    if mol.nbas <= 2 * SAMPLED:
        return np.diff(Pairs.overlapping(mol, precision).starts)
    shells = np.unique(np.random.default_rng(0).integers(mol.nbas, size=SAMPLED))
    widths = np.array([1 / mol.bas_exp(shell).min() for shell in range(mol.nbas)])
    points, counts = mol.atom_coords()[[mol.bas_atom(shell) for shell in range(mol.nbas)]], []
    for shell in shells.tolist():
        upto = slice(shell + 1)
        decay = np.sum((points[upto] - points[shell]) ** 2, axis=1) / (widths[upto] + widths[shell])
        counts.append((decay < -np.log(precision)) @ np.diff(offsets[: shell + 2]))
    return np.interp(np.arange(offsets[-1]), offsets[shells], counts)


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

    def exchange(self, eri: Array, density: Array, progress: Progress) -> Array:
        """K of a symmetric density from the integrals (npair, npair)."""
        halves, order = np.where(self.a == self.b, 0.5, 1.0), np.arange(len(self))
        first, second = (
            csr_array((halves, (x, order)), (self.nao, len(self))) for x in (self.a, self.b)
        )
        with_a, with_b, result = density[:, self.a], density[:, self.b], np.zeros_like(density)
        for a, (start, end) in enumerate(pairwise(self.starts)):
            progress("exchange")
            b, rows = self.b[start:end], eri[start:end] * halves[start:end, None]
            for seen, target in ((with_b, first), (with_a, second)):
                result[a] += target @ np.einsum("bx,bx->x", rows, seen[b])
                result[b] += (target @ (rows * seen[a]).T).T
        return result

    def transformed(self, values: Array, left: Array, right: Array, progress: Progress) -> Array:
        """X[pq, :] from X[ab, :]; only p >= q if `left` is `right`. Give the fewer as `left`."""
        sizes, same = (right.shape[1], left.shape[1]), left is right
        q, p = np.tril_indices(sizes[0]) if same else np.indices(sizes[::-1])[::-1].reshape(2, -1)
        result, start = np.empty((len(p), values.shape[1])), 0
        for half in self.half_transformed(values, left, progress, lower=same):
            block = (right.T @ half).reshape(*sizes, half.shape[1] // sizes[1])
            part = slice(start, start := start + block.shape[2])
            result[:, part] = block[q, p] + block[p, q] if same else block[q, p]
        return result

    def half_transformed(
        self, values: Array, orbitals: Array, progress: Progress, lower: bool = False
    ) -> Iterator[Array]:
        """sum_b X[ab, P] C[b, i] as (a, i P), for one block of columns P after another. With
        `lower`, of the triangle that gives X when its transpose is added."""
        width, step = values.shape[1], int(BLOCK_BYTES / 8 / max(orbitals.size, 1)) + 16
        terms: list[tuple[Array, Any]]
        if lower:
            weighted = orbitals[self.b] * np.where(self.a == self.b, 0.5, 1.0)[:, None]
            terms = [(weighted[i:j].T, slice(i, j)) for i, j in pairwise(self.starts.tolist())]
        else:
            terms = [(orbitals[partners].T, rows) for partners, rows in self._partners]
        for start in range(0, width if orbitals.size else 0, step):
            progress(f"transforming integrals, {100 * start // width}%")
            block = values[:, start : start + step]
            half = np.empty((*orbitals.shape, block.shape[1]))
            for result, (coefficients, rows) in zip(half, terms, strict=True):
                np.matmul(coefficients, block[rows], out=result)
            yield half.reshape(len(half), -1)

    @cached_property
    def _partners(self) -> list[tuple[Array, Array]]:
        """For each function: those that it overlaps, and the rows of these pairs."""
        rows = np.full((self.nao,) * 2, -1)
        rows[self.a, self.b] = rows[self.b, self.a] = np.arange(len(self))
        return [(np.flatnonzero(row >= 0), row[row >= 0]) for row in rows]


def atom_of_each(basis: gto.Mole) -> Array:
    """The atom that each function is on."""
    return np.repeat(basis._bas[:, gto.ATOM_OF], np.diff(basis.ao_loc_nr())).astype(int)


def free_atom(mol: gto.Mole, atom: int) -> gto.Mole:
    """One atom, with its functions and its ECP."""
    free = mol.copy(deep=False)
    free._atom, free._atm = mol._atom[atom : atom + 1], mol._atm[atom : atom + 1]
    free._bas, free._ecpbas = (r[r[:, gto.ATOM_OF] == atom] for r in (mol._bas, mol._ecpbas))
    free._bas[:, gto.ATOM_OF] = free._ecpbas[:, gto.ATOM_OF] = 0
    return free

"""Strings in the order in which the bath's operators are dense blocks, and those blocks."""

from collections.abc import Iterator
from functools import lru_cache
from math import comb

import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array
from dmet_mpi.solvers.fci.spin_coupling import bath_operators
from dmet_mpi.solvers.fci.strings import strings

GATHERED = 100_000  # numbers of the vector in one matrix product, to stay in the cache


class Sectors:
    """One spin's strings by the bath's electrons, then the fragment's string, then the bath's."""

    def __init__(self, norb: int, nelec: int, n_bath: int) -> None:
        self.strings, self.n_bath = strings(norb, nelec), n_bath
        self.size, filled = self.strings.size, self.strings.occupations
        counts = filled[:, -n_bath:].sum(axis=1).astype(int)
        # PySCF's order is that of the binary numbers.
        self.order = np.lexsort([*filled[:, -n_bath:].T, *filled[:, :-n_bath].T, counts])
        self.place, self.occupations = np.argsort(self.order), filled[self.order]
        self._counts = counts[self.order]

    def within(self, rows: slice) -> Iterator[tuple[int, slice]]:
        """The bath's electrons in each sector of these strings, and where in them it lies."""
        counts = self._counts[rows]
        for n in np.unique(counts).tolist():
            yield n, slice(*np.searchsorted(counts, [n, n + 1]).tolist())

    def bounds(self, parts: int) -> Array:
        """Nearly even shares, none of which splits the strings that agree on the fragment."""
        fragment = self.occupations[:, : -self.n_bath]
        changes = np.flatnonzero(np.diff(fragment, axis=0).any(axis=1)) + 1
        starts, even = np.r_[0, changes, self.size], np.linspace(0, self.size, parts + 1)
        return starts[np.abs(starts[:, None] - even).argmin(axis=0)]

    def operator(self, matrix: Array) -> csr_array:
        """The one-body operator with these elements (norb, norb)."""
        return self.strings.stacked(matrix[None])[self.order][:, self.order]

    def removed(self, count: int) -> tuple[Array, Array, Array]:
        """`Strings.removed`, with addresses in this order."""
        address, sign, label = self.strings.removed(count)
        return self.place[address], sign, label


class BathTerms:
    """All terms that lie within the bath: `h1` (1 or 2, n, n) and the opposite spins' `eri`.

    They leave the fragment's strings alone, so a rank applies them to its own rows. For each alpha
    string of the bath they are one product with the few strings that one hop links to it.
    """

    def __init__(self, h1: Array, eri: Array, beta: Sectors, dtype: type) -> None:
        self._n = len(eri)
        self._sectors: list[tuple[slice, Array, Array]] = []
        for n, columns in beta.within(slice(None)):
            hops = bath_operators(self._n, n)
            terms = np.tensordot(eri, hops) + np.multiply.outer(h1[0], np.eye(hops.shape[-1]))
            own = np.tensordot(h1[-1], hops)
            self._sectors.append((columns, terms.mT.astype(dtype, "C"), own.T.astype(dtype)))

    def add(self, n_alpha: int, ci: Array, sigma: Array) -> None:
        """For rows that make up whole strings of the fragment, with `n_alpha` in the bath."""
        partners, codes, occupations = _links(self._n, n_alpha)
        for columns, terms, own in self._sectors:
            d_a, d_b = len(partners), len(own)
            staying = np.einsum("Ip,ppji->Iji", occupations.astype(own.dtype), terms) + own
            hopping = terms.reshape(-1, d_b, d_b)
            # In any other layout, each `take` would copy the whole table.
            table = np.ascontiguousarray(np.concatenate([hopping, -hopping, staying]))
            shape = (-1, d_a, (columns.stop - columns.start) // d_b, d_b)
            source, target = ci[:, columns].reshape(shape), sigma[:, columns].reshape(shape)
            step = max(GATHERED // (partners.shape[1] * source[0, 0].size), 1)
            for start in range(0, len(source), step):
                block = source[start : start + step].transpose(1, 3, 0, 2).copy()
                flat = block.reshape(d_a, d_b, -1)
                result = np.empty_like(flat)
                for out, linked, code in zip(result, partners, codes, strict=True):
                    gathered = flat.take(linked, axis=0).reshape(-1, flat.shape[2])
                    np.dot(table.take(code, axis=0).reshape(-1, d_b).T, gathered, out=out)
                target[start : start + step] += result.reshape(block.shape).transpose(2, 0, 3, 1)


@lru_cache(maxsize=32)
def _links(norb: int, nelec: int) -> tuple[Array, Array, Array]:
    """For each string: those one hop away and itself, their places in the table of signed terms,
    and its occupations."""
    size, hops = comb(norb, nelec), bath_operators(norb, nelec).transpose(2, 3, 0, 1)
    row, partner, p, q = np.nonzero(hops * (1 - np.eye(norb)))
    code = p * norb + q + norb**2 * (hops[row, partner, p, q] < 0)
    own, shape = np.arange(size), (size, nelec * (norb - nelec))
    return (
        np.column_stack([partner.reshape(shape), own]),
        np.column_stack([code.reshape(shape), 2 * norb**2 + own]),
        strings(norb, nelec).occupations,
    )

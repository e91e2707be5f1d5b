"""Occupation strings of one spin, in PySCF's order, and the operators that act on them.

The tables are a few lines of numpy; taking them from PySCF would cost a small lattice run more in
imports than in all its solves.
"""

from functools import cached_property, lru_cache
from itertools import combinations
from math import comb, prod

import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array


class Strings:
    """All ways to put `nelec` electrons in `norb` orbitals. Get one from `strings`."""

    def __init__(self, norb: int, nelec: int) -> None:
        self.norb, self.nelec = norb, nelec
        self.size = comb(norb, nelec) if nelec >= 0 else 0
        descending = list(combinations(range(norb - 1, -1, -1), nelec)) if self.size else []
        # (size, nelec): the occupied orbitals, in rising order
        self.orbitals = np.array(descending, int).reshape(self.size, max(nelec, 0))[::-1, ::-1]

    @cached_property
    def occupations(self) -> Array:
        """(size, norb), of zeros and ones."""
        occupations = np.zeros((self.size, self.norb))
        np.put_along_axis(occupations, self.orbitals, 1.0, axis=1)
        return occupations

    @cached_property
    def _without(self) -> Array:
        """(size, nelec): the address of each string without its first, second, ... electron."""
        k = self.orbitals.shape[1]
        # A string's address is the sum of C(orbital, place) over its electrons.
        ways = [[min(comb(p, m), 2**62) for m in range(k + 1)] for p in range(self.norb)]
        table, place = np.array(ways), np.arange(k)
        kept, moved = table[self.orbitals, place + 1], table[self.orbitals, place]
        return kept.cumsum(1) - kept + moved.sum(1, keepdims=True) - moved.cumsum(1)

    @cached_property
    def removal(self) -> tuple[Array, Array]:
        """Addresses and signs (norb, shorter strings): a_p |address[p, K]> = sign[p, K] |K>."""
        shape = (self.norb, strings(self.norb, self.nelec - 1).size)
        address, sign = np.zeros(shape, int), np.zeros(shape)
        address[self.orbitals, self._without] = np.arange(self.size)[:, None]
        sign[self.orbitals, self._without] = (-1.0) ** np.arange(self.orbitals.shape[1])
        return address, sign

    @cached_property
    def _hops(self) -> tuple[Array, Array, Array]:
        """Each nonzero <I|p+ q|J>: the flat indices of (p, q) and of (I, J), and its value."""
        address, sign = self.removal
        p, q, k = np.nonzero(sign[:, None] * sign)
        return p * self.norb + q, address[p, k] * self.size + address[q, k], sign[p, k] * sign[q, k]

    def operator(self, matrix: Array) -> Array:
        """The one-body operator with elements `matrix` (norb, norb), as (size, size)."""
        return _scatter(matrix, *self._hops, (self.size,) * 2)

    def stacked(self, matrices: Array) -> csr_array:
        """The operators of `matrices` (k, norb, norb), one below the other: (k size, size)."""
        orbitals, elements, signs = self._hops
        values = matrices.reshape(len(matrices), -1)[:, orbitals] * signs
        k, hop = np.nonzero(values)
        rows, columns = np.divmod(elements[hop], self.size)
        shape = (len(matrices) * self.size, self.size)
        return csr_array((values[k, hop], (k * self.size + rows, columns)), shape)

    def rdm1(self, ci: Array) -> Array:
        """The 1-RDM of the spin whose strings are the rows of `ci`."""
        orbitals, elements, signs = self._hops
        return _scatter(ci @ ci.T, elements, orbitals, signs, (self.norb,) * 2)

    def removed(self, count: int) -> tuple[Array, Array, Array]:
        """For each string of one or two electrons fewer, as (shorter strings, ways): the strings
        that it is left from, the signs, and the orbital p, or p norb^2 + r for the pair p > r."""
        (address, sign), label = self.removal, np.arange(self.norb)
        if count == 2:
            inner, inner_sign = strings(self.norb, self.nelec - 1).removal
            p, r = np.tril_indices(self.norb, -1)
            sign = sign[p[:, None], inner[r]] * inner_sign[r]
            address, label = address[p[:, None], inner[r]], p * self.norb**2 + r
        rest, way = (x.reshape(sign.shape[1], -1) for x in np.nonzero(sign.T))
        return address[way, rest], sign[way, rest], label[way]

    @property
    def shortened(self) -> tuple[Array, Array, Array]:
        """The reverse of `removed(1)`. For each string, as (size, nelec): the strings that one
        electron fewer leaves of it, the signs, and the electron's orbital."""
        signs = np.broadcast_to((-1.0) ** np.arange(self.nelec), self.orbitals.shape)
        return self._without, signs, self.orbitals

    @cached_property
    def _pair_hops(self) -> tuple[Array, Array, Array]:
        """Like `_hops` for <I|p+ r+ s q|J> with p > r and q > s, indexed (p, q, r, s)."""
        n, (address, sign, index) = self.norb, (x[:, :, None] for x in self.removed(2))
        return (
            (index * n + index.mT).ravel(),
            (address * self.size + address.mT).ravel(),
            (sign * sign.mT).ravel(),
        )

    def interaction(self, eri: Array) -> Array:
        """The two-body operator within this spin, as (size, size)."""
        antisymmetric = eri - eri.transpose(0, 3, 2, 1)
        # On-site integrals cancel here, up to rounding.
        if self.nelec < 2 or np.abs(antisymmetric).max() <= 1e-14 * np.abs(eri).max():
            return np.zeros((self.size, self.size))
        return _scatter(antisymmetric, *self._pair_hops, (self.size,) * 2)

    def rdm2(self, ci: Array) -> Array:
        """The 2-RDM within the spin whose strings are the rows of `ci`."""
        if self.nelec < 2:
            return np.zeros((self.norb,) * 4)
        orbitals, elements, signs = self._pair_hops
        rdm2 = _scatter(ci @ ci.T, elements, orbitals, signs, (self.norb,) * 4)
        rdm2 = rdm2 - rdm2.transpose(0, 3, 2, 1)
        return rdm2 - rdm2.transpose(2, 1, 0, 3)

    def determinant(self, orbitals: Array) -> Array:
        """The coefficients (size,) of the determinant of the first columns of `orbitals`."""
        return np.linalg.det(orbitals[self.orbitals, : self.nelec])

    def rotation(self, orbitals: Array) -> Array:
        """Overlaps (size, size) of the strings with those of the columns of `orbitals`.

        They are the minors of `orbitals`, here expanded along their first rows.
        """
        if self.nelec == 0:
            return np.ones((1, 1))
        minors = strings(self.norb, self.nelec - 1).rotation(orbitals)[self._without[:, 0]]
        rows = orbitals[self.orbitals[:, 0]]
        overlaps = np.zeros((self.size, self.size))
        for m in range(self.nelec):
            overlaps += ((-1) ** m * rows)[:, self.orbitals[:, m]] * minors[:, self._without[:, m]]
        return overlaps


def _scatter(
    values: Array, source: Array, target: Array, signs: Array, shape: tuple[int, ...]
) -> Array:
    """Sums signed elements of `values` into a new array, by flat indices."""
    flat = np.bincount(target, values.ravel()[source] * signs, prod(shape))
    return flat.reshape(shape).astype(float, copy=False)


@lru_cache(maxsize=64)
def strings(norb: int, nelec: int) -> Strings:
    return Strings(norb, nelec)


def _flip(ci: Array, norb: int, n_rows: int, n_columns: int) -> Array:
    """Moves an electron, in its orbital, from the spin of the columns to that of the rows."""
    longer = strings(norb, n_rows + 1)
    target, row_sign = longer.removal
    source, column_sign = strings(norb, n_columns).removal
    flipped = np.zeros((longer.size, source.shape[1]))
    for p in range(norb):
        rows = np.flatnonzero(row_sign[p])
        block = ci[rows].take(source[p], axis=1) * column_sign[p]
        flipped[target[p, rows]] += row_sign[p, rows, None] * block
    return flipped


def apply_spin_square(ci: Array, norb: int, n: int) -> Array:
    """S^2 = S- S+ on a vector (strings, strings) with `n` electrons of each spin."""
    if n in (0, norb):
        return np.zeros_like(ci)
    return _flip(_flip(ci, norb, n, n).T, norb, n - 1, n + 1).T

"""Occupation strings of one spin, in PySCF's order and with its signs up to one common factor.

The tables are a few lines of numpy; taking them from PySCF would cost a small lattice run more in
imports than in all its solves.
"""

from functools import cached_property, lru_cache
from itertools import combinations
from math import comb

import numpy as np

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
        pairs, elements, signs = self._hops
        flat = np.bincount(elements, matrix.ravel()[pairs] * signs, self.size**2)
        return flat.reshape(self.size, self.size).astype(float, copy=False)

    def rdm1(self, ci: Array) -> Array:
        """The 1-RDM of the spin whose strings are the rows of `ci`."""
        pairs, elements, signs = self._hops
        flat = np.bincount(pairs, (ci @ ci.T).ravel()[elements] * signs, self.norb**2)
        return flat.reshape(self.norb, self.norb).astype(float, copy=False)

    def annihilate(self, ci: Array) -> Array:
        """a_p on the first axis of `ci`: (norb, shorter strings, other axes)."""
        address, sign = self.removal
        removed = ci[address]
        removed *= sign.reshape(sign.shape + (1,) * (ci.ndim - 1))
        return removed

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


@lru_cache(maxsize=64)
def strings(norb: int, nelec: int) -> Strings:
    return Strings(norb, nelec)

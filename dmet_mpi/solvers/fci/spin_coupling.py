"""The interaction of opposite spins on a CI vector c (alpha strings, beta strings)."""

from functools import lru_cache
from itertools import product
from math import comb

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.tensors import contract
from dmet_mpi.solvers.fci.strings import Strings, strings

CACHED = 60_000  # numbers in an intermediate array that stays in the processor's cache


def significant(values: Array) -> Array:
    magnitudes = np.abs(values)
    return magnitudes > 1e-15 * magnitudes.max()


def factorise(block: Array) -> tuple[Array, Array, Array]:
    """(pq|rs) = density[p, r] [p = q] [r = s] + sum_k left[k, p, q] right[k, r, s]."""
    norb = len(block)
    p, q = np.tril_indices(norb)
    rows = block[p, q]
    rows *= significant(rows)
    # Terms that only count electrons are diagonal in the strings, and so cost nothing.
    counting = (p == q) & ~(rows * (1 - np.eye(norb))).any(axis=(1, 2))
    density = (rows.diagonal(axis1=1, axis2=2) * counting[:, None])[p == q]
    (kept,) = np.nonzero(rows.any(axis=(1, 2)) & ~counting)
    left, k = np.zeros((len(kept), norb, norb)), np.arange(len(kept))
    left[k, p[kept], q[kept]] = left[k, q[kept], p[kept]] = 1.0
    return density, left, rows[kept]


class PairCoupling:
    """sum_k A_k c B_k, with sparse operators for the factors `left` and `right`."""

    def __init__(self, left: Array, right: Array, alpha: Strings, beta: Strings) -> None:
        self._shape = alpha.size, beta.size
        count = max(1, CACHED // (alpha.size * beta.size))
        self._groups = [
            (alpha.stacked(left[k : k + count]), beta.stacked(right[k : k + count]).T.tocsr())
            for k in range(0, len(left), count)
        ]

    def apply(self, ci: Array) -> Array:
        n_a, n_b = self._shape
        transposed = np.zeros((n_b, n_a))
        for left, right in self._groups:
            transposed += right @ (left @ ci).reshape(-1, n_a, n_b).mT.reshape(-1, n_a)
        return transposed.T

    def matrix(self) -> Array:
        """All elements, (alpha strings, beta strings, alpha strings, beta strings)."""
        n_a, n_b = self._shape
        matrix = np.zeros((n_a, n_b, n_a, n_b))
        for left, right in self._groups:
            a, b = left.toarray().reshape(-1, n_a, n_a), right.toarray().reshape(n_b, -1, n_b)
            matrix += contract("kac,bkd->abcd", a, b)
        return matrix


class BathCoupling:
    """Integrals `block` that involve only the last orbitals, as those of a lattice's bath do.

    They keep the bath's numbers of electrons and leave the fragment alone. So for each pair of
    those numbers they are one small matrix, and c is a matrix (bath states, fragment states).
    """

    def __init__(self, block: Array, alpha: Strings, beta: Strings) -> None:
        n_bath = len(block)
        self._order, self._inverse, sectors = _bath_sectors(alpha, beta, n_bath)
        self._blocks = []
        for counts, part in sectors:
            a, b = (bath_operators(n_bath, n) for n in counts)
            matrix = contract("pqac,pqrs,rsbd->abcd", a, block, b)
            self._blocks.append((matrix.reshape(a.shape[-1] * b.shape[-1], -1), part))

    def apply(self, ci: Array) -> Array:
        source, target = ci.take(self._order), np.empty(ci.size)
        for matrix, part in self._blocks:
            rows = len(matrix)
            matrix.dot(source[part].reshape(rows, -1), out=target[part].reshape(rows, -1))
        return target.take(self._inverse).reshape(ci.shape)


def coupling(
    left: Array, right: Array, alpha: Strings, beta: Strings
) -> PairCoupling | BathCoupling:
    """The faster way to apply the factors from `factorise`."""
    size = alpha.size * beta.size
    if len(left) and size > 300:
        first = int((left.any(axis=(0, 1)) | right.any(axis=(0, 1))).argmax())
        n_bath = alpha.norb - first
        if comb(2 * n_bath, n_bath) ** 2 <= 8 * size:  # the blocks' elements, at the most
            block = contract("kpq,krs->pqrs", left[:, first:, first:], right[:, first:, first:])
            return BathCoupling(block, alpha, beta)
    return PairCoupling(left, right, alpha, beta)


@lru_cache(maxsize=32)
def bath_operators(norb: int, nelec: int) -> Array:
    """<I|p+ q|J> as a dense array (p, q, I, J)."""
    space = strings(norb, nelec)
    stacked = space.stacked(np.eye(norb**2).reshape(-1, norb, norb))
    return stacked.toarray().reshape(norb, norb, space.size, space.size)


@lru_cache(maxsize=4)
def _bath_sectors(
    alpha: Strings, beta: Strings, n_bath: int
) -> tuple[Array, Array, list[tuple[tuple[int, int], slice]]]:
    """An order of the determinants, its inverse, and each sector's bath electrons and place."""

    def split(space: Strings) -> list[tuple[int, Array]]:
        # The last orbitals vary most slowly, so addresses come out as (bath, fragment).
        counts = space.occupations[:, -n_bath:].sum(axis=1).astype(int)
        return [
            (n, np.flatnonzero(counts == n).reshape(comb(n_bath, n), -1))
            for n in range(counts.min(), counts.max() + 1)
        ]

    parts, sectors, end = [], [], 0
    for (n_a, rows), (n_b, columns) in product(split(alpha), split(beta)):
        parts.append((rows[:, None, :, None] * beta.size + columns[:, None]).ravel())
        sectors.append(((n_a, n_b), slice(end, end := end + parts[-1].size)))
    order = np.concatenate(parts)
    return order, np.argsort(order), sectors

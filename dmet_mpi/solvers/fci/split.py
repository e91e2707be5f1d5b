"""The Hamiltonian of a lattice impurity over spin orbitals, which may be complex.

A determinant is a string of the fragment's orbitals followed by one of the bath's. So a state has
one matrix (fragment strings, bath strings) for each number n of fermions on the fragment, and

    H = H_fragment + H_bath + sum_p n_p V_p + sum_pq (h_pq f+_p b_q + h.c.)

Here V_p is a one-body operator of the bath, which only an interaction between sites gives.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import comb
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from dmet_mpi.common import Array, Progress, silent
from dmet_mpi.errors import SolverError
from dmet_mpi.solvers.fci.strings import strings

DENSE = 130  # strings up to which an operator on them is faster as a dense matrix
GATHERED = 1 << 19  # numbers of the vector in one product for the RDMs

Sectors = dict[int, Array]  # the matrices of a state, by n


@dataclass(frozen=True)
class Removal:
    """The products of k annihilators, as: product x |address[x, K]> = sign[x, K] |K>."""

    orbitals: Array  # (products, k), rising within a product, whose last factor acts first
    address: Array  # (products, shorter strings)
    sign: Array  # the same shape; 0 where string K has one of the orbitals

    def matrix(self, size: int) -> csr_array:
        """All products, one below the other: (products * shorter strings, size)."""
        rows = np.flatnonzero(self.sign)
        return csr_array(
            (self.sign.flat[rows], (rows, self.address.flat[rows])), (self.sign.size, size)
        )


@lru_cache(maxsize=256)
def removal(norb: int, nelec: int, k: int) -> Removal:
    if k == 0:
        size = comb(norb, nelec)
        return Removal(np.empty((1, 0), int), np.arange(size)[None], np.ones((1, size)))
    address, sign = strings(norb, nelec).removal
    if k == 1:
        return Removal(np.arange(norb)[:, None], address, sign)
    inner, (r, p) = removal(norb, nelec - 1, 1), np.triu_indices(norb, 1)
    between = p[:, None], inner.address[r]
    return Removal(np.column_stack([r, p]), address[between], sign[between] * inner.sign[r])


def _one_body(matrix: Array, nelec: int) -> Any:
    """The operator on the strings of `nelec` fermions; dense if it is small."""
    space = strings(len(matrix), nelec)
    if not nelec:
        return np.zeros((1, 1))
    if space.size > DENSE:
        return space.stacked(matrix[None])
    real = space.operator(matrix.real)
    return real + 1j * space.operator(matrix.imag) if np.iscomplexobj(matrix) else real


def _two_body(eri: Array, nelec: int) -> Any:
    size = comb(len(eri), nelec)
    operator = csr_array((size, size))
    if nelec >= 2 and eri.any():
        pairs = removal(len(eri), nelec, 2)
        (r, p), (s, q) = pairs.orbitals.T[:, :, None], pairs.orbitals.T
        between = kron(csr_array(eri[p, q, r, s] - eri[p, s, r, q]), eye_array(pairs.sign.shape[1]))
        operator = csr_array(pairs.matrix(size).T @ between @ pairs.matrix(size))
    return operator if size > DENSE else operator.toarray()


def _compact(operator: Any) -> Any:
    """A sparse matrix that is largely filled is faster as a dense one."""
    is_filled = isinstance(operator, csr_array) and 12 * operator.nnz > operator.shape[0] ** 2
    return operator.toarray() if is_filled else operator


@dataclass(frozen=True)
class _Hop:
    """The hopping from one sector to the next, as a sum over the fragment's orbitals p."""

    source: int
    target: int
    rows: Array  # (p, any): the fragment's strings on which its factor does not vanish
    bath: Any  # (p, target strings, source strings): the bath's factors, dense or as a list
    scatter: csr_array  # sums the products into the target's rows, with their signs

    def add(self, ci: Sectors, sigma: Sectors) -> None:
        source = ci[self.source]
        if isinstance(self.bath, list):
            moved = np.empty((*self.rows.shape, sigma[self.target].shape[1]), source.dtype)
            for out, factor, rows in zip(moved, self.bath, self.rows, strict=True):
                out.T[:] = factor @ source[rows].T
        else:
            moved = source[self.rows] @ self.bath.mT
        sigma[self.target] += self.scatter @ moved.reshape(self.rows.size, -1)


class SplitHamiltonian:
    """Holds the two-body part. `eri` is (m, m, m, m), and one-body matrices are (m, m)."""

    progress: Progress = staticmethod(silent)

    def __init__(self, eri: Array, n_fragment: int, nelec: int, dtype: np.dtype) -> None:
        self.norb, self.nelec, self.dtype = len(eri), nelec, dtype
        self.sizes = self.n_fragment, self.n_bath = n_fragment, len(eri) - n_fragment
        self.shapes = {
            n: (comb(n_fragment, n), comb(self.n_bath, nelec - n))
            for n in range(max(nelec - self.n_bath, 0), min(n_fragment, nelec) + 1)
        }
        self.size = sum(rows * columns for rows, columns in self.shapes.values())
        own, bath = self._parts = slice(n_fragment), slice(n_fragment, None)
        across = np.einsum("pprs->prs", eri[own, own, bath, bath])
        kept = [eri[own, own, own, own], eri[bath, bath, bath, bath], across, across]
        if sum(np.abs(each).sum() for each in kept) < (1 - 1e-10) * np.abs(eri).sum():
            raise SolverError(
                "FCI over spin orbitals needs each site's orbitals in one fragment, as Hund's "
                'coupling joins them. Choose other fragments, or set solver.method = "dmrg".'
            )
        self._within = {
            n: (_two_body(kept[0], n), _two_body(kept[1], nelec - n)) for n in self.shapes
        }
        self._across = {
            n: [
                (np.flatnonzero(strings(n_fragment, n).occupations[:, p]), _one_body(v, nelec - n))
                for p, v in enumerate(across)
                if v.any()
            ]
            for n in self.shapes
        }
        self._coupling: tuple[Array, list[_Hop]] | None = None

    def sectors(self, vector: Array) -> Sectors:
        """Views of a flat vector."""
        ends = np.cumsum([rows * columns for rows, columns in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(vector, ends[:-1]), strict=True)
        return {n: part.reshape(shape) for (n, shape), part in parts}

    def product(self, h1: Array) -> Callable[[Array], Array]:
        """c -> H c on flat vectors."""
        hops = self._hops(h1[self._parts])
        within = {n: tuple(map(_compact, self._operators(h1, n))) for n in self.shapes}

        def apply(vector: Array) -> Array:
            result = np.empty_like(vector)
            ci, sigma = self.sectors(vector), self.sectors(result)
            for n, (own, bath) in within.items():
                np.add(own @ ci[n], (bath @ ci[n].T).T, out=sigma[n])
                for rows, potential in self._across[n]:
                    sigma[n][rows] += (potential @ ci[n][rows].T).T
            for hop in hops:
                self.progress("FCI product")
                hop.add(ci, sigma)
            return result

        return apply

    def diagonal(self, h1: Array) -> Array:
        result = np.empty(self.size)
        for n, energies in self.sectors(result).items():
            energies[:] = np.add.outer(*(each.diagonal().real for each in self._operators(h1, n)))
            for rows, potential in self._across[n]:
                energies[rows] += potential.diagonal().real
        return result

    def determinant(self, orbitals: Array) -> Array:
        """The state in which the `nelec` columns of `orbitals` are filled, one after the other."""
        state = {0: np.ones((1, 1), self.dtype)}
        for count, orbital in enumerate(orbitals.T):
            grown: dict[int, Any] = dict.fromkeys(range(count + 2), 0)
            own, bath = np.split(orbital.conj(), [self.n_fragment])
            for n, matrix in state.items():
                if n < self.n_fragment:
                    grown[n + 1] += _annihilators(own[None], n + 1).conj().T @ matrix
                if count - n < self.n_bath:
                    grown[n] += (-1) ** n * matrix @ _annihilators(bath[None], count - n + 1).conj()
            state = {n: matrix for n, matrix in grown.items() if np.ndim(matrix)}
        return np.concatenate([state[n].ravel() for n in self.shapes])

    def rdm1(self, vector: Array) -> Array:
        """g[p, q] = <q+ p>."""
        return self._overlaps(vector, 1).T

    def rdm2(self, vector: Array) -> Array:
        """G[p, q, r, s] = <p+ r+ s q>."""
        rdm2 = self._overlaps(vector, 2).reshape((self.norb,) * 4).transpose(1, 3, 0, 2)
        rdm2 = rdm2 - rdm2.transpose(0, 3, 2, 1)
        return rdm2 - rdm2.transpose(2, 1, 0, 3)

    def _operators(self, h1: Array, n: int) -> Iterator[Any]:
        """H_fragment and H_bath in one sector."""
        for part, count, two_body in zip(
            self._parts, (n, self.nelec - n), self._within[n], strict=True
        ):
            yield two_body + _one_body(h1[part, part], count)

    def _hops(self, coupling: Array) -> list[_Hop]:
        """They are kept, since a chemical potential on the fragment does not change them."""
        if self._coupling is None or not np.array_equal(self._coupling[0], coupling):
            pairs = [self._both_ways(coupling, n) for n in self.shapes if n + 1 in self.shapes]
            self._coupling = coupling.copy(), [hop for pair in pairs for hop in pair]
        return self._coupling[1]

    def _both_ways(self, coupling: Array, n: int) -> tuple[_Hop, _Hop]:
        own, (n_rows, n_columns) = removal(self.n_fragment, n + 1, 1), self.shapes[n]
        p, shorter = (each.reshape(self.n_fragment, -1) for each in np.nonzero(own.sign))
        longer, signs = own.address[p, shorter], (-1) ** n * own.sign[p, shorter].ravel()
        stacked, step = _annihilators(coupling, self.nelec - n), self.shapes[n + 1][1]
        if max(n_columns, step) > DENSE:
            inward = [stacked[start : start + step] for start in range(0, stacked.shape[0], step)]
            outward = [csr_array(each.conj().T) for each in inward]
        else:
            inward = stacked.toarray().reshape(-1, step, n_columns)
            outward = inward.conj().mT

        def scatter(rows: Array, size: int) -> csr_array:
            return csr_array((signs, (rows.ravel(), np.arange(rows.size))), (size, rows.size))

        return (
            _Hop(n, n + 1, shorter, inward, scatter(longer, self.shapes[n + 1][0])),
            _Hop(n + 1, n, longer, outward, scatter(shorter, n_rows)),
        )

    def _overlaps(self, vector: Array, k: int) -> Array:
        """<x c|y c> for the products x and y of k annihilators, by their flat orbital indices."""
        ci, result = self.sectors(vector), np.zeros((self.norb**k,) * 2, self.dtype)
        for n in range(
            max(self.nelec - k - self.n_bath, 0), min(self.n_fragment, self.nelec - k) + 1
        ):
            ways = [
                (
                    (-1) ** ((k - own) * (n + own)) * ci[n + own],
                    removal(self.n_fragment, n + own, own),
                    removal(self.n_bath, self.nelec - n - own, k - own),
                )
                for own in range(k + 1)
                if n + own in ci
            ]
            labels = np.concatenate([self._labels(left, right) for _, left, right in ways])
            n_rows, n_columns = ways[0][1].sign.shape[1], ways[0][2].sign.shape[1]
            step = max(GATHERED // (len(labels) * n_columns), 1)
            for rows in (slice(start, start + step) for start in range(0, n_rows, step)):
                self.progress("FCI density matrices")
                removed = np.vstack([_removed(*way, rows) for way in ways])
                result[np.ix_(labels, labels)] += removed.conj() @ removed.T
        return result

    def _labels(self, left: Removal, right: Removal) -> Array:
        own, bath = (
            each @ self.norb ** np.arange(each.shape[1])[::-1]
            for each in (left.orbitals, right.orbitals + self.n_fragment)
        )
        return np.add.outer(own * self.norb ** right.orbitals.shape[1], bath).ravel()


def _annihilators(coefficients: Array, nelec: int) -> csr_array:
    """sum_q c[p, q] a_q for each row p, one below the other: (p * shorter strings, strings)."""
    one = removal(coefficients.shape[1], nelec, 1)
    (q, shorter), (count, size) = np.nonzero(one.sign), (len(coefficients), one.sign.shape[1])
    rows = np.arange(count)[:, None] * size + shorter
    values = coefficients[:, q] * one.sign[q, shorter]
    places = rows.ravel(), np.tile(one.address[q, shorter], count)
    return csr_array((values.ravel(), places), (count * size, comb(len(one.sign), nelec)))


def _removed(ci: Array, left: Removal, right: Removal, rows: slice) -> Array:
    """Some rows of a sector after each product of annihilators, as (products, any)."""
    part = ci[left.address[:, rows]] * left.sign[:, rows, None]
    part = part.take(right.address, axis=2) * right.sign
    return part.swapaxes(1, 2).reshape(len(left.sign) * len(right.sign), -1)

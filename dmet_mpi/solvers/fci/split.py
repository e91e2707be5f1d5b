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
from dmet_mpi.numerics.team import ALONE, Team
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


def _compact(operator: Any, dtype: Any) -> Any:
    """A sparse matrix that is largely filled is faster as a dense one."""
    is_filled = isinstance(operator, csr_array) and 5 * operator.nnz > operator.shape[0] ** 2
    return (operator.toarray() if is_filled else operator).astype(dtype)


class SplitHamiltonian:
    """Holds the two-body part. `eri` is (m, m, m, m), and one-body matrices are (m, m).

    Each member of the team has some rows of the sectors, which are the part `own` of a flat vector.
    """

    progress: Progress = staticmethod(silent)

    def __init__(
        self, eri: Array, n_fragment: int, nelec: int, dtype: np.dtype, team: Team = ALONE
    ) -> None:
        self.norb, self.nelec, self.dtype, self.team = len(eri), nelec, dtype, team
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
                (strings(n_fragment, n).occupations[:, p] > 0, _one_body(v, nelec - n))
                for p, v in enumerate(across)
                if v.any()
            ]
            for n in self.shapes
        }
        widths = np.repeat(*np.array(list(self.shapes.values())).T[::-1])
        edges, share = np.r_[0, widths.cumsum()], team.share(self.size)
        first, end = np.searchsorted(edges, [share.start, share.stop])
        self.own, self._rows = slice(int(edges[first]), int(edges[end])), dict[int, slice]()
        for n, (count, _) in self.shapes.items():
            self._rows[n] = slice(*np.clip([first, end], 0, count).tolist())
            first, end = first - count, end - count

    def sectors(self, vector: Array) -> Sectors:
        """Views of a flat vector."""
        ends = np.cumsum([rows * columns for rows, columns in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(vector, ends[:-1]), strict=True)
        return {n: part.reshape(shape) for (n, shape), part in parts}

    def product(self, h1: Array, dtype: Any) -> Callable[[Array], Array]:
        """c -> H c on each member's part of flat vectors."""
        from dmet_mpi.solvers.fci import kernels  # numba is slow to import

        terms = {}
        for n, rows in self._rows.items():
            own, bath = self._operators(h1, n)
            across = [(np.flatnonzero(x[rows]), _compact(v, dtype)) for x, v in self._across[n]]
            hops = self._hops(h1[self._parts], n, dtype)
            terms[n] = _compact(own[rows], dtype), _compact(bath, dtype), across, hops

        def apply(vector: Array) -> Array:
            ci, result, start = self.sectors(self.team.all_gather(vector)), np.zeros_like(vector), 0
            for n, (own, bath, across, hops) in terms.items():
                self.progress("FCI product")
                mine = ci[n][self._rows[n]]
                sigma = result[start : (start := start + mine.size)].reshape(mine.shape)
                kernels.add_product(own, ci[n], sigma)
                kernels.add_to_rows(bath, mine, sigma)
                for rows, potential in across:
                    sigma[rows] += (potential @ mine[rows].T).T
                for source, tables in hops.items():
                    kernels.add_hops(*tables, ci[source], sigma)
            return result

        return apply

    def diagonal(self, h1: Array) -> Array:
        result = np.empty(self.size)
        for n, energies in self.sectors(result).items():
            energies[:] = np.add.outer(*(each.diagonal().real for each in self._operators(h1, n)))
            for rows, potential in self._across[n]:
                energies[rows] += potential.diagonal().real
        return result[self.own]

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

    def with_one_less(self, vector: Array) -> Array:
        """The states c_p |vector>, as (m, any)."""
        ci, (own, bath), found = self.sectors(vector), map(np.eye, self.sizes), []
        for n in range(max(self.nelec - 1 - self.n_bath, 0), min(len(own), self.nelec - 1) + 1):
            shape = comb(len(own), n), comb(len(bath), self.nelec - 1 - n)
            part = np.zeros((self.norb, *shape), self.dtype)
            if n + 1 in ci:
                part[: len(own)] = (_annihilators(own, n + 1) @ ci[n + 1]).reshape(-1, *shape)
            if n in ci:
                columns = _annihilators(bath, self.nelec - n) @ ci[n].T
                part[len(own) :] = (-1) ** n * columns.reshape(len(bath), *shape[::-1]).mT
            found.append(part.reshape(self.norb, -1))
        return np.hstack(found)

    def with_one_more(self, vector: Array) -> Array:
        """The states c+_p |vector>, likewise."""
        ci, (own, bath), found = self.sectors(vector), map(np.eye, self.sizes), []
        for n in range(max(self.nelec + 1 - self.n_bath, 0), min(len(own), self.nelec + 1) + 1):
            in_bath = self.nelec + 1 - n
            part = np.zeros((self.norb, comb(len(own), n), comb(len(bath), in_bath)), self.dtype)
            for p in range(len(own) * (n - 1 in ci)):
                part[p] = _annihilators(own[[p]], n).T @ ci[n - 1]
            for q in range(len(bath) * (n in ci)):
                part[len(own) + q] = (-1) ** n * ci[n] @ _annihilators(bath[[q]], in_bath)
            found.append(part.reshape(self.norb, -1))
        return np.hstack(found)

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

    def _hops(self, coupling: Array, n: int, dtype: Any) -> dict[int, tuple[Array, ...]]:
        """The tables of `add_hops` for each sector that a hop leads from into this one."""
        (n_own, n_bath), in_bath = self.sizes, self.nelec - n
        tables: dict[int, tuple[Array, ...]] = {}
        for source in self.shapes.keys() & {n - 1, n + 1}:
            if source < n:
                own, bath = strings(n_own, n).shortened, strings(n_bath, in_bath + 1).removed(1)
            else:
                own, bath = strings(n_own, n + 1).removed(1), strings(n_bath, in_bath).shortened
            (rows, row_signs, p), (columns, signs, q) = (x[self._rows[n]] for x in own), bath
            factors = (coupling if source < n else coupling.conj())[p] * row_signs[..., None]
            tables[source] = (
                rows.astype(np.int32, "C"),
                ((-1) ** min(n, source) * factors.mT).astype(dtype, "C"),
                (q * self.shapes[source][1] + columns).T.astype(np.uint32, "C"),
                signs.T.astype(np.finfo(dtype).dtype, "C"),
            )
        return tables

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
            starts = range(0, n_rows, step)[self.team.rank :: self.team.size]
            for rows in (slice(start, start + step) for start in starts):
                self.progress("FCI density matrices")
                removed = np.vstack([_removed(*way, rows) for way in ways])
                result[np.ix_(labels, labels)] += removed.conj() @ removed.T
        return self.team.sum(result.view(float)).view(self.dtype)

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

"""The interface of two-electron integrals in any basis, and its in-core form."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from pyscf import ao2mo
from pyscf.scf.hf import dot_eri_dm

from dmet_mpi.common import Array, Progress


class Integrals(ABC):
    """The integrals (ab|cd) over `nao` real functions, which need not be orthogonal."""

    storage: str  # for the log

    @abstractmethod
    def memory(self) -> float:
        """The bytes that they take, with work space."""

    @abstractmethod
    def coulomb_exchange(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        """J and K of each symmetric matrix in `density`, all (n, nao, nao)."""

    @abstractmethod
    def transform_packed(self, basis: Array, progress: Progress) -> list[Array]:
        """(pq|rs) for p >= q and r >= s in `basis` (nspin, nao, m), for each of `spin_pairs`."""

    def potential(self, density: Array, progress: Progress) -> Array:
        """J[both spins] - K[same spin] of a density per spin, both (nspin, nao, nao)."""
        coulomb, exchange = self.coulomb_exchange(symmetrized(density), progress)
        return 2 * coulomb.mean(axis=0) - exchange

    def transform(self, basis: Array, progress: Progress) -> Array:
        """The integrals (1 or 3, m, m, m, m) in `basis` (nspin, nao, m)."""
        blocks = self.transform_packed(basis, progress)
        return np.array([ao2mo.restore(1, block, basis.shape[-1]) for block in blocks])

    def share(self, rank: int, size: int, progress: Progress) -> Array | None:
        """One rank's part of the work of computing the integrals, if it can be split."""
        return None

    def take(self, shares: Sequence[Array]) -> None:
        """Adopt the `share` of every rank, in rank order."""
        raise NotImplementedError


class PackedIntegrals(Integrals):
    """Integrals that are given in full, packed with 8-fold symmetry."""

    storage = "in core"

    def __init__(self, eri: Array) -> None:
        self.eri = np.ascontiguousarray(eri, dtype=float)

    def memory(self) -> float:
        return self.eri.nbytes

    def coulomb_exchange(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        return dot_eri_dm(self.eri, density, hermi=1)

    def transform_packed(self, basis: Array, progress: Progress) -> list[Array]:
        return [
            ao2mo.incore.general(self.eri, (left, left, right, right))
            for left, right in combinations_with_replacement(basis, 2)
        ]


class PairIntegrals(Integrals):
    """A square matrix over some pairs of functions, first >= second; all others are negligible."""

    storage = "in core"

    def __init__(self, matrix: Array, first: Array, second: Array) -> None:
        self.matrix, self.first, self.second = matrix, first, second

    def memory(self) -> float:
        return self.matrix.nbytes

    def coulomb_exchange(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        first, second, nao = self.first, self.second, density.shape[-1]
        orders = np.where(first == second, 1, 2)
        coulomb, exchange = np.zeros_like(density), np.zeros_like(density)
        coulomb[:, first, second] = (density[:, first, second] * orders) @ self.matrix
        coulomb[:, second, first] = coulomb[:, first, second]
        for function in range(nao):
            pairs = np.flatnonzero((first == function) | (second == function))
            rows, partners = self.matrix[pairs], (first + second)[pairs] - function
            for near, result in zip(density[:, partners], exchange, strict=True):
                for summed, kept in ((first, second), (second, first)):
                    terms = np.einsum("kp,kp->p", rows, near.take(summed, axis=1))
                    result[function] += np.bincount(kept, terms * orders / 2, nao)
        return coulomb, exchange

    def transform_packed(self, basis: Array, progress: Progress) -> list[Array]:
        products = [pair_products(orbitals, self.first, self.second) for orbitals in basis]
        return [products[a].T @ self.matrix @ products[b] for a, b in spin_pairs(len(basis))]


def spin_pairs(nspin: int) -> list[tuple[int, int]]:
    """aa, or aa, ab and bb."""
    return list(combinations_with_replacement(range(nspin), 2))


def symmetrized(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def pair_index(first: Array, second: Array) -> Array:
    """The position of an unordered pair of indices in a packed lower triangle."""
    larger = np.maximum(first, second)
    return larger * (larger + 1) // 2 + np.minimum(first, second)


def pair_products(basis: Array, first: Array, second: Array) -> Array:
    """The matrix (n, m (m + 1) / 2) that takes n unordered pairs of functions to pairs p >= q of
    the orbitals in `basis` (nao, m)."""
    p, q = np.tril_indices(basis.shape[1])
    left, right = basis[first], basis[second]
    products = left[:, p] * right[:, q] + left[:, q] * right[:, p]
    products[first == second] /= 2
    return products


def generic_matrix(size: int) -> Array:
    """A fixed symmetric matrix with no other structure: a linear map that takes it to zero is,
    but for a coincidence, zero."""
    # Not from a random generator, whose stream may change between releases and alter fingerprints.
    index = pair_index(*np.indices((size, size)))
    return np.sin((index + 1.0) ** 2)

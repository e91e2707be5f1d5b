"""The Hamiltonian's product with CI vectors (alpha strings, beta strings), and their RDMs.

Small spaces use dense operators on the strings of each spin. With the opposite-spin integrals
factorised, H c = Ha c + c Hb + sum_k A_k c B_k is four matrix products, and a lattice impurity has
few factors. Large spaces use PySCF, which is imported only then.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.solvers.strings import strings

Product = Callable[[Array], Array]

_DENSE_STRINGS = 130  # for integrals of any rank
_DENSE_STRINGS_LOW_RANK = 500
_NEGLIGIBLE = 1e-14


class CiHamiltonian(ABC):
    """Holds the two-body part; one-body matrices (nspin, norb, norb) come with each call."""

    def __init__(self, eri: Array, nelec: tuple[int, int]) -> None:
        self.eri, self.nelec, self.norb = eri, nelec, eri.shape[-1]
        self.restricted = len(eri) == 1
        self.alpha, self.beta = (strings(self.norb, n) for n in nelec)
        self.shape = (self.alpha.size, self.beta.size)

    @abstractmethod
    def product(self, h1: Array, symmetric: bool) -> Product:
        """c -> H c on flat vectors. `symmetric` promises that c equals its transpose."""

    @abstractmethod
    def rdm1(self, ci: Array) -> Array:
        """The 1-RDM (nspin, norb, norb) of a normalised vector."""

    @abstractmethod
    def rdm2(self, ci: Array) -> Array:
        """The 2-RDM (1 or 3, norb, norb, norb, norb) of a normalised vector."""


def diagonal(h1: Array, eri: Array, nelec: tuple[int, int]) -> Array:
    """The energies (alpha strings, beta strings) of the determinants."""
    coulomb, exchange = np.einsum("xppqq->xpq", eri), np.einsum("xpqqp->xpq", eri)
    a, b = (strings(h1.shape[-1], n).occupations for n in nelec)
    same_spin = [
        ((n @ (coulomb[s] - exchange[s]) / 2 + h1[s].diagonal()) * n).sum(axis=1)
        for n, s in ((a, 0), (b, -1))
    ]
    return same_spin[0][:, None] + same_spin[1] + a @ coulomb[len(eri) // 2] @ b.T


def ci_hamiltonian(eri: Array, nelec: tuple[int, int]) -> CiHamiltonian:
    """The faster of the two kinds for these integrals."""
    longest = max(strings(eri.shape[-1], n).size for n in nelec)
    dense = longest <= (_DENSE_STRINGS_LOW_RANK if is_sparse(eri) else _DENSE_STRINGS)
    return DenseHamiltonian(eri, nelec) if dense else DirectHamiltonian(eri, nelec)


def is_sparse(eri: Array) -> bool:
    """Whether most integrals vanish, as on a lattice, where a rotation would fill them in."""
    return bool(np.count_nonzero(np.abs(eri) > _NEGLIGIBLE * np.abs(eri).max()) < eri.size / 10)


def _factorise(block: Array) -> tuple[Array, Array, Array]:
    """(pq|rs) = density[p, r] [p = q] [r = s] + sum_k left[k, p, q] right[k, r, s]."""
    norb = len(block)
    p, q = np.tril_indices(norb)
    pairs = block[p, q][:, p, q]
    present = np.abs(pairs) > _NEGLIGIBLE * np.abs(pairs).max()
    # Terms that only count electrons are diagonal in the strings, and so cost nothing.
    counting = (p == q) & ~present[:, p != q].any(axis=1)
    density = pairs[p == q][:, p == q] * counting[p == q, None]
    present[counting] = False
    rows, columns = present.any(axis=1), present.any(axis=0)
    u, values, v = np.linalg.svd(pairs[rows][:, columns], full_matrices=False)
    rank = np.count_nonzero(values > _NEGLIGIBLE * values.max(initial=0.0))
    left, right = np.zeros((2, rank, norb, norb))
    left[:, p[rows], q[rows]] = left[:, q[rows], p[rows]] = (u * values).T[:rank]
    right[:, p[columns], q[columns]] = right[:, q[columns], p[columns]] = v[:rank]
    return density, left, right


class DenseHamiltonian(CiHamiltonian):
    def __init__(self, eri: Array, nelec: tuple[int, int]) -> None:
        super().__init__(eri, nelec)
        alpha, beta = self.alpha, self.beta
        density, left, right = _factorise(eri[len(eri) // 2])
        self._counting = alpha.occupations @ density @ beta.occupations.T
        self._same = alpha.interaction(eri[0]), beta.interaction(eri[-1])
        # In this layout the result of the first product is the second one's matrix, with no copy.
        self._left = np.empty((alpha.size, len(left), alpha.size))
        self._right = np.empty((len(right), beta.size, beta.size))
        for k, (a, b) in enumerate(zip(left, right, strict=True)):
            self._left[:, k], self._right[k] = alpha.operator(a), beta.operator(b)

    def _one_spin(self, h1: Array) -> tuple[Array, Array]:
        return (
            self._same[0] + self.alpha.operator(h1[0]),
            self._same[1] + self.beta.operator(h1[-1]),
        )

    def product(self, h1: Array, symmetric: bool) -> Product:
        (n_a, n_b), rank = self.shape, len(self._right)
        h_a, h_b = self._one_spin(h1)
        left, right = self._left.reshape(n_a * rank, n_a), self._right.reshape(rank * n_b, n_b)
        buffer = np.empty((n_a * rank, n_b))

        def apply(vector: Array) -> Array:
            ci = vector.reshape(n_a, n_b)
            sigma = np.matmul(left, ci, out=buffer).reshape(n_a, rank * n_b) @ right
            sigma += h_a @ ci
            sigma += ci @ h_b
            sigma += self._counting * ci
            return sigma.ravel()

        return apply

    def matrix(self, h1: Array) -> Array:
        """The whole Hamiltonian, (determinants, determinants)."""
        (n_a, n_b), (h_a, h_b) = self.shape, self._one_spin(h1)
        matrix = np.tensordot(self._left, self._right, (1, 0)).transpose(0, 2, 1, 3)
        matrix = matrix + h_a[:, None, :, None] * np.eye(n_b)[:, None]
        matrix += np.eye(n_a)[:, None, :, None] * h_b[:, None]
        return matrix.reshape(n_a * n_b, -1) + np.diag(self._counting.ravel())

    def rdm1(self, ci: Array) -> Array:
        if self.restricted:
            return self.alpha.rdm1(ci)[None]
        return np.array([self.alpha.rdm1(ci), self.beta.rdm1(ci.T)])

    def rdm2(self, ci: Array) -> Array:
        aa = self.alpha.rdm2(ci)
        both = self.beta.annihilate(self.alpha.annihilate(ci).transpose(2, 0, 1).copy())
        both = both.transpose(2, 0, 1, 3).reshape(self.norb**2, -1)
        ab = (both @ both.T).reshape((self.norb,) * 4).transpose(0, 2, 1, 3)
        if self.restricted:
            return (2 * aa + ab + ab.transpose(2, 3, 0, 1))[None]
        return np.array([aa, ab, self.beta.rdm2(ci.T)])


class DirectHamiltonian(CiHamiltonian):
    def __init__(self, eri: Array, nelec: tuple[int, int]) -> None:
        from pyscf import fci

        super().__init__(eri, nelec)
        self._fci = fci
        self._links = [fci.cistring.gen_linkstr_index_trilidx(range(self.norb), n) for n in nelec]

    def product(self, h1: Array, symmetric: bool) -> Product:
        sizes, links = (self.norb, self.nelec), self._links
        if not self.restricted:
            kernel = self._fci.direct_uhf
            integrals = kernel.absorb_h1e(h1, self.eri, *sizes, 0.5)
        else:
            kernel = self._fci.direct_spin0 if symmetric else self._fci.direct_spin1
            integrals = kernel.absorb_h1e(h1[0], self.eri[0], *sizes, 0.5)
            links = links[0] if symmetric else links
        return lambda ci: np.asarray(kernel.contract_2e(integrals, ci, *sizes, links)).ravel()

    def rdm1(self, ci: Array) -> Array:
        rdm1 = self._fci.direct_spin1.make_rdm1s(ci, self.norb, self.nelec)
        return np.array(rdm1[: 1 if self.restricted else 2])

    def rdm2(self, ci: Array) -> Array:
        if self.restricted:
            return self._fci.direct_spin0.make_rdm12(ci, self.norb, self.nelec)[1][None]
        return np.array(self._fci.direct_spin1.make_rdm12s(ci, self.norb, self.nelec)[1])

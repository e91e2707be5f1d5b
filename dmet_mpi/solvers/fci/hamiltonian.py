"""The Hamiltonian's product with CI vectors (alpha strings, beta strings), and their RDMs.

With operators on the strings of each spin, H c = Ha c + c Hb + the coupling of the two spins. On a
lattice that is tens of times faster than a general kernel. PySCF is imported only where its kernel
is the better one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array
from dmet_mpi.solvers.fci.spin_coupling import (
    CACHED,
    PairCoupling,
    coupling,
    factorise,
    significant,
)
from dmet_mpi.solvers.fci.strings import strings

Product = Callable[[Array], Array]


class CiHamiltonian(ABC):
    """Holds the two-body part; one-body matrices (nspin, norb, norb) come with each call."""

    def __init__(self, eri: Array, nelec: tuple[int, int]) -> None:
        self.eri, self.nelec, self.norb = eri, nelec, eri.shape[-1]
        self.restricted = len(eri) == 1
        self.alpha, self.beta = (strings(self.norb, n) for n in nelec)
        self.shape = (self.alpha.size, self.beta.size)

    @abstractmethod
    def product(self, h1: Array, symmetric: bool, dtype: type = float) -> Product:
        """c -> H c on flat vectors. `symmetric` promises that c equals its transpose."""

    @abstractmethod
    def rdm1(self, ci: Array) -> Array:
        """The 1-RDM (nspin, norb, norb) of a normalised vector."""

    @abstractmethod
    def rdm2(self, ci: Array) -> Array:
        """The 2-RDM (1 or 3, norb, norb, norb, norb) of a normalised vector."""


def diagonal(h1: Array, eri: Array, a: Array, b: Array) -> Array:
    """The energies (alpha strings, beta strings) of the determinants with these occupations."""
    coulomb, exchange = np.einsum("xppqq->xpq", eri), np.einsum("xpqqp->xpq", eri)
    same_spin = [
        ((n @ (coulomb[s] - exchange[s]) / 2 + h1[s].diagonal()) * n).sum(axis=1)
        for n, s in ((a, 0), (b, -1))
    ]
    return same_spin[0][:, None] + same_spin[1] + a @ coulomb[len(eri) // 2] @ b.T


def ci_hamiltonian(eri: Array, nelec: tuple[int, int]) -> CiHamiltonian:
    """The faster of the two kinds for these integrals."""
    norb = eri.shape[-1]
    # PySCF's restricted kernel treats both spins in one pass, which pays for general integrals.
    one_pass = len(eri) == 1 and strings(norb, nelec[0]).size > 60 and not is_sparse(eri)
    if one_pass or not is_balanced(norb, nelec):
        return PyscfHamiltonian(eri, nelec)
    return StringHamiltonian(eri, nelec)


def is_balanced(norb: int, nelec: tuple[int, int]) -> bool:
    """Whether a matrix over the strings of one spin is small, or no larger than a few vectors."""
    shorter, longer = sorted(strings(norb, n).size for n in nelec)
    return longer <= max(2 * shorter, 1000)


def is_sparse(eri: Array) -> bool:
    """Whether most integrals vanish, as on a lattice, where a rotation would fill them in."""
    return bool(np.count_nonzero(significant(eri)) < eri.size / 10)


class StringHamiltonian(CiHamiltonian):
    def __init__(self, eri: Array, nelec: tuple[int, int]) -> None:
        super().__init__(eri, nelec)
        alpha, beta = self.alpha, self.beta
        density, left, right = factorise(eri[len(eri) // 2])
        self._counting = alpha.occupations @ density @ beta.occupations.T
        self._coupling = coupling(left, right, alpha, beta)
        self._same = alpha.interaction(eri[0]), beta.interaction(eri[-1])

    def _one_spin(self, h1: Array) -> tuple[Array, Array]:
        return (
            self._same[0] + self.alpha.operator(h1[0]),
            self._same[1] + self.beta.operator(h1[-1]),
        )

    def product(self, h1: Array, symmetric: bool, dtype: type = float) -> Product:
        n_a, n_b = self.shape
        h_a, h_b = (
            csr_array(h) if len(h) > 200 and np.count_nonzero(h) < h.size / 8 else h
            for h in self._one_spin(h1)
        )

        def apply(vector: Array) -> Array:
            ci = vector.reshape(n_a, n_b)
            sigma = h_a @ ci
            sigma += ci @ h_b
            sigma += self._counting * ci
            sigma += self._coupling.apply(ci)
            return sigma.ravel()

        return apply

    def matrix(self, h1: Array) -> Array:
        """The whole Hamiltonian, (determinants, determinants)."""
        (n_a, n_b), (h_a, h_b) = self.shape, self._one_spin(h1)
        matrix = h_a[:, None, :, None] * np.eye(n_b)[:, None]
        matrix += np.eye(n_a)[:, None, :, None] * h_b[:, None]
        assert isinstance(self._coupling, PairCoupling)
        matrix += self._coupling.matrix()
        return matrix.reshape(n_a * n_b, -1) + np.diag(self._counting.ravel())

    def rdm1(self, ci: Array) -> Array:
        if self.restricted:
            return self.alpha.rdm1(ci)[None]
        return np.array([self.alpha.rdm1(ci), self.beta.rdm1(ci.T)])

    def rdm2(self, ci: Array) -> Array:
        (rows, row_signs), (columns, column_signs) = self.alpha.removal, self.beta.removal
        pairs = np.zeros((self.norb**2, self.norb**2))
        count = max(1, CACHED // max(1, self.norb * columns.size))
        for k in range(0, rows.shape[1], count):
            # removed[p, r] is a part of the vector without an alpha p and a beta r.
            removed = ci[rows[:, k : k + count]] * row_signs[:, k : k + count, None]
            removed = removed.take(columns, axis=2) * column_signs
            removed = removed.transpose(0, 2, 1, 3).reshape(len(pairs), -1)
            pairs += removed @ removed.T
        aa, ab = self.alpha.rdm2(ci), pairs.reshape((self.norb,) * 4).transpose(0, 2, 1, 3)
        if self.restricted:
            return (2 * aa + ab + ab.transpose(2, 3, 0, 1))[None]
        return np.array([aa, ab, self.beta.rdm2(ci.T)])


class PyscfHamiltonian(CiHamiltonian):
    def __init__(self, eri: Array, nelec: tuple[int, int]) -> None:
        from pyscf import fci

        super().__init__(eri, nelec)
        self._fci = fci
        self._links = [fci.cistring.gen_linkstr_index_trilidx(range(self.norb), n) for n in nelec]

    def product(self, h1: Array, symmetric: bool, dtype: type = float) -> Product:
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

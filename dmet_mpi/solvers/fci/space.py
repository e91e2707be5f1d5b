"""The determinants of an impurity: the orbitals in which FCI iterates, and the singlets."""

from functools import cached_property, lru_cache

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.tensors import rotate_two_body
from dmet_mpi.solvers.base import Impurity
from dmet_mpi.solvers.fci.davidson import Operator
from dmet_mpi.solvers.fci.hamiltonian import ci_hamiltonian, diagonal, is_balanced, is_sparse
from dmet_mpi.solvers.fci.strings import apply_spin_square, singlet_part, strings
from dmet_mpi.solvers.scf import HartreeFock

_TINY = 120  # the most determinants for which the whole matrix is diagonalised


class CiSpace:
    """A `ci` is a matrix in the impurity's orbitals; a `vector` is flat, in the working ones."""

    def __init__(self, impurity: Impurity) -> None:
        self.impurity = impurity
        self._strings = [strings(impurity.norb, n) for n in impurity.nelec]
        self.shape = (self._strings[0].size, self._strings[1].size)
        self.size = self.shape[0] * self.shape[1]
        self.is_tiny = self.size <= _TINY
        self._orbitals: Array | None = None  # those we work in; None for the impurity's own
        eri = impurity.eri
        if not self.is_tiny and is_balanced(impurity.norb, impurity.nelec) and not is_sparse(eri):
            # Davidson's preconditioner is best in the orbitals that hold the lowest determinant:
            # canonical ones near equilibrium, local ones for stretched bonds.
            orbitals = self._canonical
            rotated = rotate_two_body(eri, orbitals)
            lowest = diagonal(orbitals.mT @ impurity.h1 @ orbitals, rotated, impurity.nelec).min()
            if lowest < diagonal(impurity.h1, eri, impurity.nelec).min():
                self._orbitals, eri = orbitals, rotated
                self._overlaps = [
                    s.rotation(u) for s, u in zip(self._strings, orbitals, strict=False)
                ]
        self.hamiltonian = ci_hamiltonian(eri, impurity.nelec)

    @cached_property
    def _canonical(self) -> Array:
        veff = HartreeFock(self.impurity).veff(self.impurity.mean_field_rdm1)
        return np.linalg.eigh(self.impurity.h1 + veff)[1]

    def enter(self, h1: Array, ci: Array) -> tuple[Array, Array]:
        """A one-body matrix and a flat, normalised vector in the working orbitals."""
        if self._orbitals is not None:
            h1 = self._orbitals.mT @ h1 @ self._orbitals
            ci = self._overlaps[0].T @ ci @ self._overlaps[-1]
        return h1, ci.ravel() / np.linalg.norm(ci)

    def leave(self, vector: Array) -> Array:
        ci = vector.reshape(self.shape)
        return ci if self._orbitals is None else self._overlaps[0] @ ci @ self._overlaps[-1].T

    def mean_field_ci(self) -> Array:
        """The determinant of the lowest levels of the mean field."""
        (alpha, beta), orbitals = self._strings, self._canonical
        return np.outer(alpha.determinant(orbitals[0]), beta.determinant(orbitals[-1]))

    def diagonal(self, h1: Array) -> Array:
        """The determinants' energies, flat, for `h1` in the working orbitals."""
        return diagonal(h1, self.hamiltonian.eri, self.impurity.nelec).ravel()

    def projector(self, strict: bool) -> Operator:
        """Symmetry alone removes triplets; the costly projection is for when quintets intrude."""
        norb, n = self.impurity.norb, self.impurity.nelec[0]

        def project(vector: Array) -> Array:
            if not self.impurity.restricted:
                return vector
            ci = vector.reshape(self.shape)
            return (singlet_part(ci, norb, n) if strict else (ci + ci.T) / 2).ravel()

        return project

    def spin_square(self, vector: Array) -> float:
        ci = vector.reshape(self.shape)
        return float(np.vdot(ci, apply_spin_square(ci, self.impurity.norb, self.impurity.nelec[0])))

    def has_right_spin(self, vector: Array, tolerance: float) -> bool:
        return not self.impurity.restricted or self.spin_square(vector) <= max(tolerance, 1e-14)


@lru_cache(maxsize=16)
def singlets(norb: int, n: int) -> Array:
    """An orthonormal basis (determinants, singlets)."""
    size = strings(norb, n).size
    units = np.eye(size * size).reshape(-1, size, size)
    values, vectors = np.linalg.eigh([apply_spin_square(u, norb, n).ravel() for u in units])
    return vectors[:, values < 1]

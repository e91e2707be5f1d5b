"""The determinants of an impurity: the orbitals in which FCI iterates, and the singlets."""

from functools import cached_property, lru_cache, partial

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import ALONE
from dmet_mpi.numerics.tensors import rotate_two_body
from dmet_mpi.solvers.base import Impurity, WaveFunction
from dmet_mpi.solvers.fci.davidson import Operator, deflated, overlaps
from dmet_mpi.solvers.fci.hamiltonian import ci_hamiltonian, diagonal, is_balanced, is_sparse
from dmet_mpi.solvers.fci.strings import apply_spin_square, strings
from dmet_mpi.solvers.scf import HartreeFock

_TINY = 120  # the most determinants for which the whole matrix is diagonalised


class CiSpace:
    """A `ci` is a matrix in the impurity's orbitals; a `vector` is flat, in the working ones."""

    key = "ci"  # in the wave function
    team, offset = ALONE, 0  # who shares a vector, and where in it this rank's part begins

    def __init__(self, impurity: Impurity) -> None:
        self.impurity = impurity
        self._strings = [strings(impurity.norb, n) for n in impurity.nelec]
        self._filled = [each.occupations for each in self._strings]
        self.shape: tuple[int, ...] = (self._strings[0].size, self._strings[1].size)
        self.size = self.shape[0] * self.shape[1]
        self.is_tiny = self.size <= _TINY
        self._orbitals: Array | None = None  # those we work in; None for the impurity's own
        eri = impurity.eri
        if not self.is_tiny and is_balanced(impurity.norb, impurity.nelec) and not is_sparse(eri):
            # Davidson's preconditioner is best in the orbitals that hold the lowest determinant:
            # canonical ones near equilibrium, local ones for stretched bonds.
            orbitals = self._canonical
            rotated = rotate_two_body(eri, orbitals)
            lowest = diagonal(orbitals.mT @ impurity.h1 @ orbitals, rotated, *self._filled).min()
            if lowest < diagonal(impurity.h1, eri, *self._filled).min():
                self._orbitals, eri = orbitals, rotated
                self._overlaps = [
                    s.rotation(u) for s, u in zip(self._strings, orbitals, strict=False)
                ]
        self.hamiltonian = ci_hamiltonian(eri, impurity.nelec)

    @cached_property
    def _canonical(self) -> Array:
        veff = HartreeFock(self.impurity).veff(self.impurity.mean_field_rdm1)
        return np.linalg.eigh(self.impurity.h1 + veff)[1]

    def report_to(self, progress: Progress) -> None:
        """For spaces in which a single product takes long."""

    def own_share(self, wave_function: WaveFunction) -> WaveFunction:
        return wave_function

    def enter(self, h1: Array, ci: Array) -> tuple[Array, Array]:
        """A one-body matrix and a flat vector in the working orbitals; it may be no copy."""
        if self._orbitals is not None:
            h1 = self._orbitals.mT @ h1 @ self._orbitals
            ci = self._overlaps[0].T @ ci @ self._overlaps[-1]
        return h1, ci.ravel()

    def leave(self, vector: Array) -> Array:
        ci = vector.reshape(self.shape)
        return ci if self._orbitals is None else self._overlaps[0] @ ci @ self._overlaps[-1].T

    def mean_field_ci(self) -> Array:
        """The determinant of the lowest levels of the mean field."""
        (alpha, beta), orbitals = self._strings, self._canonical
        return np.outer(alpha.determinant(orbitals[0]), beta.determinant(orbitals[-1]))

    def diagonal(self, h1: Array) -> Array:
        """The determinants' energies, flat, for `h1` in the working orbitals."""
        return diagonal(h1, self.hamiltonian.eri, *self._filled).ravel()

    def projector(self, strict: bool) -> Operator:
        """On the singlets, in place. Symmetry removes odd spins, and `strict` the even ones too."""
        norb, n = self.impurity.norb, self.impurity.nelec[0]

        def project(vector: Array) -> Array:
            if not self.impurity.restricted:
                return vector
            ci = vector.reshape(self.shape)
            ci += self._transposed(ci)
            ci /= 2
            for spin in range(2, min(n, norb - n) + 1, 2) if strict else ():
                ci -= self._spin_squared(ci) / (spin * (spin + 1))
            return vector

        return project

    def deflator(self, ground: Array) -> Operator:
        """Removes the ground state from a vector, in place."""
        return partial(deflated, ground, self.team)

    def spin_square(self, vector: Array) -> float:
        squared = self._spin_squared(vector.reshape(self.shape))
        return float(overlaps(squared.ravel(), vector, self.team))

    def _transposed(self, ci: Array) -> Array:
        return ci.T.copy()

    def _spin_squared(self, ci: Array) -> Array:
        return apply_spin_square(ci, self.impurity.norb, self.impurity.nelec[0])

    def has_right_spin(self, vector: Array, tolerance: float) -> bool:
        return not self.impurity.restricted or self.spin_square(vector) <= max(tolerance, 1e-14)


@lru_cache(maxsize=16)
def singlets(norb: int, n: int) -> Array:
    """An orthonormal basis (determinants, singlets)."""
    size = strings(norb, n).size
    units = np.eye(size * size).reshape(-1, size, size)
    values, vectors = np.linalg.eigh([apply_spin_square(u, norb, n).ravel() for u in units])
    return vectors[:, values < 1]

"""The determinants of a generalised or a complex impurity, over spin orbitals.

A complex state is held as its real and imaginary parts in turn. The Hamiltonian is then real and
symmetric, with each level twice, so Davidson's method needs no change.

A collinear impurity with complex orbitals is solved here too, among the determinants of its S_z.
"""

from functools import cached_property
from itertools import product

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.solvers.base import Impurity
from dmet_mpi.solvers.fci.davidson import Operator, deflated
from dmet_mpi.solvers.fci.hamiltonian import CiHamiltonian, Product
from dmet_mpi.solvers.fci.space import CiSpace
from dmet_mpi.solvers.fci.split import SplitHamiltonian
from dmet_mpi.solvers.fci.strings import strings
from dmet_mpi.solvers.rdms import spin_square

UP, DOWN = SPINS = slice(0, None, 2), slice(1, None, 2)  # among the spin orbitals


class SpinorHamiltonian(CiHamiltonian):
    """Takes and returns arrays in the impurity's own spin space."""

    def __init__(self, impurity: Impurity, team: Team = ALONE) -> None:
        self.spins, self.dtype = impurity.spins, impurity.h1.dtype
        eri, n_fragment = impurity.eri[0], impurity.n_fragment
        if not self.spins.is_generalized:
            eri, n_fragment = np.zeros((2 * impurity.norb,) * 4, self.dtype), 2 * n_fragment
            for s, t in product((0, 1), repeat=2):
                block = impurity.eri[min(s + t, len(impurity.eri) - 1)]
                eri[SPINS[s], SPINS[s], SPINS[t], SPINS[t]] = (
                    block.transpose(2, 3, 0, 1) if s > t else block
                )
        self.split = SplitHamiltonian(eri, n_fragment, sum(impurity.nelec), self.dtype, team)

    def over_spin_orbitals(self, matrices: Array) -> Array:
        if self.spins.is_generalized:
            return matrices[0]
        return np.kron(matrices[0], np.diag([1, 0])) + np.kron(matrices[-1], np.diag([0, 1]))

    def product(self, h1: Array, symmetric: bool, dtype: type = float) -> Product:
        kind = np.result_type(dtype, np.complex64) if self.dtype.kind == "c" else dtype
        apply = self.split.product(self.over_spin_orbitals(h1), kind)
        return lambda vector: apply(vector.view(kind)).view(dtype)

    def rdm1(self, ci: Array) -> Array:
        rdm1 = self.split.rdm1(ci.view(self.dtype))
        if self.spins.is_generalized:
            return rdm1[None]
        both = np.array([rdm1[spin, spin] for spin in SPINS])
        return both.mean(axis=0, keepdims=True) if self.spins.is_restricted else both

    def rdm2(self, ci: Array) -> Array:
        rdm2 = self.split.rdm2(ci.view(self.dtype))
        if self.spins.is_generalized:
            return rdm2[None]
        blocks = np.array([rdm2[s, s, t, t] for s, t in product(SPINS, repeat=2)])
        return blocks.sum(axis=0, keepdims=True) if self.spins.is_restricted else blocks[[0, 1, 3]]


class SpinorSpace(CiSpace):
    """A team shares the vectors of the search, and each member holds the whole `ci`."""

    hamiltonian: SpinorHamiltonian
    is_tiny = False

    def __init__(self, impurity: Impurity, team: Team) -> None:
        self.impurity, self.team = impurity, team
        self.hamiltonian = SpinorHamiltonian(impurity, team)
        self._split, self._dtype = self.hamiltonian.split, impurity.h1.dtype
        self._parts = 2 if np.iscomplexobj(impurity.h1) else 1
        self.size = self._parts * self._split.size
        self.shape, self.offset = (self.size,), self._parts * self._split.own.start

    def enter(self, h1: Array, ci: Array) -> tuple[Array, Array]:
        return h1, ci[self.offset : self._parts * self._split.own.stop]

    def leave(self, vector: Array) -> Array:
        return self.team.all_gather(vector)

    def report_to(self, progress: Progress) -> None:
        self._split.progress = progress

    def mean_field_ci(self) -> Array:
        """The determinant of the mean field's most occupied orbitals."""
        natural = np.linalg.eigh(-self.impurity.mean_field_rdm1)[1]
        orbitals = self.hamiltonian.over_spin_orbitals(natural)
        n_alpha, n_beta = self.impurity.nelec
        if self.impurity.spins.is_generalized:
            filled = orbitals[:, :n_alpha]
        else:
            filled = np.hstack([orbitals[:, UP][:, :n_alpha], orbitals[:, DOWN][:, :n_beta]])
        return self._split.determinant(filled).view(float)

    def diagonal(self, h1: Array) -> Array:
        return self._split.diagonal(self.hamiltonian.over_spin_orbitals(h1)).repeat(self._parts)

    def projector(self, strict: bool) -> Operator:
        """On the impurity's S_z; and if it is restricted, on the even spins."""

        def project(vector: Array) -> Array:
            ci = vector.reshape(-1, self._parts)
            ci[self._excluded] = 0
            if self.impurity.restricted:
                images, signs = (each[self._split.own] for each in self._spin_flip)
                ci[:] = (ci + signs[:, None] * self.team.all_gather(ci)[images]) / 2
            return vector

        return project

    def deflator(self, ground: Array) -> Operator:
        """The ground state times i is the same state, and another S_z is another problem."""
        phases = (1, 1j)[: self._parts]
        same = [(ground.view(self._dtype) * phase).view(float) for phase in phases]

        def deflate(vector: Array) -> Array:
            vector.view(self._dtype)[self._excluded] = 0
            for state in same:
                deflated(state, self.team, vector)
            return vector

        return deflate

    def spin_square(self, vector: Array) -> float:
        ci = self.leave(vector)
        rdms = self.hamiltonian.rdm1(ci), self.hamiltonian.rdm2(ci)
        return spin_square(*rdms, np.eye(self.impurity.norb))

    def has_right_spin(self, vector: Array, tolerance: float) -> bool:
        return True

    def _occupations(self) -> list[list[Array]]:
        """For each sector, those (strings, orbitals) of the fragment and of the bath."""
        split = self._split
        return [
            [
                strings(*each).occupations
                for each in zip(split.sizes, (n, split.nelec - n), strict=True)
            ]
            for n in split.shapes
        ]

    @cached_property
    def _excluded(self) -> Array:
        """The determinants with a wrong number of fermions in the even orbitals."""
        impurity = self.impurity
        if (wanted := impurity.n_even if impurity.generalized else impurity.nelec[0]) is None:
            return np.empty(0, dtype=int)
        counts = (
            np.add.outer(*(each[:, UP].sum(axis=1) for each in sector)).ravel()
            for sector in self._occupations()
        )
        return np.flatnonzero(np.concatenate(list(counts))[self._split.own] != wanted)

    @cached_property
    def _spin_flip(self) -> tuple[Array, Array]:
        """Where each determinant goes if the spins are exchanged, and with which sign beside that
        of a closed shell. Each doubly occupied orbital gives a factor of -1."""
        images, signs, start = [], [], 0
        for sector in self._occupations():
            places, doubles = [], []
            for filled in sector:
                orbitals = np.arange(filled.shape[1])
                places.append(
                    np.searchsorted(filled @ 2.0**orbitals, filled @ 2.0 ** (orbitals ^ 1))
                )
                doubles.append(np.sum(filled[:, UP] * filled[:, DOWN], axis=1))
            images.append(start + np.add.outer(places[0] * len(places[1]), places[1]).ravel())
            signs.append((-1.0) ** (np.add.outer(*doubles).ravel() + self.impurity.nelec[0]))
            start += len(images[-1])
        return np.concatenate(images), np.concatenate(signs)

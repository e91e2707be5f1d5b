"""The orbitals in which one fragment is correlated, and the share of them that is its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import adjoint


@dataclass(frozen=True)
class Levels:
    """The orbitals of one channel that diagonalise the Fock matrix within some space."""

    mo_energy: Array  # (n,), rising
    orbitals: Array  # (any, n)

    @classmethod
    def within(cls, space: Array, fock: Array) -> Self:
        mo_energy, turn = np.linalg.eigh(product(adjoint(space), fock, space))
        return cls(mo_energy, product(space, turn))


@dataclass(frozen=True)
class Cluster:
    """`orbitals` is in the system's local orbitals, and all else in the cluster's m orbitals.

    The projector Q = X X^H says which share of any quantity of the cluster belongs to its fragment.
    The projectors of all fragments sum to the identity, so nothing is counted twice.
    """

    orbitals: Array  # B (nspin, norb, m), orthonormal
    own: Array  # X (nspin, m, n): the fragment's n orbitals
    density: Array  # B^H D B (nspin, m, m)
    fock: Array  # B^H f B, with the Fock matrix f of D
    generalized: SpinSpace | None = None  # the spin space, unless it is collinear

    @classmethod
    def of(cls, low_level: LowLevel, orbitals: Array, fragment: Array) -> Self:
        """The cluster whose share is that of the local orbitals `fragment`."""
        density, fock = (
            low_level.project(m, orbitals) for m in (low_level.density, low_level.fock)
        )
        generalized = low_level.spins if low_level.spins.is_generalized else None
        return cls(orbitals, adjoint(orbitals[:, fragment]), density, fock, generalized)

    @property
    def spins(self) -> SpinSpace:
        return self.generalized or SpinSpace.of(self.orbitals)

    @property
    def norb(self) -> int:
        return self.orbitals.shape[-1]

    @cached_property
    def projector(self) -> Array:
        return self.own @ adjoint(self.own)

    @cached_property
    def nelec(self) -> tuple[int, int]:
        """Tr B^H D B of each spin, which is a whole number unless D is smeared."""
        return self.spins.nelec(self.density)

    @property
    def occupied(self) -> list[Levels]:
        """The canonical orbitals that D fills, for each channel."""
        return [occupied for occupied, _ in self._levels]

    @property
    def virtual(self) -> list[Levels]:
        """The canonical orbitals that D leaves empty, for each channel."""
        return [virtual for _, virtual in self._levels]

    def part(self, orbitals: Array) -> Self:
        """The smaller cluster of some `orbitals` (nspin, norb, any) that lie within this one."""
        turn = adjoint(self.orbitals) @ orbitals
        density, fock = (adjoint(turn) @ each @ turn for each in (self.density, self.fock))
        return type(self)(orbitals, adjoint(turn) @ self.own, density, fock, self.generalized)

    @cached_property
    def _levels(self) -> list[tuple[Levels, Levels]]:
        natural = np.linalg.eigh(-self.density)[1]
        return [
            (Levels.within(orbitals[:, :n], fock), Levels.within(orbitals[:, n:], fock))
            for orbitals, fock, n in zip(natural, self.fock, self.nelec, strict=False)
        ]

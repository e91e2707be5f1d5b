"""The Hartree-Fock equations in orthonormal orbitals, as dense matrices with a spin axis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import entr

from dmet_mpi.common import Array
from dmet_mpi.systems.occupation import DEGENERATE, occupations

# Of the orbital gradient, in `unit`. With ordinary gaps it leaves the density right to 1e-9.
TOLERANCE = 5e-11


@dataclass(frozen=True)
class ScfState:
    """A density with its own Fock matrix."""

    density: Array  # (nspin, norb, norb)
    fock: Array  # the same shape
    energy: float  # without the constant
    free_energy: float  # with the smearing's entropy

    @cached_property
    def commutator(self) -> Array:
        product = self.fock @ self.density
        return product - product.swapaxes(1, 2)


@dataclass(frozen=True)
class ScfProblem:
    hcore: Array  # (norb, norb)
    potential: Callable[[Array], Array]  # linear, (nspin, norb, norb) -> the same shape
    nelec: tuple[int, ...]  # for each spin of the density
    beta: float | None
    unit: float  # the size of the Hamiltonian's entries, where that is below 1
    noise: float  # the rounding error of an entry of the Fock matrix

    @property
    def tolerance(self) -> float:
        return max(TOLERANCE * self.unit, self.noise)

    @property
    def energy_noise(self) -> float:
        return 4 * self.noise * max(sum(self.nelec), 1)

    def state(self, density: Array, fock: Array | None = None) -> ScfState:
        """Evaluate a density, whose Fock matrix may be known already."""
        if fock is None:
            fock = self.hcore + self.potential(density)
        energy = electronic_energy(self.hcore, fock, density)
        if self.beta is None:
            return ScfState(density, fock, energy, energy)
        filling = np.linalg.eigvalsh(density).clip(0, 1)
        entropy = 2 * (entr(filling) + entr(1 - filling)).sum() / len(density)
        return ScfState(density, fock, energy, energy - entropy / self.beta)

    def fill(self, fock: Array, evenly: bool = False) -> Array:
        """The density of a Fock matrix. Without smearing it is a projector, unless a degenerate
        Fermi level is to be filled `evenly`."""
        density = np.empty_like(fock)
        for spin, n in enumerate(self.nelec):
            levels, orbitals = np.linalg.eigh(fock[spin])
            filling = occupations(levels, 1.0, n, self.beta)
            if self.beta is None and not evenly and (shell := (filling > 0) & (filling < 1)).any():
                orbitals[:, shell] = _break_tie(orbitals[:, shell])
                filling = 1.0 * (np.arange(len(levels)) < n)
            density[spin] = (orbitals * filling) @ orbitals.T
        return density

    def has_tie(self, fock: Array) -> bool:
        """Whether `fill` has to choose among degenerate orbitals."""
        return self.beta is None and any(
            0 < n < len(levels) and levels[n] - levels[n - 1] <= DEGENERATE
            for levels, n in zip(np.linalg.eigvalsh(fock), self.nelec, strict=True)
        )


def electronic_energy(hcore: Array, fock: Array, density: Array) -> float:
    """The Hartree-Fock energy of a density per spin, without the constant."""
    return float(np.vdot(hcore + fock, density)) / len(density)


def _break_tie(orbitals: Array) -> Array:
    """Degenerate orbitals in a gauge that rounding errors do not decide."""
    weights = np.sqrt(np.arange(len(orbitals)))
    return orbitals @ np.linalg.eigh((orbitals.T * weights) @ orbitals)[1]

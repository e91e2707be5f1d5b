"""Projectors as orbitals, and moves along the Grassmann manifold."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.fitting.problem import fill
from dmet_mpi.numerics.tensors import adjoint


@dataclass(frozen=True)
class Determinant:
    """Orbitals (nk, n, n), the occupied ones first at each k-point, and a multiplier."""

    orbitals: Array
    occupied: Array  # (nk, n), boolean
    potential: Array
    converged: bool = True

    @property
    def density(self) -> Array:
        return fill(self.orbitals, self.occupied)


def canonical(hamiltonian: Array, orbitals: Array, occupied: Array) -> tuple[Array, Array]:
    """Levels and orbitals that diagonalise `hamiltonian` among occupied and among empty ones."""
    matrix = adjoint(orbitals) @ hamiltonian @ orbitals
    matrix *= occupied[:, :, None] == occupied[:, None, :]
    lift = ~occupied * (1 + 2 * np.abs(matrix).sum(axis=-1).max())
    mo_energy, rotation = np.linalg.eigh(matrix + lift[:, :, None] * np.eye(occupied.shape[1]))
    return mo_energy - lift, orbitals @ rotation


def rotate(orbitals: Array, lower: Array) -> Array:
    """The Cayley retraction of the generator X - X^H."""
    half = np.eye(lower.shape[-1]) - (lower - adjoint(lower)) / 2
    return 2 * orbitals @ np.linalg.inv(half) - orbitals

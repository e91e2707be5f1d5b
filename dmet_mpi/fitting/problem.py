"""The fit problem: minimise Tr(f D) over rank-N projectors D whose fragment blocks equal P.

Matrices are stacks (nk, n, n) of Hermitian blocks, one for each k-point; without translations that
is one matrix. Block-diagonal matrices (P, u, the mismatch) are packed into vectors whose dot
product is the Frobenius product. Traces and the objective are per cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.fermi import lowest_levels
from dmet_mpi.numerics.tensors import adjoint


class Blocks:
    """Packs the diagonal blocks of a Hermitian (n, n) matrix into a real vector, and back.

    Each entry is the real part of an element, or its imaginary part where `phase` is i.
    """

    def __init__(self, fragments: Sequence[Array], is_complex: bool = False) -> None:
        self.fragments, self.is_complex = tuple(fragments), is_complex
        self.n = sum(len(fragment) for fragment in fragments)
        parts = [
            (fragment[np.array(np.triu_indices(len(fragment), offset))], phase)
            for fragment in fragments
            for offset, phase in ((0, 1.0), (1, 1j))[: 1 + is_complex]
        ]
        self.rows, self.columns = np.concatenate([places for places, _ in parts], axis=1)
        self.phase = np.concatenate([np.full(places.shape[1], phase) for places, phase in parts])
        self.identity = (self.rows == self.columns).astype(float)
        self.scale = np.where(self.identity, 1.0, np.sqrt(2))
        # (m, 1): a constant shift of u, which changes nothing. Hessians are singular along it.
        self.gauge = self.identity[:, None] / np.sqrt(self.n)

    def pack(self, matrices: Array) -> Array:
        """Of a matrix, or of each in a stack."""
        return (matrices[..., self.rows, self.columns] * self.phase.conj()).real * self.scale

    def unpack(self, vector: Array) -> Array:
        matrix = np.zeros((self.n, self.n), self.phase.dtype)
        np.add.at(matrix, (self.rows, self.columns), vector * self.phase / self.scale)
        matrix[self.columns, self.rows] = matrix[self.rows, self.columns].conj()
        return matrix

    def split(self, vector: Array) -> list[Array]:
        """The blocks of a packed vector, one matrix for each fragment."""
        matrix = self.unpack(vector)
        return [matrix[np.ix_(fragment, fragment)] for fragment in self.fragments]

    def join(self, blocks: Sequence[Array]) -> Array:
        """The inverse of `split`."""
        matrix = np.zeros((self.n, self.n), self.phase.dtype)
        for fragment, block in zip(self.fragments, blocks, strict=True):
            matrix[np.ix_(fragment, fragment)] = block
        return self.pack(matrix)

    def largest(self, vector: Array) -> float:
        """The largest element of the matrix, in magnitude."""
        return float(np.abs(vector / self.scale).max())


@dataclass(frozen=True)
class Problem:
    fock: Array  # (nk, n, n); exactly real except at the `complex_points`
    weights: Array  # (nk,): 2 for a k-point that also stands for -k, else 1
    blocks: Blocks
    target: Array  # P, packed
    n_occupied: int  # of all cells together
    symmetries: tuple[Any, ...] = ()  # sparse orthogonal matrices that D should commute with

    @cached_property
    def n_cells(self) -> int:
        return int(self.weights.sum())

    @cached_property
    def shares(self) -> Array:
        """Each k-point's share in an average over the Brillouin zone."""
        return self.weights / self.n_cells

    @cached_property
    def complex_points(self) -> Array:
        """Marks the k-points whose orbitals are complex."""
        return (self.weights == 2) | self.blocks.is_complex

    def blocks_of(self, matrices: Array) -> Array:
        """The packed fragment blocks of a stack (nk, n, n)."""
        blocks = self.blocks
        elements = matrices[:, blocks.rows, blocks.columns]
        parts = (elements * blocks.phase.conj() if blocks.is_complex else elements).real
        return self.shares @ parts * blocks.scale

    def residual(self, density: Array) -> Array:
        return self.blocks_of(density) - self.target

    def objective(self, density: Array) -> float:
        return float(self.shares @ np.einsum("kpq,kqp->k", self.fock, density).real)

    def largest(self, matrices: Array) -> float:
        """The largest element in real space; with k-points, an upper bound on it."""
        return float((self.shares @ np.abs(matrices).reshape(len(matrices), -1)).max())

    def hamiltonian(self, potential: Array) -> Array:
        """f + u."""
        return self.fock + self.blocks.unpack(potential)

    def symmetrized(self, matrices: Array) -> Array:
        """The part of `matrices` that commutes with the symmetries, which need not be a group."""
        for _ in range(100 if self.symmetries else 0):
            flat = matrices.reshape(self.blocks.n, -1)  # point symmetry comes without k-points
            images = sum(r @ (r @ flat).T for r in self.symmetries)
            before, matrices = matrices, (matrices + images) / (1 + len(self.symmetries))
            if np.abs(matrices - before).max() < 1e-12 * np.abs(matrices).max():
                break
        return matrices

    def lowest(self, mo_energy: Array) -> Array:
        """Mark the levels (nk, n) of the lowest determinant that fills k and -k alike."""
        return lowest_levels(mo_energy, self.weights, self.n_occupied)

    def projector(self, matrices: Array) -> Array:
        """The density of the lowest determinant of a stack (nk, n, n)."""
        mo_energy, orbitals = np.linalg.eigh(matrices)
        return fill(orbitals, self.lowest(mo_energy))

    def by_energy(self, values: Array, mo_energy: Array) -> Array:
        """`values` (nk, n) for all orbitals of the system, by rising level."""
        order = np.argsort(mo_energy, axis=None, kind="stable")
        return np.repeat(values.ravel()[order], self.weights[order // mo_energy.shape[1]])

    def gap(self, mo_energy: Array) -> float:
        """The distance from level N to level N + 1; infinite if either does not exist."""
        sorted_mo_energy = self.by_energy(mo_energy, mo_energy)
        n = self.n_occupied
        return (
            float(sorted_mo_energy[n] - sorted_mo_energy[n - 1])
            if 0 < n < len(sorted_mo_energy)
            else np.inf
        )

    def dual(self, potential: Array) -> float:
        """g(u) = (sum of the N lowest levels of f + u) - Tr(u P): no match has a lower Tr(f D)."""
        mo_energy = np.linalg.eigvalsh(self.hamiltonian(potential))
        lowest = self.by_energy(mo_energy, mo_energy)[: self.n_occupied].sum()
        return float(lowest / self.n_cells - potential @ self.target)


def fill(orbitals: Array, occupations: Array) -> Array:
    """The density of orbitals (nk, n, n) with occupations (nk, n)."""
    return (orbitals * occupations[:, None, :]) @ adjoint(orbitals)

"""One-body matrices that a group of translations leaves unchanged, and their k-space form.

Such a matrix is known from its columns for the orbitals of one cell, so every global one-body
matrix of the program is stored as (..., norb, ncell). Without translations the cell is the whole
system, ncell = norb, and that is the plain matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress, silent


@dataclass(frozen=True)
class Translations:
    """A product of cyclic groups that permute the orbitals, with signs at antiperiodic edges.

    The translation with exponents R takes orbital `a` of the first cell to `orbitals[R][a]`, times
    `signs[R][a]`. Applying generator i `orbitals.shape[i]` times gives -1 where `twists[i]` is 1.
    """

    orbitals: Array  # (*order of each generator, ncell)
    signs: Array  # the same shape
    twists: Array  # (generators,), 0 or 1
    is_complex: bool = False  # whether the matrices are; k and -k are then unrelated

    @classmethod
    def identity(cls, norb: int) -> "Translations":
        return cls(np.arange(norb)[None], np.ones((1, norb)), np.zeros(1, dtype=int))

    @property
    def dtype(self) -> type:
        return complex if self.is_complex else float

    @property
    def grid(self) -> tuple[int, ...]:
        return self.orbitals.shape[:-1]

    @property
    def n_cells(self) -> int:
        return int(np.prod(self.grid))

    @property
    def cell(self) -> Array:
        """The orbitals of the first cell, in the order of the stored columns."""
        return self.orbitals.reshape(self.n_cells, -1)[0]

    @cached_property
    def column(self) -> Array:
        """For each orbital, the stored column that it is a translate of."""
        column = np.empty(self.orbitals.size, dtype=int)
        column[self.orbitals] = np.arange(self.orbitals.shape[-1])
        return column

    @property
    def weights(self) -> Array:
        """For each stored k-point: 2 if it also stands for -k, and 1 if it does not."""
        kept, opposite = self._k_points
        return np.where(kept == opposite, 1, 2)

    def to_k(self, columns: Array) -> Array:
        """Fourier transform (norb, m) -> (nk, ncell, m); of a stored matrix, its blocks M(k)."""
        by_cell = columns[self.orbitals] * self.signs[..., None]
        if self.n_cells == 1:
            return by_cell.reshape(1, *by_cell.shape[-2:])
        blocks = np.fft.fftn(by_cell * self._twist_phases, axes=range(len(self.grid)))
        return blocks.reshape(self.n_cells, *by_cell.shape[-2:])[self._k_points[0]]

    def hermitian_to_k(self, matrix: Array) -> Array:
        """The blocks of a Hermitian stored matrix. Those of a real matrix are exactly real wherever
        k is its own opposite."""
        blocks, paired = self.to_k(matrix), self.weights == 2
        if self.is_complex:
            return blocks.astype(complex)
        return np.where(paired[:, None, None], blocks, blocks.real) if paired.any() else blocks.real

    def on_whole_grid(self, by_point: Array) -> Array:
        """(*grid, ...) of a quantity (nk, ...) whose value at -k is the complex conjugate."""
        kept, opposite = self._k_points
        every = np.empty((self.n_cells, *by_point.shape[1:]), by_point.dtype)
        every[opposite], every[kept] = by_point.conj(), by_point
        return every.reshape(*self.grid, *by_point.shape[1:])

    def from_k(self, blocks: Array) -> Array:
        """The inverse of `to_k`."""
        if self.n_cells > 1:
            every = self.on_whole_grid(blocks)
            blocks = np.fft.ifftn(every, axes=range(len(self.grid))) * self._twist_phases.conj()
        columns: Array = np.empty((self.orbitals.size, blocks.shape[-1]), self.dtype)
        columns[self.orbitals] = (blocks if self.is_complex else blocks.real) * self.signs[
            ..., None
        ]
        return columns

    def multiply(self, matrix: Array, vectors: Array) -> Array:
        """The product of a stored matrix (norb, ncell) with any vectors (norb, m)."""
        if self.n_cells == 1:
            return matrix @ vectors[self.cell]
        return self.from_k(self.to_k(matrix) @ self.to_k(vectors))

    def symmetrize(self, matrix: Array) -> Array:
        """(M + M^H) / 2 of a stored matrix (norb, ncell)."""
        blocks = self.to_k(matrix)
        return self.from_k((blocks + blocks.conj().swapaxes(1, 2)) / 2)

    def diagonal(self, matrix: Array) -> Array:
        """The whole diagonal (..., norb) of stored Hermitian matrices (..., norb, ncell)."""
        return matrix[..., self.cell, np.arange(len(self.cell))].real[..., self.column]

    def expand(self, matrices: Array) -> Array:
        """The plain form (nspin, norb, norb) of stored matrices (nspin, norb, ncell)."""
        if self.n_cells == 1:
            return matrices[..., self.column]
        return self.columns(matrices, np.arange(self.orbitals.size))

    def towards(self, orbital: int) -> tuple[Array, Array]:
        """The translation that takes an orbital of the first cell to this one: where each orbital
        goes, and the sign that it gains. Both are (norb,)."""
        *shift, _ = np.unravel_index(self._places[orbital], self.orbitals.shape)
        axes, back = tuple(range(len(shift))), np.negative(shift)
        signs = np.roll(self.signs, back, axes) * self.signs
        for axis in np.flatnonzero(self.twists):  # a round trip changes the sign
            np.moveaxis(signs, axis, 0)[self.grid[axis] - shift[axis] :] *= -1
        return np.roll(self.orbitals, back, axes).ravel()[self._places], signs.ravel()[self._places]

    def columns(self, matrices: Array, wanted: Array, progress: Progress = silent) -> Array:
        """Any columns (nspin, norb, len(wanted)) of stored matrices (nspin, norb, ncell)."""
        result = np.empty((*matrices.shape[:2], len(wanted)), matrices.dtype)
        copies = self._places[wanted] // len(self.cell)
        for copy in np.unique(copies):
            progress("one-body matrices")
            (chosen,) = np.nonzero(copies == copy)
            (images, signs), own = self.towards(wanted[chosen[0]]), self.column[wanted[chosen]]
            factors = np.outer(signs, signs[self.cell[own]])
            result[:, images[:, None], chosen] = factors * matrices[:, :, own]
        return result

    def moved(self, operation: Any, matrices: Array) -> Array:
        """T M T^T of stored matrices, for a sparse signed permutation T that keeps the group."""
        sources = operation[self.cell]  # a row has one element
        columns = self.columns(matrices, sources.indices) * sources.data
        return np.array([operation @ spin for spin in columns])

    def flip_error(self, operation: Any, matrices: Array) -> float:
        """How far `operation` is from exchanging the two spins of `matrices`."""
        return float(np.abs(self.moved(operation, matrices) - matrices[::-1]).max())

    @cached_property
    def _places(self) -> Array:
        """Of each orbital in the flattened `orbitals`."""
        return np.argsort(self.orbitals, axis=None)

    def same_as(self, other: "Translations") -> bool:
        names = ("orbitals", "signs", "twists", "is_complex")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    @cached_property
    def _k_points(self) -> tuple[Array, Array]:
        """Flat indices of one of each pair (k, -k), and of its opposite: M(-k) = M(k)*."""
        if self.is_complex:
            return np.arange(self.n_cells), np.arange(self.n_cells)
        exponents = np.indices(self.grid).reshape(len(self.grid), -1)
        opposite = np.ravel_multi_index(
            tuple(-exponents - self.twists[:, None]), self.grid, mode="wrap"
        )
        kept = np.flatnonzero(np.arange(self.n_cells) <= opposite)
        return kept, opposite[kept]

    @cached_property
    def _twist_phases(self) -> Array:
        angles = np.tensordot(self.twists / np.array(self.grid), np.indices(self.grid), axes=1)
        return np.exp(-1j * np.pi * angles)[..., None, None]

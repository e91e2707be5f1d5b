"""Rotations between pairs of orbitals, and the derivative J of the fragment blocks along them."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

from dmet_mpi.common import Array
from dmet_mpi.fitting.problem import Problem
from dmet_mpi.fitting.separable import separable_gram
from dmet_mpi.numerics.tensors import adjoint

CHUNK = 1 << 17  # elements of J held at once, which bounds the memory at any size
MANY_PAIRS = 2500  # from which a separable sum is the faster, if there are many fragments too


class Pairs:
    """Real coordinates for the Hermitian matrices with elements at the pairs `mask[k, a, i]` only.

    A k-point with complex orbitals has two coordinates for each pair. They are scaled so that the
    dot product of two vectors is the trace per cell of the product of their matrices.
    """

    def __init__(self, problem: Problem, mask: Array) -> None:
        self.problem = problem
        k, a, i = np.nonzero(mask)
        self.n_real = len(k)
        twice = problem.complex_points[k]
        self.k, self.a, self.i = (np.concatenate([x, x[twice]]) for x in (k, a, i))
        self.length = np.sqrt(problem.shares[self.k] * np.where(self.a == self.i, 1, 2))
        self.phase: Array | float = 1.0
        if twice.any():
            self.phase = np.where(np.arange(len(self.k)) < self.n_real, 1, 1j)
            self.length[self.n_real :] *= self.a[self.n_real :] != self.i[self.n_real :]

    def __len__(self) -> int:
        return len(self.k)

    def differences(self, values: Array) -> Array:
        """values[a] - values[i] for each coordinate, from values (nk, n)."""
        return values[self.k, self.a] - values[self.k, self.i]

    def vector(self, matrices: Array) -> Array:
        """The coordinates of Hermitian matrices (nk, n, n), given in the orbitals."""
        return (matrices[self.k, self.a, self.i] * np.conj(self.phase)).real * self.length

    def lower(self, vector: Array) -> Array:
        """X (nk, n, n) such that X + X^H has these coordinates."""
        real, rest = slice(self.n_real), slice(self.n_real, None)
        values = vector * self.length / (2 * self.problem.shares[self.k])
        matrices = np.zeros_like(self.problem.fock)
        matrices[self.k[real], self.a[real], self.i[real]] = values[real]
        if len(self) > self.n_real:
            matrices[self.k[rest], self.a[rest], self.i[rest]] += 1j * values[rest]
        return matrices


class Jacobian:
    """J takes a change of the density, in pair coordinates, to the change of its packed blocks."""

    def __init__(self, pairs: Pairs, orbitals: Array) -> None:
        self.pairs, self.orbitals = pairs, orbitals
        self.blocks = pairs.problem.blocks
        # Products need only the corner of the matrices that holds the pairs.
        self._upper = slice(pairs.a.min(initial=self.blocks.n), None)
        self._lower = slice(pairs.i.max(initial=-1) + 1)

    def times(self, vector: Array) -> Array:
        corner = self.pairs.lower(vector)[:, self._upper, self._lower]
        half = self.orbitals[..., self._upper] @ corner @ adjoint(self.orbitals[..., self._lower])
        return self.pairs.problem.blocks_of(half + adjoint(half))

    def transposed_times(self, packed: Array) -> Array:
        matrices = np.empty_like(self.orbitals)
        right = self.blocks.unpack(packed) @ self.orbitals[..., self._lower]
        matrices[:, self._upper, self._lower] = adjoint(self.orbitals[..., self._upper]) @ right
        return self.pairs.vector(matrices)

    def columns(self, which: Array, factors: Array | float = 1.0) -> Array:
        """(m, len(which)): the columns of J for these coordinates, each times its factor."""
        pairs, rows, columns = self.pairs, self.blocks.rows, self.blocks.columns
        k = pairs.k[which]
        weight = pairs.length[which] * factors
        if isinstance(pairs.phase, np.ndarray):
            weight = weight * pairs.phase[which]
        left = np.multiply(self.orbitals[k, :, pairs.a[which]].T, weight / 2, order="C")
        right = np.conjugate(self.orbitals[k, :, pairs.i[which]].T, order="C")
        # One allocation: several of this size would each be paged in anew by the allocator.
        product, mirrored, factor = np.empty((3, len(rows), len(k)), dtype=left.dtype)
        for result, first, second in ((product, rows, columns), (mirrored, columns, rows)):
            left.take(first, axis=0, out=result, mode="clip")
            result *= right.take(second, axis=0, out=factor, mode="clip")
        product += mirrored.conj()
        product *= (self.blocks.scale * self.blocks.phase.conj())[:, None]
        return product.real

    @property
    def is_separable(self) -> bool:
        """Whether `gram` has its fast way, which pads all fragments to the largest."""
        width, n = max(map(len, self.blocks.fragments)), self.blocks.n
        even = width * len(self.blocks.fragments) <= 2 * n and 8 * width <= n
        return (
            even
            and not self.pairs.problem.complex_points.any()
            and self.pairs.problem.n_cells == 1
            and len(self.pairs) >= MANY_PAIRS
        )

    def gram(self, weights: Array, accuracy: float = 1e-15) -> Array:
        """The lower triangle of J diag(weights) J^T, for weights >= 0."""
        if self.is_separable and weights.any():
            a, i, scaled = self.pairs.a, self.pairs.i, weights * self.pairs.length**2 / 4
            return separable_gram(self.blocks, self.orbitals[0].real, a, i, scaled, accuracy)
        size = len(self.blocks.rows)
        total = np.zeros((size, size), order="F")
        for which in _chunks(np.flatnonzero(weights), max(CHUNK // size, 256)):
            part = self.columns(which, np.sqrt(weights[which]))
            total = blas.dsyrk(
                1.0, part.T, trans=True, beta=1.0, c=total, lower=True, overwrite_c=True
            )
        return total

    def gram_cost(self) -> int:
        """About how many products with J and J^T take as long as one `gram`."""
        size = len(self.blocks.rows)
        return int(
            len(self.pairs) * size * (size + 200) / (5 * self.orbitals.size * self.blocks.n + 3e6)
        )


def _chunks(indices: Array, size: int) -> Iterator[Array]:
    return (indices[start : start + size] for start in range(0, len(indices), size))

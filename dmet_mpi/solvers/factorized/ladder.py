"""The ladder term of CCSD, which is the only one that needs integrals with four virtual indices."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.adjoint import linear
from dmet_mpi.numerics.team import Team
from dmet_mpi.numerics.tensors import pair_index
from dmet_mpi.solvers.factorized.problem import Channel, as_matrix
from dmet_mpi.solvers.factorized.shares import assembled, dealt

ROWS = 256  # of the integrals in one matrix product; fewer would not keep the processor busy


class Ladder:
    """X[p, q, i, j] = sum_cd t_ij^cd (pc|qd), for virtual c and d and for all orbitals p and q.

    Each member of the team forms the integrals of its own p from the factors, in slabs. As many
    slabs are kept as fit into `room` bytes, and the others are formed again in every step.

    Within one channel, the parts of t that are even and odd in c and d are taken apart, and only
    i >= j, c >= d and p >= q are needed. That is a quarter of the work (Scuseria, Janssen and
    Schaefer, JCP 89, 7382). Antisymmetric amplitudes have no even part. The result is then the
    half of X with p >= q, to which the caller adds its mirror image [q, p, j, i].
    """

    def __init__(
        self, first: Channel, second: Channel, antisymmetric: bool, room: float, team: Team
    ) -> None:
        orbitals, self._team = np.arange(first.factors.shape[1]), team
        self._own = np.concatenate([x[dealt(team)] for x in np.split(orbitals, [first.nocc])])
        self._left, self._right = (
            np.ascontiguousarray(each.factors[:, rows, each.nocc :].transpose(1, 2, 0))
            for each, rows in ((first, self._own), (second, slice(None)))
        )
        self._is_paired, self._room = first is second, room
        self._signs = (-1,) if antisymmetric else (1, -1)
        self._kept: dict[int, Array] = {}
        v = len(first.virtual)
        c, d = np.tril_indices(v)
        self._lower, self._upper, self._diagonal = c * v + d, d * v + c, c == d

    def __call__(self, doubles: Array, progress: Progress) -> tuple[Array, Array]:
        """X for all occupied p, and X for this member's virtual p. `doubles` is t[i, a, j, b]."""
        backward = partial(self._transposed, doubles.shape, progress)
        result = linear(partial(self._applied, progress), backward, doubles)
        own = len(range(len(doubles))[dealt(self._team)])
        return assembled(self._team, result[:own], 0, len(doubles)), result[own:]

    def _applied(self, progress: Progress, doubles: Array) -> Array:
        o1, _, o2, _ = doubles.shape
        result = np.zeros((len(self._own), len(self._right), o1, o2), doubles.dtype)
        if doubles.size:
            parts = self._parts(doubles)
            for rows, slabs in self._slabs():
                progress("CCSD ladder")
                self._unpack(slabs @ parts.mT, self._own[rows], result[rows])
        return result

    def _transposed(self, shape: tuple[int, ...], progress: Progress, weights: Array) -> Array:
        """The transpose of `_applied`, for doubles of this shape and with their symmetry."""
        o1, v1, o2, v2 = shape
        total: Array = np.zeros((), weights.dtype)
        if not (weights.size and v1 * v2):
            return np.zeros(shape, weights.dtype)
        for rows, slabs in self._slabs():
            progress("CCSD ladder")
            total = total + self._packed(weights[rows], self._own[rows]).mT @ slabs
        if not self._is_paired:
            return total.reshape(o1, o2, v1, v2).transpose(0, 2, 1, 3)
        (i, j), squares = np.tril_indices(o1), np.zeros((total.shape[1], v1 * v1), total.dtype)
        total *= np.where(self._diagonal, 0.25, 0.5).astype(total.dtype)
        squares[:, self._lower] = total.sum(axis=0)
        squares[:, self._upper] += sum(x * y for x, y in zip(self._signs, total, strict=True))
        result = np.zeros(shape, total.dtype)
        result[i, :, j] = squares.reshape(len(i), v1, v1)
        return result

    def _packed(self, weights: Array, orbitals: Array) -> Array:
        """The transpose of `_unpack`."""
        if not self._is_paired:
            return as_matrix(weights)[None]
        squares = np.concatenate([row[: p + 1] for row, p in zip(weights, orbitals, strict=True)])
        squares[np.cumsum(orbitals + 1) - 1] /= 2
        i, j = np.tril_indices(weights.shape[2])
        lower, upper = squares[:, i, j], squares[:, j, i]
        lower[:, i == j] /= 2
        upper[:, i == j] /= 2
        return np.array([lower + sign * upper for sign in self._signs])

    def _parts(self, doubles: Array) -> Array:
        """The amplitudes as [part, ij, cd]."""
        if not self._is_paired:
            return as_matrix(doubles.transpose(0, 2, 1, 3))[None]
        o = len(doubles)
        parts = np.empty((len(self._signs), o * (o + 1) // 2, len(self._lower)), doubles.dtype)
        for i in range(o):  # a few rows at a time stay in the processor's cache
            squares = doubles[i, :, : i + 1].swapaxes(0, 1)
            self._even_and_odd(squares, parts[:, i * (i + 1) // 2 :][:, : i + 1])
        parts *= np.where(self._diagonal, 0.25, 0.5).astype(parts.dtype)
        return parts

    def _unpack(self, found: Array, orbitals: Array, result: Array) -> None:
        """Write the products [part, pq, ij] into the `result` [p, q, i, j] of some p."""
        if not self._is_paired:
            result[...] = found[0].reshape(result.shape)
            return
        i, j = np.ogrid[: result.shape[2], : result.shape[3]]
        squares = found[-1].take(pair_index(i, j), axis=1) * np.sign(i - j).astype(result.dtype)
        if len(found) > 1:
            squares += found[0].take(pair_index(i, j), axis=1)
        for row, p, end in zip(result, orbitals, np.cumsum(orbitals + 1), strict=True):
            row[: p + 1] = squares[end - p - 1 : end]
            row[p] /= 2

    def _slabs(self) -> Iterator[tuple[slice, Array]]:
        """The integrals [part, pq, cd], for one range of this member's p after another."""
        lengths = self._own + 1 if self._is_paired else np.full(len(self._own), len(self._right))
        start = 0
        while start < len(lengths):
            rows = slice(start, start + 1 + int(np.searchsorted(lengths[start:].cumsum(), ROWS)))
            if (slabs := self._kept.get(start)) is None:
                slabs = self._formed(self._left[rows], lengths[rows])
                if slabs.nbytes <= self._room:
                    self._kept[start], self._room = slabs, self._room - slabs.nbytes
            yield rows, slabs
            start = rows.stop

    def _formed(self, factors: Array, lengths: Array) -> Array:
        """The slabs of the p that have these `factors`, each with as many q as its length."""
        (_, v1, naux), v2 = factors.shape, self._right.shape[1]
        parts, width = (len(self._signs), len(self._lower)) if self._is_paired else (1, v1 * v2)
        slabs = np.empty((parts, lengths.sum(), width), factors.dtype)
        for left, length, end in zip(factors, lengths, lengths.cumsum(), strict=True):
            block = (self._right[:length].reshape(-1, naux) @ left.T).reshape(-1, v2, v1)  # q, d, c
            if self._is_paired:
                self._even_and_odd(block, slabs[:, end - length : end], transposed=True)
            else:
                slabs[0, end - length : end].reshape(-1, v1, v2)[...] = block.mT
        return slabs

    def _even_and_odd(self, squares: Array, parts: Array, transposed: bool = False) -> None:
        """Fill `parts` with x_cd +- x_dc for c >= d, from `squares` [any, c, d] or [any, d, c]."""
        places = (self._upper, self._lower) if transposed else (self._lower, self._upper)
        rows = squares.reshape(len(squares), -1)
        first, second = (rows.take(each, axis=1, mode="wrap") for each in places)
        for sign, part in zip(self._signs, parts, strict=True):
            (np.add if sign > 0 else np.subtract)(first, second, out=part)

"""The ladder term of CCSD, which is the only one that needs integrals with four virtual indices."""

from collections.abc import Iterator

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.tensors import pair_index
from dmet_mpi.solvers.factorized.problem import Channel

ROWS = 256  # of the integrals in one matrix product; fewer would not keep the processor busy


class Ladder:
    """X[i, j, p, q] = sum_cd t_ij^cd (pc|qd), for virtual c and d and for all orbitals p and q.

    The integrals are formed from the factors in slabs of a few p. As many slabs are kept as fit
    into `room` bytes, and the others are formed again in every step.

    Within one channel, the parts of t that are even and odd in c and d are taken apart, and only
    i >= j, c >= d and p >= q are needed. That is a quarter of the work (Scuseria, Janssen and
    Schaefer, JCP 89, 7382). Antisymmetric amplitudes have no even part.
    """

    def __init__(self, first: Channel, second: Channel, antisymmetric: bool, room: float) -> None:
        self._left, self._right = (
            np.ascontiguousarray(each.factors[:, :, each.nocc :].transpose(1, 2, 0))
            for each in (first, second)
        )
        self._is_paired, self._room = first is second, room
        self._signs = (-1,) if antisymmetric else (1, -1)
        self._kept: dict[int, list[Array]] = {}
        v = len(first.virtual)
        c, d = np.tril_indices(v)
        self._lower, self._upper, self._diagonal = c * v + d, d * v + c, c == d

    def __call__(self, doubles: Array, progress: Progress) -> Array:
        """`doubles` is t[i, a, j, b]."""
        (o1, v1, o2, v2), n1, n2 = doubles.shape, len(self._left), len(self._right)
        if not doubles.size:
            return np.zeros((o1, o2, n1, n2), doubles.dtype)
        pairs = doubles.transpose(0, 2, 1, 3).reshape(o1 * o2, v1 * v2)
        if not self._is_paired:
            (result,) = self._contract([pairs], progress)
            return result.T.reshape(o1, o2, n1, n2)
        i, j = np.tril_indices(o1)
        parts = self._even_and_odd(pairs[i * o1 + j])
        for part in parts:
            part *= np.where(self._diagonal, 0.25, 0.5).astype(part.dtype)
        result = np.zeros((o1, o1, n1, n1), doubles.dtype)
        (p, q), (k, m) = np.indices((n1, n1)), np.indices((o1, o1))
        for sign, packed in zip(self._signs, self._contract(parts, progress), strict=True):
            square = np.ascontiguousarray(packed.T).take(pair_index(p, q), axis=1)
            if sign < 0:
                square *= np.sign(p - q).astype(square.dtype)
            square = square[pair_index(k, m)]
            if sign < 0:
                square *= np.sign(k - m).astype(square.dtype)[:, :, None, None]
            result += square
        return result

    def _contract(self, parts: list[Array], progress: Progress) -> list[Array]:
        """Each part [ij, cd] times its integrals, as [pq, ij]."""
        results: list[list[Array]] = [[] for _ in parts]
        for slabs in self._slabs():
            progress("CCSD ladder")
            for result, slab, part in zip(results, slabs, parts, strict=True):
                result.append(slab @ part.T)
        return list(map(np.vstack, results))

    def _slabs(self) -> Iterator[list[Array]]:
        """The integrals [pq, cd] of each part, for one range of p after another."""
        start, n = 0, len(self._left)
        while start < n:
            stop = min(
                start + ROWS // max(start if self._is_paired else len(self._right), 16) + 1, n
            )
            if (slabs := self._kept.get(start)) is None:
                slabs = self._formed(range(start, stop))
                if (size := sum(each.nbytes for each in slabs)) <= self._room:
                    self._kept[start], self._room = slabs, self._room - size
            yield slabs
            start = stop

    def _formed(self, some: range) -> list[Array]:
        (_, v1, naux), v2, rows = self._left.shape, self._right.shape[1], []
        for p in some:
            right = self._right[: p + 1] if self._is_paired else self._right
            block = (right.reshape(-1, naux) @ self._left[p].T).reshape(-1, v2, v1)  # [q, d, c]
            if self._is_paired:
                rows.append(self._even_and_odd(block.reshape(len(block), -1), transposed=True))
            else:
                rows.append([block.mT.reshape(len(block), -1)])
        return [np.vstack(part) for part in zip(*rows, strict=True)]

    def _even_and_odd(self, squares: Array, transposed: bool = False) -> list[Array]:
        """x_cd + x_dc and x_cd - x_dc for c >= d, from rows [any, cd] or else [any, dc]."""
        places = (self._upper, self._lower) if transposed else (self._lower, self._upper)
        first, second = (squares.take(each, axis=1, mode="wrap") for each in places)
        return [first + second if sign > 0 else first - second for sign in self._signs]

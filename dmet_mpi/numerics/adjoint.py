"""Reverse-mode derivatives of tensor expressions.

Code that is written with `contract`, `linear` and the operations of `Traced` runs on plain arrays
at no cost. Given a `Traced` array, it records what `gradients` needs. An operation in place then
makes a new array, so no other name may count on seeing it.
"""

from collections.abc import Callable, Sequence
from itertools import count, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics import tensors

Pullback = Callable[[Array], Array]  # from the gradient of a result to that of one operand

_ORDER = count()


class Traced:
    __array_ufunc__ = None  # makes numpy leave `array + traced` to `__radd__`

    def __init__(self, value: Array, *operands: tuple[Any, Pullback]) -> None:
        self.value, self.shape, self.order = value, value.shape, next(_ORDER)
        self.operands = [pair for pair in operands if isinstance(pair[0], Traced)]
        self.sources: set[int] = {self.order}.union(*(node.sources for node, _ in self.operands))

    def __add__(self, other: Any) -> "Traced":
        return Traced(self.value + plain(other), (self, np.asarray), (other, np.asarray))

    def __sub__(self, other: Any) -> "Traced":
        return Traced(self.value - plain(other), (self, np.asarray), (other, np.negative))

    def __rsub__(self, other: Array) -> "Traced":
        return Traced(other - self.value, (self, np.negative))

    def __rmul__(self, factor: float | Array) -> "Traced":
        return Traced(factor * self.value, (self, lambda gradient: factor * gradient))

    __radd__, __mul__ = __add__, __rmul__

    def __truediv__(self, divisor: float) -> "Traced":
        return (1 / divisor) * self

    def __neg__(self) -> "Traced":
        return -1 * self

    def __matmul__(self, other: Any) -> "Traced":
        return _matmul(self, other)

    def __rmatmul__(self, other: Array) -> "Traced":
        return _matmul(other, self)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> "Traced":
        return _FUNCTIONS[function](*arguments, **keywords)

    def __len__(self) -> int:
        return len(self.value)

    size = property(lambda self: self.value.size)
    T = mT = property(lambda self: Traced(self.value.mT, (self, lambda gradient: gradient.mT)))

    def reshape(self, *shape: Any) -> "Traced":
        old = self.shape
        return Traced(self.value.reshape(*shape), (self, lambda gradient: gradient.reshape(old)))

    def sum(self, axis: int) -> "Traced":
        shape = self.shape
        return Traced(
            self.value.sum(axis), (self, lambda x: np.broadcast_to(np.expand_dims(x, axis), shape))
        )

    def __getitem__(self, part: Any) -> "Traced":
        shape = self.shape
        return Traced(self.value[part], (self, lambda gradient: padded(gradient, part, shape)))

    def transpose(self, *axes: int) -> "Traced":
        back = np.argsort(axes)
        return Traced(self.value.transpose(axes), (self, lambda gradient: gradient.transpose(back)))


def _matmul(left: Any, right: Any) -> Traced:
    """Either matrix may lead with one more axis."""
    x, y = plain(left), plain(right)

    def to_left(gradient: Array) -> Array:
        return np.tensordot(gradient, y, ((0, 2), (0, 2))) if x.ndim < y.ndim else gradient @ y.mT

    def to_right(gradient: Array) -> Array:
        return np.tensordot(x, gradient, ((0, 1), (0, 1))) if y.ndim < x.ndim else x.mT @ gradient

    return Traced(x @ y, (left, to_left), (right, to_right))


def _tensordot(left: Any, right: Any, axes: Any = 2) -> Traced:
    a, b = list("abcd"[: len(left.shape)]), list("efgh"[: len(right.shape)])
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    for first, second in zip(*pairs, strict=True):
        b[second] = a[first]
    result = [x for x in a + b if (x in a) != (x in b)]
    return contract(f"{''.join(a)},{''.join(b)}->{''.join(result)}", left, right)


def _concatenate(parts: Sequence[Any], axis: int = 0) -> Traced:
    ends = np.cumsum([0, *(each.shape[axis] for each in parts)])
    cuts = [itemgetter((*[slice(None)] * axis, slice(*each))) for each in pairwise(ends)]
    return Traced(np.concatenate(list(map(plain, parts)), axis), *zip(parts, cuts, strict=True))


_FUNCTIONS: dict[Any, Callable[..., Traced]] = {
    np.tensordot: _tensordot,
    np.concatenate: _concatenate,
}


def contiguous(array: Any) -> Any:
    return linear(np.ascontiguousarray, np.ascontiguousarray, array)


def plain(array: Any) -> Array:
    return array.value if isinstance(array, Traced) else array


def linear(forward: Pullback, transposed: Pullback, array: Any) -> Any:
    """Apply a linear map whose transpose is known."""
    return (
        Traced(forward(array.value), (array, transposed))
        if type(array) is Traced
        else forward(array)
    )


def padded(array: Any, part: Any, shape: tuple[int, ...]) -> Any:
    """Zeros of this shape, with `array` as their `part`."""
    if isinstance(array, Traced):
        return Traced(padded(array.value, part, shape), (array, lambda gradient: gradient[part]))
    whole = np.zeros(shape, array.dtype)
    whole[part] = array
    return whole


def contract(subscripts: str, left: Any, right: Any) -> Any:
    """As `numpy.einsum`, with every index in at least two of the three terms."""
    if type(left) is not Traced and type(right) is not Traced:
        return tensors.contract(subscripts, left, right)
    (a, b, c), x, y = subscripts.replace("->", ",").split(","), plain(left), plain(right)
    return Traced(
        tensors.contract(subscripts, x, y),
        (left, lambda gradient: tensors.contract(f"{c},{b}->{a}", gradient, y)),
        (right, lambda gradient: tensors.contract(f"{a},{c}->{b}", x, gradient)),
    )


def gradients(terms: Sequence[tuple[Traced, Array]], variables: Sequence[Traced]) -> list[Array]:
    """Of the sum of each result's dot product with its weights, with respect to `variables`."""
    wanted = {variable.order for variable in variables}
    pending = {node.order: (node, weights) for node, weights in terms}
    found = {}
    while pending:
        node, gradient = pending.pop(max(pending))
        found[node.order] = gradient if node.order in wanted else None
        for operand, pullback in node.operands:
            if not wanted.isdisjoint(operand.sources):
                part, earlier = pullback(gradient), pending.get(operand.order)
                pending[operand.order] = operand, part if earlier is None else earlier[1] + part
    return [np.zeros_like(v.value) if (g := found.get(v.order)) is None else g for v in variables]

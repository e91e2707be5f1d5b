"""Groups of shifts on a torus of some `shape`. A group is an array (order, naxis) of its shifts."""

import math
from collections.abc import Callable

import numpy as np

from dmet_mpi.common import Array

Shape = tuple[int, ...]


def flat_indices(shifts: Array, shape: Shape) -> Array:
    return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(shifts, -1, 0)), shape, mode="wrap"))


def maximal_subgroup(
    shape: Shape, likely: Array, is_symmetry: Callable[[Array], bool], within: Array
) -> Array:
    """A maximal group of symmetries in which only the identity has one of the flat indices
    `within`. The shifts that are not marked as `likely` are known to be none."""
    group = np.zeros((1, len(shape)), dtype=int)
    untried = likely.copy()
    barred = _mask(within, shape)
    untried[0] = False
    while untried.any():
        shift = np.array(np.unravel_index(untried.argmax(), shape))
        larger = _span(group, shift, shape)
        if barred[flat_indices(larger, shape)].sum() == 1 and is_symmetry(shift):
            group = larger
            untried[flat_indices(group, shape)] = False
        else:
            untried[flat_indices(group + shift, shape)] = False
    return group


def cyclic_factors(shape: Shape, group: Array) -> tuple[Array, list[int]]:
    """Generators and orders of `group` as a direct product of cyclic groups, as an FFT needs.

    An element of the highest order modulo what is spanned so far always splits off, provided that
    this is also its own order.
    """
    group, spanned = group[np.argsort(flat_indices(group, shape))], np.zeros_like(group[:1])
    generators, orders, own = [], [], _orders(group, spanned, shape)
    while len(spanned) < len(group):
        relative = _orders(group, spanned, shape)
        chosen = np.argmax((relative == relative.max()) & (relative == own))
        generators.append(group[chosen])
        orders.append(int(own[chosen]))
        spanned = _span(spanned, group[chosen], shape)
    return np.array(generators), orders


def divisors(n: int) -> list[int]:
    candidates = np.arange(1, n + 1)
    return candidates[n % candidates == 0].tolist()


def _mask(indices: Array, shape: Shape) -> Array:
    return np.bincount(indices, minlength=math.prod(shape)) > 0


def _orders(shifts: Array, group: Array, shape: Shape) -> Array:
    """The least number of times that each of `shifts` must be applied to end in `group`."""
    inside, orders = _mask(flat_indices(group, shape), shape), np.zeros(len(shifts), dtype=int)
    for times in reversed(divisors(math.lcm(*shape))):
        orders[inside[flat_indices(times * shifts % shape, shape)]] = times
    return orders


def _span(group: Array, shift: Array, shape: Shape) -> Array:
    multiples = np.arange(_orders(shift[None], group, shape)[0])[:, None, None] * shift
    return ((group + multiples) % shape).reshape(-1, len(shape))

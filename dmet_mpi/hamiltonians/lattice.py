"""The geometry of a hypercubic lattice: its bonds and its groups of translations."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.hamiltonians.translations import Translations

SAME_FIELD = 1e-9  # a hundred times the mean field's tolerance

Shift = tuple[int, ...]


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, ...]
    boundary: tuple[str, ...]

    @cached_property
    def positions(self) -> Array:
        """(nsite, naxis), in C order."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def move(self, sites: Array, shift: Array | Shift) -> tuple[Array, Array]:
        """Where `shift` takes `sites`, and the sign gained: 0 for a site that leaves the lattice.

        `shift` is (..., naxis) and broadcasts against `sites`.
        """
        crossings, inside = np.divmod(self.positions[sites] + shift, self.shape)
        factor = np.array(
            [{"periodic": 1, "antiperiodic": -1, "open": 0}[b] for b in self.boundary]
        )
        signs = np.prod(factor ** np.abs(crossings), axis=-1).astype(float)
        return np.ravel_multi_index(tuple(np.moveaxis(inside, -1, 0)), self.shape), signs

    def neighbours(self, order: int) -> Iterator[Shift]:
        """The shifts to nearest (1) or next-nearest (2) neighbours. Axes of length 1 have none."""
        steps = [(-1, 0, 1) if length > 1 else (0,) for length in self.shape]
        chain = sum(length > 1 for length in self.shape) == 1
        for shift in itertools.product(*steps):
            if np.count_nonzero(shift) == (1 if chain else order):
                yield tuple(order * s for s in shift) if chain else shift

    def translations(self, fields: Array, fragments: Sequence[Array]) -> Translations:
        """The translations that keep `fields` (..., nsite) and map fragments onto others."""
        sites = np.arange(len(self.positions))
        owner, first = np.empty_like(sites), np.empty_like(sites)
        for index, fragment in enumerate(fragments):
            owner[fragment], first[fragment] = index, fragment[0]

        def is_symmetry(shift: Shift) -> bool:
            image = self.move(sites, shift)[0]
            return np.array_equal(owner[image], owner[image[first]]) and np.allclose(
                fields[..., image], fields, rtol=0, atol=SAME_FIELD
            )

        within = {
            tuple(s) for s in ((self.positions - self.positions[first]) % self.shape).tolist()
        }
        generators, orders = self._generators(self._subgroup(is_symmetry, within))
        if not generators:
            return Translations.identity(len(sites))
        shifts = np.tensordot(np.indices(orders), np.array(generators), axes=(0, 0))[..., None, :]
        cell, covered = [], np.zeros(len(sites), dtype=bool)
        for fragment in fragments:
            if not covered[fragment[0]]:
                cell.append(fragment)
                covered[self.move(fragment, shifts)[0]] = True
        round_trips = self.move(sites[:1], np.array(generators) * np.array(orders)[:, None])[1]
        return Translations(*self.move(np.concatenate(cell), shifts), (round_trips < 0).astype(int))

    def _subgroup(self, is_symmetry: Callable[[Shift], bool], within: set[Shift]) -> set[Shift]:
        """A maximal group of symmetries in which only the identity is among the shifts `within`."""
        ranges = [
            range(1 if b == "open" else n) for n, b in zip(self.shape, self.boundary, strict=True)
        ]
        group, refused = {(0,) * len(self.shape)}, set[Shift]()
        for shift in itertools.product(*ranges):
            if shift in group or shift in refused:
                continue
            if is_symmetry(shift) and len(within & (larger := self._span(group, shift))) == 1:
                group = larger
            else:
                refused |= self._coset(group, shift, 1)
        return group

    def _generators(self, group: set[Shift]) -> tuple[list[Shift], list[int]]:
        """Write `group` as a direct product of cyclic groups, so that an FFT applies.

        An element of the highest order modulo what is spanned so far always splits off, provided
        that this is also its own order.
        """
        identity = {(0,) * len(self.shape)}
        generators, orders, spanned = [], [], identity
        while len(spanned) < len(group):
            relative = {shift: self._order(shift, spanned) for shift in sorted(group)}
            highest = max(relative.values())
            chosen = next(
                s for s, n in relative.items() if n == highest == self._order(s, identity)
            )
            generators.append(chosen)
            orders.append(highest)
            spanned = self._span(spanned, chosen)
        return generators, orders

    def _order(self, shift: Shift, group: set[Shift]) -> int:
        """The least number of times that `shift` must be applied to end in `group`."""
        return next(
            times
            for times in itertools.count(1)
            if tuple(times * s % n for s, n in zip(shift, self.shape, strict=True)) in group
        )

    def _span(self, group: set[Shift], shift: Shift) -> set[Shift]:
        cosets = (self._coset(group, shift, times) for times in range(self._order(shift, group)))
        return set().union(*cosets)

    def _coset(self, group: set[Shift], shift: Shift, times: int) -> set[Shift]:
        moved = (np.array(list(group)) + times * np.array(shift)) % self.shape
        return {tuple(element) for element in moved.tolist()}

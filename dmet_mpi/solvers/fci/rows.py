"""A matrix whose rows are shared out among the members of a team."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.team import Team

WIDTH = 128  # columns at a time: enough to fill the vector units, and few enough for the cache


@dataclass(frozen=True)
class Rows:
    team: Team
    bounds: Array  # (size + 1,): where each member's rows begin

    @classmethod
    def even(cls, team: Team, count: int) -> "Rows":
        return cls(team, count * np.arange(team.size + 1) // team.size)

    @property
    def own(self) -> slice:
        return slice(*self.bounds[self.team.rank : self.team.rank + 2].tolist())

    @property
    def count(self) -> int:
        return self.own.stop - self.own.start

    def batches(self, size: int) -> list[Array]:
        """This member's row numbers, up to `size` at a time, in as many batches as any other's."""
        rounds = -(-np.diff(self.bounds).max() // size)
        return np.array_split(np.arange(self.own.start, self.own.stop), max(rounds, 1))

    def fetch(self, matrix: Array, wanted: Array) -> Array:
        """The rows with these numbers, of any shape, whoever holds them."""
        if self.team.size == 1:
            return matrix[wanted]
        distinct, places = np.unique(wanted, return_inverse=True)
        cuts = np.searchsorted(distinct, self.bounds[1:-1])
        asked, counts = self.team.exchange(np.split(distinct, cuts))
        parts = np.split(matrix[asked - self.own.start], counts.cumsum()[:-1])
        found = self.team.exchange(parts)[0].reshape(len(distinct), matrix.shape[1])
        return found[places.reshape(wanted.shape)]

    def columns(self, matrix: Array) -> Iterator[tuple[list[slice], Array]]:
        """Whole columns, a few at a time: those that each member gets, and this member's.

        Of a square matrix, a member gets the columns that have the numbers of its rows.
        """
        edges = self.bounds * matrix.shape[1] // self.bounds[-1]
        rounds = -(-np.diff(edges).max() // WIDTH)
        steps = edges[:-1] + np.outer(np.arange(rounds + 1), np.diff(edges)) // rounds
        for starts, ends in pairwise(steps.tolist()):
            cuts = list(map(slice, starts, ends))
            block = self.team.exchange([matrix[:, cut] for cut in cuts])[0]
            yield cuts, block.reshape(self.bounds[-1], block.size // self.bounds[-1])

    def add_product(self, operator: Callable[[Array], Array], matrix: Array, out: Array) -> None:
        """Add to `out` what `operator` makes of whole columns."""
        for cuts, block in self.columns(matrix):
            flat, counts = self.team.exchange(np.split(operator(block), self.bounds[1:-1]))
            for cut, part in zip(cuts, np.split(flat, counts.cumsum()[:-1]), strict=True):
                out[:, cut] += part.reshape(len(out), cut.stop - cut.start)

    def transposed(self, matrix: Array) -> Array:
        result, start = np.empty_like(matrix), 0
        for _, block in self.columns(matrix):
            result[start : (start := start + block.shape[1])] = block.T
        return result

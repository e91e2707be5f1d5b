"""An impurity's earlier solutions: as a guess, and in the slices of a group of ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.solvers import SLICES, Solution, WaveFunction

FARTHEST_GUESS = 10.0  # in steps of mu; a wave function is not linear in mu beyond that


@dataclass(frozen=True)
class Solved:
    """A solution, and what was asked for."""

    iteration: int
    mu: Array
    tolerance: float
    nelec: tuple[int, int]
    solution: Solution
    coarse: dict[str, Any] = field(default_factory=dict)  # of the error estimate's smaller basis

    def with_wave_function(self, arrays: WaveFunction) -> "Solved":
        return replace(self, solution=replace(self.solution, wave_function=arrays))

    @property
    def slices(self) -> WaveFunction:
        return {k: v for k, v in self.solution.wave_function.items() if k.startswith(SLICES)}


def guess(solved: Sequence[Solved], mu: Array) -> WaveFunction | None:
    """The last wave function, moved along the line through the last two."""
    if not solved:
        return None
    old, new = solved[0].solution.wave_function, solved[-1].solution.wave_function
    step = solved[-1].mu - solved[0].mu
    if step.any() and {k: v.shape for k, v in old.items()} == {k: v.shape for k, v in new.items()}:
        share = (mu - solved[-1].mu) @ step / (step @ step)
        if abs(share) < FARTHEST_GUESS and all(v.dtype.kind == "f" for v in new.values()):
            return {key: value + share * (value - old[key]) for key, value in new.items()}
    return new or None


def joined(members: Sequence[Sequence[Solved]]) -> list[Solved]:
    """The solutions of which each member of a group held a slice."""
    return [
        first.with_wave_function(
            first.solution.wave_function
            | {
                key: np.vstack([each.slices[key] for each in (first, *rest)])
                for key in first.slices
            }
        )
        for first, *rest in zip(*members, strict=True)
    ]


def divided(solved: Sequence[Solved], part: int, parts: int) -> list[Solved]:
    """One of some even slices."""
    return [
        each.with_wave_function(
            each.solution.wave_function
            | {key: np.array_split(rows, parts)[part].copy() for key, rows in each.slices.items()}
        )
        for each in solved
    ]

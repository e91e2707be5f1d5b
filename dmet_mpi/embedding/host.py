"""The impurities that one rank owns, with their integrals and wave functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.impurity import (
    Projection,
    build_impurity,
    double_occupancy,
    fragment_energy,
    with_chemical_potential,
)
from dmet_mpi.errors import SolverError
from dmet_mpi.solvers import Solution, Solver, SolverOptions, solver_class, spin_square
from dmet_mpi.solvers.base import WaveFunction
from dmet_mpi.systems import System


class Pool(Protocol):
    """How the loop reaches the hosts of all ranks."""

    def assign(self, costs: Mapping[int, float]) -> None:
        """Give each of these impurities an owner, by measured cost or else by these estimates."""

    def map(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Call a method of `Host` for each impurity, on its owner."""

    def take_workload(self) -> "Workload":
        """Who did what since the last call."""


@dataclass(frozen=True)
class Workload:
    rank_seconds: list[float]
    impurities: list[dict[str, Any]]  # fragment, rank, seconds


@dataclass(frozen=True)
class Solved:
    """A solution, and what was asked for."""

    iteration: int
    mu: Array
    tolerance: float
    nelec: tuple[int, int]
    solution: Solution


@dataclass(frozen=True)
class Share:
    """What a solved impurity contributes, apart from its 1-RDM."""

    energy: float
    double_occupancy: Array
    spin_square: float


@dataclass
class Host:
    """Every public method takes a fragment's index first, and a `Progress` last."""

    system: System
    solvers: Sequence[Any]  # for each fragment, what `solver_class` takes
    options: SolverOptions
    solved: dict[int, list[Solved]] = field(default_factory=dict)  # the last two, newest last
    loaded: dict[int, tuple[int, Projection, Solver]] = field(default_factory=dict)

    def load(self, index: int, iteration: int, projection: Projection, progress: Progress) -> None:
        impurity = build_impurity(projection, self.system.two_electron(projection.basis, progress))
        solver = solver_class(self.solvers[index])(impurity, self.options)
        self.loaded[index] = iteration, projection, solver

    def solve(
        self, index: int, mu: Array, tolerance: float, warm: bool, progress: Progress
    ) -> Solution:
        """The solution at this chemical potential, without its wave function."""
        iteration, projection, solver = self.loaded[index]
        earlier = [
            solved
            for solved in self.solved.get(index, [])
            if (solved.nelec, solved.solution.rdm1.shape)
            == (projection.nelec, projection.rdm1.shape)
        ]
        current = [solved for solved in earlier if solved.iteration == iteration]
        if current and np.array_equal(current[-1].mu, mu) and current[-1].tolerance <= tolerance:
            return replace(current[-1].solution, wave_function={})
        guess = _guess(current or earlier[-1:], mu) if warm else None
        solution = solver.solve(
            with_chemical_potential(solver.impurity, mu), guess, tolerance, progress
        )
        if not np.isfinite(solution.rdm1).all():
            raise SolverError("the solver returned a 1-RDM that is not finite")
        self.solved[index] = [
            *current[-1:],
            Solved(iteration, mu, tolerance, projection.nelec, solution),
        ]
        return replace(solution, wave_function={})

    def analyse(self, index: int, orbitals: Array, overlap: Array, progress: Progress) -> Share:
        """Form the last solution's 2-RDM and reduce it to what the root needs."""
        _, projection, solver = self.loaded[index]
        h1, solution = self._last(index)
        rdm2 = solver.rdm2(h1, solution, progress)
        return Share(
            fragment_energy(solver.impurity, projection.hcore, solution.rdm1, rdm2),
            double_occupancy(rdm2, orbitals),
            float(spin_square(solution.rdm1, rdm2, overlap)),
        )

    def doubts(self, index: int, progress: Progress) -> list[str]:
        return self.loaded[index][2].doubts(*self._last(index), progress)

    def _last(self, index: int) -> tuple[Array, Solution]:
        last = self.solved[index][-1]
        return with_chemical_potential(self.loaded[index][2].impurity, last.mu), last.solution


def _guess(solved: Sequence[Solved], mu: Array) -> WaveFunction | None:
    """The last wave function, moved along the line through the last two."""
    if not solved:
        return None
    old, new = solved[0].solution.wave_function, solved[-1].solution.wave_function
    step = solved[-1].mu - solved[0].mu
    if step.any() and {k: v.shape for k, v in old.items()} == {k: v.shape for k, v in new.items()}:
        share = (mu - solved[-1].mu) @ step / (step @ step)
        if abs(share) < 10 and all(v.dtype.kind == "f" for v in new.values()):
            return {key: value + share * (value - old[key]) for key, value in new.items()}
    return new or None

"""The impurities that one rank owns, with their integrals and wave functions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dmet_mpi.common import Array, Progress, silent
from dmet_mpi.embedding.baths.base import Bath, EmbeddingBasis, aligned
from dmet_mpi.embedding.impurity import (
    Embedded,
    ImpurityBuilder,
    double_occupancy,
    fragment_energy,
    impurity_veff,
    with_chemical_potential,
)
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.errors import SolverError
from dmet_mpi.solvers import (
    Solution,
    Solver,
    SolverChoice,
    SolverOptions,
    WaveFunction,
    solver_class,
    spin_square,
)

FARTHEST_GUESS = 10.0  # in steps of mu; a wave function is not linear in mu beyond that


@dataclass(frozen=True)
class Solved:
    """A solution, and what was asked for."""

    iteration: int
    mu: Array
    tolerance: float
    nelec: tuple[int, int]
    solution: Solution


@dataclass(frozen=True)
class Coupling:
    """How the mean field joins a fragment to its bath."""

    energy: float  # a typical element of the Fock matrix
    fluctuation: float  # the variance of the fragment's number of alpha electrons


@dataclass(frozen=True)
class FragmentObservables:
    """What a solved impurity contributes, apart from its 1-RDM."""

    energy: float
    double_occupancy: Array
    spin_square: float


@dataclass
class ImpurityStore:
    """Impurities go by the index of their fragment."""

    solvers: Sequence[SolverChoice]  # for each fragment
    options: SolverOptions
    progress: Progress = silent
    low_level: LowLevel = field(init=False)
    solved: dict[int, list[Solved]] = field(default_factory=dict)  # the last two, newest last
    loaded: dict[int, tuple[Embedded, Solver]] = field(default_factory=dict)

    def embed(
        self, bath: Bath, fragment: Array, previous: EmbeddingBasis | None
    ) -> tuple[EmbeddingBasis, tuple[int, int]]:
        """A fragment's embedding basis, and the electrons in it."""
        basis = bath.basis(
            self.low_level, fragment, previous.saved if previous else {}, self.progress
        )
        if previous:
            orbitals = aligned(basis.orbitals, previous.orbitals, len(fragment))
            basis = replace(basis, orbitals=orbitals)
        return basis, self.low_level.nelec(basis.orbitals)

    def load(self, index: int, builder: ImpurityBuilder, basis: Array, n: int) -> Coupling:
        """Build the impurity of a fragment of `n` orbitals."""
        self.loaded.pop(index, None)
        embedded = builder.build(self.low_level, basis, n, self.progress)
        impurity = embedded.impurity
        self.loaded[index] = embedded, solver_class(self.solvers[index])(impurity, self.options)
        fock = np.abs(impurity.h1 + impurity_veff(impurity.eri, impurity.mean_field_rdm1))
        energy = max(fock[:, :n, n:].max(initial=0), 0.01 * fock.max())
        return Coupling(float(energy), float(np.sum(impurity.mean_field_rdm1[0, :n, n:] ** 2)))

    def solve(self, index: int, mu: Array, tolerance: float, warm: bool) -> Solution:
        """The solution at this chemical potential, without its wave function."""
        solver, iteration = self.loaded[index][1], self.low_level.iteration
        impurity = solver.impurity
        earlier = [
            solved
            for solved in self.solved.get(index, [])
            if (solved.nelec, solved.solution.rdm1.shape) == (impurity.nelec, impurity.h1.shape)
        ]
        current = [solved for solved in earlier if solved.iteration == iteration]
        if current and np.array_equal(current[-1].mu, mu) and current[-1].tolerance <= tolerance:
            return replace(current[-1].solution, wave_function={})
        guess = _guess(current or earlier[-1:], mu) if warm else None
        h1 = with_chemical_potential(impurity, mu)
        solution = solver.solve(h1, guess, tolerance, self.progress)
        if not np.isfinite(solution.rdm1).all():
            raise SolverError("the solver returned a 1-RDM that is not finite")
        solved = Solved(iteration, mu, tolerance, impurity.nelec, solution)
        self.solved[index] = [*current[-1:], solved]
        return replace(solution, wave_function={})

    def analyse(self, index: int, orbitals: Array, overlap: Array) -> FragmentObservables:
        """Form the last solution's 2-RDM and reduce it to what the root needs."""
        (embedded, solver), (h1, solution) = self.loaded[index], self._last(index)
        rdm2 = solver.rdm2(h1, solution, self.progress)
        return FragmentObservables(
            fragment_energy(embedded, solution.rdm1, rdm2),
            double_occupancy(rdm2, orbitals),
            float(spin_square(solution.rdm1, rdm2, overlap)),
        )

    def diagnostics(self, index: int) -> list[str]:
        return self.loaded[index][1].doubts(*self._last(index), self.progress)

    def _last(self, index: int) -> tuple[Array, Solution]:
        last = self.solved[index][-1]
        return with_chemical_potential(self.loaded[index][1].impurity, last.mu), last.solution


def _guess(solved: Sequence[Solved], mu: Array) -> WaveFunction | None:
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

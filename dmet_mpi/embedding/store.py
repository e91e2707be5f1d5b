"""The impurities that one rank owns, with their integrals and wave functions."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress, silent
from dmet_mpi.embedding.baths.base import Bath, EmbeddingBasis, aligned
from dmet_mpi.embedding.impurity import (
    Embedded,
    ImpurityBuilder,
    correlations,
    double_occupancy,
    fragment_energies,
    impurity_veff,
    with_chemical_potential,
)
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.embedding.solved import Solved, guess
from dmet_mpi.errors import ConvergenceError, SolverError
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.numerics.tensors import pack_pairs, rotate_two_body, unpack_pairs
from dmet_mpi.solvers import (
    Solution,
    Solver,
    SolverChoice,
    SolverOptions,
    solver_class,
    spin_square,
)

PACKED_FROM = 30  # orbitals, from which a solver's arrays are too many to keep for every impurity


@dataclass(frozen=True)
class Coupling:
    """How the mean field joins a fragment to its bath."""

    energy: float  # a typical element of the Fock matrix
    fluctuation: float  # the variance of the fragment's number of alpha electrons
    highest_level: float | None  # of the impurity's occupied ones, if it has any


@dataclass(frozen=True)
class FragmentObservables:
    """What a solved impurity contributes, apart from its 1-RDM."""

    energy: float  # its democratic share
    cumulant_energy: float  # its share of what the 1-RDM does not give
    double_occupancy: Array
    spin_square: float
    correlations: Array  # (2, n, n): of spin and of charge within the fragment


@dataclass
class ImpurityStore:
    """Impurities go by the index of their fragment."""

    solvers: Sequence[SolverChoice]  # for each fragment
    options: SolverOptions
    progress: Progress = silent
    team: Team = ALONE  # the ranks that share this one's impurity
    low_level: LowLevel = field(init=False)
    solved: dict[int, list[Solved]] = field(default_factory=dict)  # the last two, newest last
    bases: dict[int, Array] = field(default_factory=dict)
    loaded: dict[int, Embedded] = field(default_factory=dict)  # the large ones packed
    solver_of: dict[int, Solver] = field(default_factory=dict)  # of the large ones, only the last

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
        self.unload(index)
        self._drop_large_solvers()
        self.bases[index], embedded = basis, builder.build(self.low_level, basis, n, self.progress)
        impurity = embedded.impurity
        large = impurity.norb >= PACKED_FROM
        self.loaded[index] = _with_eri(embedded, pack_pairs(impurity.eri)) if large else embedded
        fock = impurity.h1 + impurity_veff(impurity.eri, impurity.mean_field_rdm1)
        energy = max(np.abs(fock[:, :n, n:]).max(initial=0), 0.01 * np.abs(fock).max())
        fluctuation = np.sum(impurity.mean_field_rdm1[0, :n, n:] ** 2)
        occupied = np.linalg.eigvalsh(fock[0])[: impurity.nelec[0]].tolist()
        return Coupling(float(energy), float(fluctuation), max(occupied, default=None))

    def unload(self, index: int) -> None:
        self.bases.pop(index, None)
        self.loaded.pop(index, None)
        self.solver_of.pop(index, None)

    def solve(self, index: int, mu: Array, tolerance: float, warm: bool) -> Solution:
        """The solution at this chemical potential, without its wave function."""
        impurity, iteration = self.loaded[index].impurity, self.low_level.iteration
        earlier = [
            solved
            for solved in self.solved.get(index, [])
            if (solved.nelec, solved.solution.rdm1.shape) == (impurity.nelec, impurity.h1.shape)
        ]
        if self.options.on_site and earlier:
            earlier = self.solved[index] = [self._own_share(index, each) for each in earlier]
        current = [solved for solved in earlier if solved.iteration == iteration]
        if current and np.array_equal(current[-1].mu, mu) and current[-1].tolerance <= tolerance:
            return replace(current[-1].solution, wave_function={})
        start = guess(current or earlier[-1:], mu) if warm else None
        h1 = with_chemical_potential(impurity, mu)
        solution = self._solver(index).solve(h1, start, tolerance, self.progress)
        if not np.isfinite(solution.rdm1).all():
            raise SolverError("the solver returned a 1-RDM that is not finite")
        solved = Solved(iteration, mu, tolerance, impurity.nelec, solution)
        self.solved[index] = [*current[-1:], solved]
        return replace(solution, wave_function={})

    def try_solve(self, index: int, mu: Array, tolerance: float, warm: bool) -> Solution | None:
        """None if the solver does not converge."""
        with suppress(ConvergenceError):
            return self.solve(index, mu, tolerance, warm)
        return None

    def analyse(self, index: int, orbitals: Array, overlap: Array) -> FragmentObservables:
        """Form the last solution's 2-RDM and reduce it to what the root needs."""
        solver, h1_energy = self._solver(index), self.loaded[index].h1_energy
        return self._observe(solver, h1_energy, *self._last(index), (orbitals, overlap))

    def solve_coarse(
        self, index: int, builder: ImpurityBuilder, basis: Array, mu: Array, tolerance: float
    ) -> tuple[Solution, FragmentObservables] | None:
        """This fragment in a part of its basis. None if the solver fails."""
        last = self.solved[index][-1]
        if np.shape(last.coarse.get("basis", ())) != basis.shape:
            try:
                last = replace(last, coarse=self._coarse(index, builder, basis, mu, tolerance))
            except SolverError as error:
                if self.team.size > 1 and not isinstance(error, ConvergenceError):
                    raise  # it may be this rank's alone, and the others would wait for ever
                return None
            self.solved[index][-1] = last
        found = last.coarse
        turn = basis.mT @ found["basis"]  # a restart builds the basis again, in another gauge
        solution = Solution(0.0, turn @ found["rdm1"] @ turn.mT, {}, found["uncertainty"])
        return solution, FragmentObservables(*(found[f.name] for f in fields(FragmentObservables)))

    def _coarse(
        self, index: int, builder: ImpurityBuilder, basis: Array, mu: Array, tolerance: float
    ) -> dict[str, Any]:
        self._drop_large_solvers()
        n = self.loaded[index].impurity.n_fragment
        eri = rotate_two_body(self._unpacked(index).impurity.eri, self.bases[index].mT @ basis)
        embedded = builder.build(self.low_level, basis, n, self.progress, eri)
        h1, solver = (
            with_chemical_potential(embedded.impurity, mu),
            self._new_solver(index, embedded),
        )
        solution = solver.solve(h1, None, tolerance, self.progress)
        probes = np.eye(n), basis[0].T @ basis[-1]
        observed = vars(self._observe(solver, embedded.h1_energy, h1, solution, probes))
        return observed | {
            "basis": basis,
            "rdm1": solution.rdm1,
            "uncertainty": solution.uncertainty,
        }

    def diagnostics(self, index: int) -> list[str]:
        return self._solver(index).doubts(*self._last(index), self.progress)

    def _observe(
        self,
        solver: Solver,
        h1_energy: Array,
        h1: Array,
        solution: Solution,
        probes: tuple[Array, Array],
    ) -> FragmentObservables:
        rdm2 = solver.rdm2(h1, solution, self.progress)
        return FragmentObservables(
            *fragment_energies(Embedded(solver.impurity, h1_energy), solution.rdm1, rdm2),
            double_occupancy(rdm2, probes[0]),
            float(spin_square(solution.rdm1, rdm2, probes[1])),
            correlations(solution.rdm1, rdm2, solver.impurity.n_fragment),
        )

    def _solver(self, index: int) -> Solver:
        if index not in self.solver_of:
            if self.loaded[index].impurity.norb >= PACKED_FROM:
                self._drop_large_solvers()
            self.solver_of[index] = self._new_solver(index, self._unpacked(index))
        return self.solver_of[index]

    def _new_solver(self, index: int, embedded: Embedded) -> Solver:
        solver = solver_class(self.solvers[index])(embedded.impurity, self.options)
        solver.team = self.team
        return solver

    def _unpacked(self, index: int) -> Embedded:
        embedded = self.loaded[index]
        large = embedded.impurity.norb >= PACKED_FROM
        return _with_eri(embedded, unpack_pairs(embedded.impurity.eri)) if large else embedded

    def _own_share(self, index: int, solved: Solved) -> Solved:
        arrays = self._solver(index).own_share(solved.solution.wave_function)
        return solved.with_wave_function(arrays)

    def _drop_large_solvers(self) -> None:
        self.solver_of = {i: s for i, s in self.solver_of.items() if s.impurity.norb < PACKED_FROM}

    def _last(self, index: int) -> tuple[Array, Solution]:
        last = self.solved[index][-1]
        return with_chemical_potential(self.loaded[index].impurity, last.mu), last.solution


def kept_memory(
    solver: type[Solver],
    size: tuple[int, tuple[int, int]],
    restricted: bool,
    options: SolverOptions,
) -> tuple[float, float]:
    """The bytes that a store keeps of an impurity of this size, and those that a solve adds."""
    eri = 8.0 * size[0] ** 4 * (1 if restricted else 3)
    state, tables = solver.kept_memory(*size, restricted, options)
    kept = 2 * state + (eri / 3.8 if size[0] >= PACKED_FROM else eri + tables)
    return kept, solver.memory(*size, restricted, options)


def _with_eri(embedded: Embedded, eri: Array) -> Embedded:
    return replace(embedded, impurity=replace(embedded.impurity, eri=eri))

"""The clusters that one rank owns, with their integrals and wave functions."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from dmet_mpi.checkpoint.records import build
from dmet_mpi.common import Array, Saved
from dmet_mpi.dmet.baths.base import Bath, EmbeddingBasis, aligned
from dmet_mpi.dmet.energies.base import EnergyFunctional, SolvedCluster
from dmet_mpi.dmet.energies.electron_count import FermiLevel
from dmet_mpi.dmet.observables import FragmentObservables, observe
from dmet_mpi.dmet.solved import Solved, guess
from dmet_mpi.dmet.stored import impurity_arrays
from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.embedding.held import Held
from dmet_mpi.embedding.impurity import Embedded, ImpurityBuilder, cluster_context
from dmet_mpi.errors import ConvergenceError, SolverError
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import adjoint
from dmet_mpi.solvers import Solution, Solver, SolverOptions, solver_class

LARGE = 30  # orbitals, from which a solver's arrays are too many to keep for every impurity


@dataclass(frozen=True)
class Coupling:
    """How the mean field joins a fragment to its bath."""

    energy: float  # the largest element of the Fock matrix between them
    fluctuation: float  # the variance of the fragment's number of alpha electrons
    fermi_level: FermiLevel

    @classmethod
    def of(cls, cluster: Cluster) -> "Coupling":
        bath = np.eye(cluster.norb) - cluster.projector
        fock, density = (adjoint(cluster.own) @ m @ bath for m in (cluster.fock, cluster.density))
        fermi_level = FermiLevel.of(cluster)
        # A fragment without a bath still needs a scale on which to vary its chemical potential.
        energy = max(np.abs(fock).max(), 0.01 * fermi_level.half_gap)
        return cls(float(energy), float(np.sum(np.abs(density[0]) ** 2)), fermi_level)


@dataclass
class ImpurityStore(Held):
    """Impurities go by the index of their fragment."""

    solved: dict[int, list[Solved]] = field(default_factory=dict)  # the last two, newest last
    loaded: dict[int, Embedded] = field(default_factory=dict)
    solver_of: dict[int, Solver] = field(default_factory=dict)  # of the large ones, only the last
    unshared: set[int] = field(default_factory=set)  # loaded, but not yet handed to the team

    def saved(self, rank: int) -> Saved:
        return impurity_arrays(self.solved, rank, self.team.rank == 0)

    def release(self, index: int) -> list[Solved]:
        """Give an impurity up, returning what its next owner needs."""
        self.unload(index)
        return self.solved.pop(index, [])

    def adopt(self, index: int, solved: list[Solved]) -> None:
        if solved:
            self.solved[index] = solved

    def embed(
        self, bath: Bath, fragment: Array, previous: EmbeddingBasis | None
    ) -> tuple[EmbeddingBasis, tuple[int, int]]:
        """A fragment's embedding basis, and the electrons in it. Only member 0's answer counts."""
        if self.team.rank:
            return EmbeddingBasis(np.zeros(0)), (0, 0)
        basis = bath.basis(
            self.low_level, fragment, previous.saved if previous else {}, self.progress
        )
        if previous:
            orbitals = aligned(basis.orbitals, previous.orbitals, len(fragment))
            basis = replace(basis, orbitals=orbitals)
        return basis, self.low_level.nelec(basis.orbitals)

    def load(self, index: int, builder: ImpurityBuilder, basis: Array, fragment: Array) -> Coupling:
        """Build the Hamiltonian of a fragment's cluster on member 0, whose team gets it with the
        first solve. Every request for integrals takes the time of all ranks."""
        self.unload(index)
        self._drop_large_solvers()
        cluster = Cluster.of(self.low_level, basis, fragment)
        if self.team.rank == 0:
            integrals = builder.integrals(self.low_level, cluster, self.progress)
            integrals = integrals.compact() if cluster.norb >= LARGE else integrals.expanded()
            self.loaded[index] = builder.build(self.low_level, cluster, integrals)
            self.unshared.add(index)
        return Coupling.of(cluster)

    def unload(self, index: int) -> None:
        self.loaded.pop(index, None)
        self.solver_of.pop(index, None)

    def solve(self, index: int, mu: Array, tolerance: float, warm: bool) -> Solution:
        """The solution at this chemical potential, without its wave function."""
        if self.team.broadcast(index in self.unshared, 0):
            self.unshared.discard(index)
            self.solver_of.pop(index, None)
            self.loaded[index] = cast(Embedded, self.team.broadcast(self.loaded.get(index), 0))
        embedded, iteration = self.loaded[index], self.low_level.iteration
        nelec = embedded.cluster.nelec
        earlier = [
            solved
            for solved in self.solved.get(index, [])
            if (solved.nelec, solved.solution.rdm1.shape) == (nelec, embedded.h1.shape)
        ]
        if self.options.on_site and earlier:  # only such wave functions are held in slices
            earlier = self.solved[index] = [self._own_share(index, each) for each in earlier]
        current = [solved for solved in earlier if solved.iteration == iteration]
        if current and np.array_equal(current[-1].mu, mu) and current[-1].tolerance <= tolerance:
            return replace(current[-1].solution, wave_function={})
        start = guess(current or earlier[-1:], mu) if warm else None
        h1 = embedded.with_chemical_potential(mu)
        solution = self._solver(index).solve(h1, start, tolerance, self.progress)
        if not np.isfinite(solution.rdm1).all():
            raise SolverError("the solver returned a 1-RDM that is not finite")
        self.solved[index] = [*current[-1:], Solved(iteration, mu, tolerance, nelec, solution)]
        return replace(solution, wave_function={})

    def try_solve(self, index: int, mu: Array, tolerance: float, warm: bool) -> Solution | None:
        """The same, or None if the solver does not converge."""
        with suppress(ConvergenceError):
            return self.solve(index, mu, tolerance, warm)
        return None

    def analyse(
        self, index: int, functionals: Sequence[EnergyFunctional], probes: Array
    ) -> FragmentObservables:
        """Reduce the last solution to what the root needs."""
        return observe(self.last(index), self.low_level, functionals, probes)

    def diagnostics(self, index: int) -> list[str]:
        last = self.last(index)
        return last.solver.diagnostics(last.h1, last.solution, self.progress)

    def solve_coarse(
        self,
        index: int,
        builder: ImpurityBuilder,
        functionals: Sequence[EnergyFunctional],
        basis: Array,
        tolerance: float,
    ) -> tuple[Solution, FragmentObservables] | None:
        """Solve in a part of the cluster, at the last chemical potential; None if that fails."""
        last = self.solved[index][-1]
        if np.shape(last.coarse.get("basis", ())) != basis.shape:
            try:
                coarse = self._coarse(index, builder, functionals, basis, tolerance)
            except SolverError as error:
                if self.team.size > 1 and not isinstance(error, ConvergenceError):
                    raise  # it may be this rank's alone, and the others would wait for ever
                return None
            last = self.solved[index][-1] = replace(last, coarse=coarse)
        found = last.coarse
        turn = basis.mT @ found["basis"]  # a restart builds the basis again, in another gauge
        solution = Solution(0.0, turn @ found["rdm1"] @ turn.mT, {}, found["uncertainty"])
        return solution, build(FragmentObservables, found)

    def _coarse(
        self,
        index: int,
        builder: ImpurityBuilder,
        functionals: Sequence[EnergyFunctional],
        basis: Array,
        tolerance: float,
    ) -> dict[str, Any]:
        self._drop_large_solvers()
        whole = self.loaded[index]
        cluster = whole.cluster.part(basis)
        integrals = whole.integrals.rotated(whole.cluster.orbitals.mT @ basis)
        embedded = builder.build(self.low_level, cluster, integrals)
        h1 = embedded.with_chemical_potential(self.solved[index][-1].mu)
        solver = self._new_solver(index, embedded)
        solution = solver.solve(h1, None, tolerance, self.progress)
        solved = SolvedCluster(embedded, solver, h1, solution, self.progress)
        observed = observe(solved, self.low_level, functionals, np.eye(cluster.own.shape[-1]))
        return vars(observed) | {
            "basis": basis,
            "rdm1": solution.rdm1,
            "uncertainty": solution.uncertainty,
        }

    def _solver(self, index: int) -> Solver:
        if index not in self.solver_of:
            if self.loaded[index].cluster.norb >= LARGE:
                self._drop_large_solvers()
            self.solver_of[index] = self._new_solver(index, self.loaded[index])
        return self.solver_of[index]

    def _new_solver(self, index: int, embedded: Embedded) -> Solver:
        solver = solver_class(self.solvers[index])(embedded.impurity(), self.options)
        solver.team = self.team
        solver.context = partial(cluster_context, self.low_level, index, embedded)
        return solver

    def _own_share(self, index: int, solved: Solved) -> Solved:
        arrays = self._solver(index).own_share(solved.solution.wave_function)
        return solved.with_wave_function(arrays)

    def _drop_large_solvers(self) -> None:
        self.solver_of = {i: s for i, s in self.solver_of.items() if s.impurity.norb < LARGE}

    def last(self, index: int, back: int = 0) -> SolvedCluster:
        embedded, last = self.loaded[index], self.solved[index][-1 - back]
        h1 = embedded.with_chemical_potential(last.mu)
        return SolvedCluster(embedded, self._solver(index), h1, last.solution, self.progress)


def kept_memory(
    solver: type[Solver],
    size: tuple[int, tuple[int, int]],
    spins: SpinSpace,
    options: SolverOptions,
) -> tuple[float, float]:
    """The bytes that a store keeps of an impurity of this size, and those that a solve adds."""
    norb, npair = size[0], size[0] * (size[0] + 1) / 2
    state, tables = solver.kept_memory(*size, spins.is_restricted, options)
    integrals = 8.0 * len(spins.pairs) * (npair**2 if norb >= LARGE else norb**4)
    kept = 2 * state + integrals + (0.0 if norb >= LARGE else tables)
    return kept, solver.memory(*size, spins.is_restricted, options)

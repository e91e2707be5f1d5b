"""The high-level half of an iteration: solve the impurities at the right chemical potential."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.baths.base import Bath, EmbeddingBasis
from dmet_mpi.embedding.chemical_potential import WRONG_COUNT, ChemicalPotentialSearch
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.impurity import ImpurityBuilder
from dmet_mpi.embedding.partition import HighLevel, Member, Members, electron_error, mix, partition
from dmet_mpi.embedding.store import FragmentObservables, ImpurityStore
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.pool import ImpurityPool
from dmet_mpi.solvers import Solution, SolverOptions, solver_class

LEAST_FLUCTUATION = 1e-3  # keeps the first step of mu finite for fragments without a bath
# Without a chemical potential the count is off a little. This much an electron is a bad sign.
STRAY_ELECTRONS = 2e-3
ROUGH = 1e-3  # the tolerance of the error estimate's solves, which need only its first digit
FIRST_ERROR = 1e-2  # of the electron count at mu = 0, as is typical

Size = tuple[int, tuple[int, int]]  # an impurity's orbitals and electrons
MemoryCheck = Callable[[Mapping[int, Size]], None]  # raises if these impurities do not fit


@dataclass(frozen=True)
class SolveOptions:
    solver: SolverOptions
    tolerance: float
    electron_tolerance: float
    warm_start: bool
    chemical_potential: bool  # whether to search for it
    energy: str  # "democratic" or "cumulant"
    error_estimate: bool
    require_memory: MemoryCheck


class Impurities:
    """The impurities of one iteration, each of which stands for a class of fragments."""

    def __init__(
        self, fragmentation: Fragmentation, pool: ImpurityPool, options: SolveOptions, slack: float
    ) -> None:
        self.fragmentation, self.pool, self.options = fragmentation, pool, options
        self.tolerance, self._slack = slack * options.tolerance, slack
        self._members: dict[int, dict[int, Member]] = {}
        self._last_round: tuple[Array, dict[int, Solution]] | None = None
        self._highest_level = self._count_error = 0.0

    def embed(
        self, bath: Bath, density: Array, previous: Mapping[int, EmbeddingBasis]
    ) -> dict[int, EmbeddingBasis]:
        """The bases of the low-level state that the ranks hold, whose D is `density`."""
        fragments, hamiltonian = self.fragmentation.fragments, self.fragmentation.hamiltonian
        classes = self._classes = self.fragmentation.classes(density)
        self._bath_can_grow = bath.can_grow
        whole = hamiltonian.norb, hamiltonian.nelec
        if not self.pool.is_assigned(classes):
            self._assign({i: bath.expected_size(len(fragments[i]), *whole) for i in classes})
        tasks = {i: task(ImpurityStore.embed, bath, fragments[i], previous.get(i)) for i in classes}
        found = self.pool.map(tasks, timed=False, integrals=True)
        self.sizes = {i: (basis.orbitals.shape[-1], nelec) for i, (basis, nelec) in found.items()}
        self.options.require_memory(self.sizes)
        self._assign(self.sizes)
        self._members = {i: self._images(i, basis.orbitals) for i, (basis, _) in found.items()}
        return {index: basis for index, (basis, _) in found.items()}

    def load(self, builder: ImpurityBuilder) -> ChemicalPotentialSearch:
        """Build the impurities. Returns a search from mu = 0, with the mean field's own slope."""
        fragments = self.fragmentation.fragments
        couplings = self.pool.map(
            {
                i: task(ImpurityStore.load, i, builder, members[i].basis, len(fragments[i]))
                for i, members in self._members.items()
            },
            integrals=True,
        )
        scale = max(each.energy for each in couplings.values()) or 1.0
        fluctuation = sum(len(self._members[i]) * c.fluctuation for i, c in couplings.items())
        levels = [c.highest_level for c in couplings.values() if c.highest_level is not None]
        self._highest_level = max(levels, default=0.0)
        nspin = len(self.fragmentation.nelec)
        slope = np.eye(nspin) * max(fluctuation, LEAST_FLUCTUATION) / (2 * scale)
        search = ChemicalPotentialSearch.start(np.zeros(nspin), slope, scale, FIRST_ERROR)
        return search if self.options.chemical_potential else search.skipped()

    def solve_round(self, search: ChemicalPotentialSearch) -> ChemicalPotentialSearch:
        """Solve every impurity at the chemical potential that `search` wants to try next."""
        tolerance = search.solver_tolerance(self.tolerance)
        solutions = self._solve(search.mu, tolerance, self.options.warm_start, search.can_retreat)
        if len(solutions) < len(self._members):
            return search.retreated()
        error = electron_error(self.fragmentation, self._members, solutions)
        allowed = self._count_tolerance(max(each.uncertainty for each in solutions.values()))
        return search.advance(error, allowed, accurate=tolerance == self.tolerance)

    def gather(self, search: ChemicalPotentialSearch) -> tuple[HighLevel, list[str]]:
        """The correlated state at the accepted chemical potential, and warnings on its count."""
        sides, errors, warnings = [], [], []
        for mu in search.accepted:
            # Usually solved already. If not, a warm start could carry a state across a jump.
            warm = self.options.warm_start and not self.options.chemical_potential
            solutions = self._solve(mu, self.tolerance, warm)
            tasks = {i: task(ImpurityStore.analyse, i, *self._probes(i)) for i in self._members}
            self._observables = self.pool.map(tasks)
            sides.append(self._partition(self._members, solutions, self._observables))
            errors.append(electron_error(self.fragmentation, self._members, solutions))
        high_level, error = mix(sides, errors)
        if np.abs(errors[0] - errors[-1]).max() > WRONG_COUNT:
            warnings.append(
                "the electron count jumps at the chemical potential, where an impurity's ground "
                "state changes; the result is the mixture of the two states"
            )
        self._count_error = 2 * float(error.mean())
        size, stray = np.abs(error).max(), STRAY_ELECTRONS * max(self.fragmentation.nelec)
        if not self.options.chemical_potential:
            if size * self.fragmentation.cells.n_cells > stray:
                warnings.append(
                    f"the fragments' electrons are off by {size:.1e}; set dmet.chemical_potential "
                    f"= true{', or lower bath.threshold' * self._bath_can_grow}"
                )
        elif size > max(WRONG_COUNT, 10 * self._count_tolerance(high_level.uncertainty)):
            warnings.append(
                f"no chemical potential gives the right number of electrons (off by {size:.1e}), "
                "so do not trust the energy; try other fragments, or less smearing (a larger "
                "mean_field.smearing_beta)"
            )
        return high_level, warnings

    @property
    def stray_energy(self) -> float:
        """What the electrons that the fragments hold too many or too few are worth."""
        copies = self.fragmentation.cells.n_cells / self.fragmentation.hamiltonian.per
        return abs(self._highest_level * self._count_error) * copies

    def coarse_energy(self, builder: ImpurityBuilder, bases: Mapping[int, Array]) -> float | None:
        """The energy in smaller bases, at the last chemical potential; None if a solve fails."""
        assert self._last_round is not None
        mu, tolerance = self._last_round[0][:-1], max(self.tolerance, ROUGH)
        members, solutions = dict(self._members), dict(self._last_round[1])
        observables = dict(self._observables)
        tasks = {
            i: task(ImpurityStore.solve_coarse, i, builder, basis, mu, tolerance)
            for i, basis in bases.items()
            if basis.shape[-1] < self.sizes[i][0]
        }
        for index, found in self.pool.map(tasks).items():
            if found is None:
                return None
            members[index], solutions[index] = self._images(index, bases[index]), found[0]
            doubles = observables[index].double_occupancy
            observables[index] = replace(found[1], double_occupancy=doubles)
        return self._partition(members, solutions, observables).energies(self.options.energy)[0]

    def diagnostics(self) -> list[str]:
        found = self.pool.map({i: task(ImpurityStore.diagnostics, i) for i in self._members})
        return [f"fragment {index}: {text}" for index in sorted(found) for text in found[index]]

    def _images(self, index: int, basis: Array) -> dict[int, Member]:
        """An impurity's basis, moved to each fragment of its class."""
        return {
            image.fragment: Member(
                basis
                if image.matrix is None
                else np.array([image.matrix @ spin for spin in basis]),
                slice(None, None, -1 if image.flips else 1),
            )
            for image in self._classes[index]
        }

    def _partition(
        self,
        members: Members,
        solutions: Mapping[int, Solution],
        observables: Mapping[int, FragmentObservables],
    ) -> HighLevel:
        progress = self.pool.executor.progress
        return partition(self.fragmentation, members, solutions, observables, progress)

    def _assign(self, sizes: Mapping[int, Size]) -> None:
        solvers, restricted = self.fragmentation.solvers, len(self.fragmentation.nelec) == 1
        options = replace(self.options.solver, world=self.pool.world if len(sizes) == 1 else 1)
        costs, useful = {}, {}
        for index, size in sizes.items():
            solver = solver_class(solvers[index])
            costs[index] = solver.cost(*size, restricted, options)
            useful[index] = solver.useful_ranks(*size, restricted, options)
        self.pool.assign(costs, useful)

    def _count_tolerance(self, uncertainty: float) -> float:
        """The count cannot be met more closely than the solves determine it."""
        noise = max(self.tolerance, uncertainty) * len(self.fragmentation.cell_fragments)
        return max(self._slack * self.options.electron_tolerance, noise)

    def _solve(
        self, mu: Array, tolerance: float, warm: bool, may_fail: bool = False
    ) -> dict[int, Solution]:
        """With `may_fail`, those that do not converge are left out."""
        request = np.append(mu, tolerance)
        if not self._last_round or not np.array_equal(self._last_round[0], request):
            solve = ImpurityStore.try_solve if may_fail else ImpurityStore.solve
            found = self.pool.map({i: task(solve, i, mu, tolerance, warm) for i in self._members})
            self._last_round = request, {i: each for i, each in found.items() if each}
        return self._last_round[1]

    def _probes(self, index: int) -> tuple[Array, Array]:
        """The orbitals of all members as seen from the impurity, and the overlap of its spins."""
        fragments, members = self.fragmentation.fragments, self._members[index]
        rows = [each.basis[0][fragments[m], : len(fragments[m])] for m, each in members.items()]
        return np.vstack(rows), members[index].basis[0].T @ members[index].basis[-1]

"""The high-level half of an iteration: the impurities, solved at the right chemical potential."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.baths.base import Bath, EmbeddingBasis
from dmet_mpi.dmet.chemical_potential import WRONG_COUNT, ChemicalPotentialSearch
from dmet_mpi.dmet.energies.base import EnergyFunctional
from dmet_mpi.dmet.energies.electron_count import FermiLevel
from dmet_mpi.dmet.partition import (
    Contribution,
    Member,
    electron_count_error,
    mix,
    mixing_weight,
    partition,
)
from dmet_mpi.dmet.pool import ImpurityPool
from dmet_mpi.dmet.state import ClusterDensity, Iteration, State
from dmet_mpi.dmet.stopping import SLACK
from dmet_mpi.dmet.store import ImpurityStore
from dmet_mpi.embedding.electronic_state import HighLevel
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.impurity import ImpurityBuilder
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.ledger import Stopwatch
from dmet_mpi.solvers import Solution, SolverOptions, solver_class

LEAST_FLUCTUATION = 1e-3  # keeps the first step of mu finite for fragments without a bath
LARGE_COUNT_ERROR = 2e-3  # per electron; without a chemical potential, a sound bath stays below it
ROUGH = 1e-3  # the tolerance of the error estimate's solves, which need only its first digit
FIRST_ERROR = 1e-2  # of the electron count at mu = 0, as is typical
OF_LOOSE_COUNT = 4.0  # the error of a fragment's electrons over that of one element of the 1-RDM
NOISY_CHANGE = 2.0  # standard errors of an energy; five of six differences of two are smaller

Size = tuple[int, tuple[int, int]]  # an impurity's orbitals and electrons
MemoryCheck = Callable[[Mapping[int, Size]], None]  # raises if these impurities do not fit


@dataclass(frozen=True)
class ImpurityOptions:
    bath: Bath
    builder: ImpurityBuilder
    functionals: Sequence[EnergyFunctional]  # all that are reported
    energy: str  # the name of the one that is the result
    solver: SolverOptions
    tolerance: float
    electron_tolerance: float
    warm_start: bool
    chemical_potential: bool  # whether to search for it
    error_estimate: bool
    checkpoint_interval: float
    require_memory: MemoryCheck


@dataclass(frozen=True)
class Correlated:
    """What the impurities of one iteration have given."""

    state: State  # with the `search` that the next iteration starts from
    high_level: HighLevel
    warnings: list[str]
    chemical_potentials: list[float]
    rounds: int
    clusters: tuple[ClusterDensity, ...]  # one for each fragment of the first cell


class Impurities:
    """The impurities of one iteration, each of which stands for a class of equivalent fragments."""

    def __init__(
        self,
        fragmentation: Fragmentation,
        pool: ImpurityPool,
        options: ImpurityOptions,
        slack: float,
    ) -> None:
        self.fragmentation, self.pool, self.options = fragmentation, pool, options
        self.tolerance, self._slack = slack * options.tolerance, slack
        self._is_sliced = fragmentation.hamiltonian.two_body.is_sliced
        self._noise = 0.0  # the standard error of the energy, if a solver has random errors
        self.weight = 0.0  # of the solutions before the last, where the electron count jumps
        self.members: dict[int, list[Member]] = {}
        self._last_round: tuple[Array, dict[int, Solution]] | None = None

    def embed(self, state: State) -> dict[int, EmbeddingBasis]:
        """The baths of the low-level state that the ranks hold."""
        density, previous = state.density, state.bases
        fragments, hamiltonian = self.fragmentation.fragments, self.fragmentation.hamiltonian
        classes = self._classes = self.fragmentation.classes(density)
        bath, whole = self.options.bath, (hamiltonian.norb, hamiltonian.nelec)
        if not self.pool.is_assigned(classes):
            self._assign({i: bath.expected_size(len(fragments[i]), *whole) for i in classes})
        tasks = {i: task(ImpurityStore.embed, bath, fragments[i], previous.get(i)) for i in classes}
        found = self.pool.map(tasks, served=self._is_sliced)
        self.pool.times.clear()  # the baths are not what the ranks are balanced by
        self.sizes = {i: (basis.orbitals.shape[-1], nelec) for i, (basis, nelec) in found.items()}
        self.options.require_memory(self.sizes)
        self._assign(self.sizes)
        self.members = {i: self._images(i, basis.orbitals) for i, (basis, _) in found.items()}
        return {index: basis for index, (basis, _) in found.items()}

    def solve(self, state: State) -> Generator[State, None, Correlated]:
        """Yield every state that a checkpoint could hold on the way."""
        first_search = self.load()
        search = state.search or first_search
        if not self.options.chemical_potential:
            yield from self._in_waves(state, search.mu, self.tolerance)
        while not search.done:
            if not search.can_retreat:  # otherwise a solve may fail, and would be tried twice
                yield from self._in_waves(
                    replace(state, search=search),
                    search.mu,
                    search.solver_tolerance(self.tolerance),
                )
            search = self.solve_round(search)
            yield replace(state, search=search)
        high_level, warnings = self.gather(search)
        state = replace(state, search=search.next_iteration() if self.options.warm_start else None)
        return Correlated(
            state,
            high_level,
            warnings,
            search.accepted[-1].tolist(),
            len(search.tried),
            tuple(self._densities),
        )

    def solved_at_once(self, state: State) -> Correlated:
        """The baths and the solves of a state that no checkpoint will hold."""
        steps = self.solve(replace(state, bases=self.embed(state)))
        while True:
            try:
                next(steps)
            except StopIteration as end:
                return end.value

    def _in_waves(self, state: State, mu: Array, tolerance: float) -> Iterator[State]:
        """Solve one impurity on each rank at a time, so that checkpoints can keep those that are
        done. The ranks then wait for each other, so only a long round is split."""
        queues = defaultdict(list)
        for index in sorted(self._costs, key=lambda index: -self._costs[index]):
            queues[self.pool.owners[index]].append(index)
        longest = max(sum(self._costs[i] for i in queue) for queue in queues.values())
        if longest > self.options.checkpoint_interval:
            for wave in list(zip_longest(*queues.values()))[:-1]:
                solve, warm = ImpurityStore.solve, self.options.warm_start
                self.pool.map(
                    {i: task(solve, i, mu, tolerance, warm) for i in wave if i is not None}
                )
                yield state

    def checked(self, record: Iteration, state: State, watch: Stopwatch) -> Iteration:
        """The record with the warnings and the error estimate that only a result needs."""
        record = replace(record, warnings=record.warnings + self.diagnostics())
        watch.lap("impurities")
        if self.options.error_estimate:
            record = self._with_error_estimate(record, state)
            watch.lap("error_estimate")
        if self._noise and state.high_level:
            errors = (
                self._noise,
                record.error_estimate or state.high_level.energy_uncertainty or 0.0,
            )
            record = replace(record, error_estimate=float(np.hypot(*errors)))
        return record

    def _with_error_estimate(self, record: Iteration, state: State) -> Iteration:
        found = {index: self.options.bath.coarser(basis) for index, basis in state.bases.items()}
        if not (bases := {index: basis for index, basis in found.items() if basis is not None}):
            return record
        if (coarse := self.coarse_state(bases)) is None:
            failed = "there is no error estimate, as the solver failed in the next smaller bath"
            return replace(record, warnings=[*record.warnings, failed])
        # Two baths can agree by chance, which the count of electrons then often betrays.
        assert state.high_level is not None
        step = abs(coarse.totals[self.options.energy] - record.energy)
        return replace(record, error_estimate=max(step, state.high_level.energy_uncertainty or 0.0))

    def load(self) -> ChemicalPotentialSearch:
        """Build the impurities. Returns a search from mu = 0, with the mean field's own slope."""
        fragments, builder = self.fragmentation.fragments, self.options.builder
        tasks = {
            i: task(ImpurityStore.load, i, builder, members[0].basis, fragments[i])
            for i, members in self.members.items()
        }
        couplings = self._couplings = self.pool.map(tasks, served=self._is_sliced)
        scale = max(each.energy for each in couplings.values()) or 1.0
        fluctuation = sum(len(self.members[i]) * c.fluctuation for i, c in couplings.items())
        n_species = len(self.fragmentation.counts)
        fluctuation *= len(self.fragmentation.spins) / n_species
        slope = np.eye(n_species) * max(fluctuation, LEAST_FLUCTUATION) / (2 * scale)
        search = ChemicalPotentialSearch.start(np.zeros(n_species), slope, scale, FIRST_ERROR)
        return search if self.options.chemical_potential else search.skipped()

    def solve_round(self, search: ChemicalPotentialSearch) -> ChemicalPotentialSearch:
        """Solve every impurity at the chemical potential that `search` wants to try next."""
        tolerance = search.solver_tolerance(self.tolerance)
        solutions = self._solve(search.mu, tolerance, self.options.warm_start, search.can_retreat)
        if len(solutions) < len(self.members):
            return search.retreated()
        error = electron_count_error(self.fragmentation, self.members, solutions)
        allowed = self._count_tolerance(max(each.uncertainty for each in solutions.values()))
        return search.advance(error, allowed, accurate=tolerance == self.tolerance)

    def gather(self, search: ChemicalPotentialSearch) -> tuple[HighLevel, list[str]]:
        """The correlated state at the accepted chemical potential, and warnings on its count."""
        sides, solved, errors, functionals = [], [], [], self.options.functionals
        for mu in search.accepted:
            # Usually solved already. If not, a warm start could carry a state across a jump.
            warm = self.options.warm_start and not self.options.chemical_potential
            solutions = self._solve(mu, self.tolerance, warm)
            observed = self.pool.map(
                {i: task(ImpurityStore.analyse, i, functionals, self._probes(i)) for i in solutions}
            )
            errors.append(electron_count_error(self.fragmentation, self.members, solutions))
            is_met = self.options.chemical_potential and np.abs(errors[-1]).max() < WRONG_COUNT
            self._clusters = {
                i: Contribution(members, solutions[i], observed[i], self._fermi_level(i, is_met))
                for i, members in self.members.items()
            }
            sides.append(self._partition(self._clusters))
            solved.append(solutions)
        weight = self.weight = mixing_weight(errors)
        high_level, error = mix(sides, weight), weight * errors[0] + (1 - weight) * errors[-1]
        noises = [len(each.members) * each.observables.noise for each in self._clusters.values()]
        cells = self.fragmentation.cells.n_cells / self.fragmentation.hamiltonian.n_unit_cells
        self._noise = cells * float(np.linalg.norm(noises))  # a cluster's images all have its error
        if self._noise:  # two iterations cannot agree more closely, in the energy or in the blocks
            scatter = NOISY_CHANGE * self._noise / (self.fragmentation.hamiltonian.n_sites or 1)
            high_level = replace(high_level, uncertainty=max(high_level.uncertainty, scatter))
        rdm1 = {i: weight * solved[0][i].rdm1 + (1 - weight) * solutions[i].rdm1 for i in solutions}
        self._densities = [
            ClusterDensity(member.basis[member.spins], rdm1[index][member.spins])
            for index, members in self.members.items()
            for member in members
        ]
        warnings = self._count_warnings(float(np.abs(error).max()), high_level.uncertainty)
        if np.abs(errors[0] - errors[-1]).max() > WRONG_COUNT:
            warnings.insert(
                0,
                "the electron count jumps at the chemical potential, where an impurity's ground "
                "state changes; the result is the mixture of the two states",
            )
        return high_level, warnings

    def _fermi_level(self, index: int, count_is_met: bool) -> FermiLevel:
        level = self._couplings[index].fermi_level
        zero = self.fragmentation.hamiltonian.zero_of_potential
        if count_is_met and zero is not None:
            return replace(level, middle=zero)
        return level

    def _count_warnings(self, error: float, uncertainty: float) -> list[str]:
        fragmentation, key = self.fragmentation, self.options.bath.size_key
        if self.options.chemical_potential:
            if error <= max(WRONG_COUNT, 10 * self._count_tolerance(uncertainty)):
                return []
            return [
                f"no chemical potential gives the right number of electrons (off by {error:.1e}), "
                "so do not trust the energy; try other fragments, or less smearing (a larger "
                "mean_field.smearing_beta)"
            ]
        if error * fragmentation.cells.n_cells <= LARGE_COUNT_ERROR * max(fragmentation.nelec):
            return []
        return [
            f"the fragments' electrons are off by {error:.1e}; set dmet.chemical_potential = true"
            + (f", or lower {key}" if key else "")
        ]

    def coarse_state(self, bases: Mapping[int, Array]) -> HighLevel | None:
        """The state in smaller bases, at the last chemical potential; None if a solve fails."""
        options, clusters = self.options, dict(self._clusters)
        tolerance, solve = max(self.tolerance, ROUGH), ImpurityStore.solve_coarse
        tasks = {
            i: task(solve, i, options.builder, options.functionals, basis, tolerance)
            for i, basis in bases.items()
            if basis.shape[-1] < self.sizes[i][0]
        }
        for index, found in self.pool.map(tasks).items():
            if found is None:
                return None
            fine = clusters[index]
            clusters[index] = replace(
                fine,
                members=self._images(index, bases[index]),
                solution=found[0],
                observables=replace(fine.observables, energies=found[1].energies),
            )
        return self._partition(clusters)

    def diagnostics(self) -> list[str]:
        found = self.pool.map({i: task(ImpurityStore.diagnostics, i) for i in self.members})
        return [f"fragment {index}: {text}" for index in sorted(found) for text in found[index]]

    def _images(self, index: int, basis: Array) -> list[Member]:
        """A cluster's orbitals, moved to each fragment of its class; the first is its own."""
        return [
            Member(
                image.fragment,
                basis if image.matrix is None else np.array([image.matrix @ b for b in basis]),
                slice(None, None, -1 if image.flips else 1),
            )
            for image in self._classes[index]
        ]

    def _partition(self, clusters: Mapping[int, Contribution]) -> HighLevel:
        progress, functionals = self.pool.executor.progress, self.options.functionals
        return partition(self.fragmentation, list(clusters.values()), functionals, progress)

    def _assign(self, sizes: Mapping[int, Size]) -> None:
        solvers, restricted = self.fragmentation.solvers, self.fragmentation.spins.is_restricted
        options = replace(self.options.solver, world=self.pool.world if len(sizes) == 1 else 1)
        costs, useful = {}, {}
        for index, size in sizes.items():
            solver = solver_class(solvers[index])
            costs[index] = solver.cost(*size, restricted, options)
            useful[index] = solver.useful_ranks(*size, restricted, options)
        self._costs = costs
        self.pool.assign(costs, useful)

    def _count_tolerance(self, uncertainty: float) -> float:
        """The count cannot be met more closely than the solves determine it."""
        noise = max(self.tolerance, uncertainty) * len(self.fragmentation.cell_fragments)
        noise *= OF_LOOSE_COUNT if self._slack > SLACK else 1
        return max(min(self._slack, SLACK) * self.options.electron_tolerance, noise)

    def _solve(
        self, mu: Array, tolerance: float, warm: bool, may_fail: bool = False
    ) -> dict[int, Solution]:
        """With `may_fail`, the impurities whose solver does not converge are left out."""
        request = np.append(mu, tolerance)
        if not self._last_round or not np.array_equal(self._last_round[0], request):
            solve = ImpurityStore.try_solve if may_fail else ImpurityStore.solve
            found = self.pool.map({i: task(solve, i, mu, tolerance, warm) for i in self.members})
            self._last_round = request, {i: each for i, each in found.items() if each}
        return self._last_round[1]

    def _probes(self, index: int) -> Array:
        """The local orbitals of all members, as combinations of those of the solved fragment."""
        fragments = self.fragmentation.fragments
        rows = [each.basis[0, fragments[each.fragment]] for each in self.members[index]]
        return (np.vstack(rows) @ rows[0].T).real

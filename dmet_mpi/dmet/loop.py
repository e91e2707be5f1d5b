"""The DMET iteration: D -> baths -> impurities -> 1-RDM -> update -> D. See docs/method.md."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.partition import HighLevel
from dmet_mpi.dmet.pool import ImpurityPool
from dmet_mpi.dmet.route import Clusters, Correlated, Route, Stopwatch
from dmet_mpi.dmet.state import Iteration, State
from dmet_mpi.dmet.stopping import StoppingRule
from dmet_mpi.dmet.updates.base import Step, Update
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.low_level import LowLevel


@dataclass(frozen=True)
class Loop:
    fragmentation: Fragmentation
    update: Update
    pool: ImpurityPool
    route: Route
    rule: StoppingRule

    def iterate(self, state: State) -> Iterator[State]:
        """Yield the state after the baths, after each round of solves, and after each iteration."""
        while not self.rule.finished(state):
            state = yield from self._iteration(state)
            yield state

    def _iteration(self, state: State) -> Generator[State, None, State]:
        """Build the baths from D, solve the impurities at the chemical potential that gives N
        electrons, assemble the 1-RDM and the energy from them, and update D."""
        watch, slack = Stopwatch(self.pool.executor.ledger), self.rule.slack(state)
        clusters = self.route.clusters(self.fragmentation, self.pool, slack)

        fock = self._fock(state)
        potential = self.update.correlation_potential(state.update)
        terms = self.route.one_body_terms(state.fock, potential)
        iteration = len(state.iterations) + 1
        self.pool.share_low_level(state.mean_field, iteration, state.density, fock, *terms)
        state = replace(state, bases=clusters.embed(state))
        watch.lap("embedding")
        yield state  # saved solves belong to these baths

        correlated = yield from clusters.solve(state)
        state, high_level = correlated.state, correlated.high_level
        watch.lap("impurities")

        def settled(change: float) -> bool:
            return self.rule.settled(energy_change, change, high_level.uncertainty)

        energy_change = self._energy_change(state, high_level)
        step = self.update.advance(state, fock, correlated, settled, self.pool.executor.progress)
        watch.lap("fit")

        record = self._record(state, fock, correlated, step, clusters.tolerance)
        following = replace(
            state,
            density=step.density,
            fock=step.fock,
            update=step.saved,
            high_level=high_level,
            iterations=(*state.iterations, record),
        )
        return self._finish_record(following, clusters, watch)

    def _finish_record(self, state: State, clusters: Clusters, watch: Stopwatch) -> State:
        """Add the times to the last record, and the final checks if it may be the result."""
        record = state.iterations[-1]
        state = self.rule.with_reserve_if_due(state)
        if self.rule.finished(state) or self.rule.is_solution(record):
            record = clusters.checked(record, state, watch)
        times = [
            replace(each, orbitals=state.bases[each.fragment].orbitals.shape[-1])
            for each in self.pool.take_times()
        ]
        seconds = np.zeros(self.pool.executor.size)
        for each in times:
            seconds[each.rank : each.rank + each.ranks] += each.seconds
        record = replace(
            record,
            timings=watch.laps | {"total": sum(watch.laps.values())},
            rank_seconds=seconds.tolist(),
            impurities=times,
        )
        return replace(state, iterations=(*state.iterations[:-1], record))

    def low_level(self, state: State) -> LowLevel:
        """That of the D of a finished state, for the root's own use."""
        terms = self.route.one_body_terms(
            state.fock, self.update.correlation_potential(state.update)
        )
        matrices = state.density, self._fock(state), *terms
        return LowLevel(
            self.fragmentation.hamiltonian, state.mean_field, len(state.iterations), *matrices
        )

    def _fock(self, state: State) -> Array:
        mean_field, progress = state.mean_field, self.pool.executor.progress
        if np.array_equal(state.density, mean_field.density):  # also after a restart
            return mean_field.fock
        return mean_field.hcore + self.fragmentation.hamiltonian.two_body.veff(
            mean_field, state.density, progress
        )

    def _energy_change(self, state: State, high_level: HighLevel) -> float | None:
        if not state.iterations:
            return None
        change = high_level.totals[self.route.energy] - state.iterations[-1].energy
        return change / (self.fragmentation.hamiltonian.n_sites or 1)

    def _record(
        self,
        state: State,
        fock: Array,
        correlated: Correlated,
        step: Step,
        tolerance: float,
    ) -> Iteration:
        fragmentation, mean_field = self.fragmentation, state.mean_field
        high_level = correlated.high_level
        per_cell = mean_field.energy_by_column(state.density, fock - mean_field.hcore).sum()
        return Iteration(
            iteration=len(state.iterations) + 1,
            energy=high_level.totals[self.route.energy],
            energies=dict(high_level.totals),
            low_level_energy=float(
                per_cell * fragmentation.cells.n_cells / fragmentation.hamiltonian.n_unit_cells
                + fragmentation.constant
            ),
            energy_change=self._energy_change(state, high_level),
            density_change=step.change,
            solver_tolerance=tolerance,
            uncertainty=high_level.uncertainty,
            chemical_potentials=correlated.chemical_potentials,
            rounds=correlated.rounds,
            warnings=correlated.warnings + step.warnings,
            fits=step.fits,
            branch_changed=any(fit.new_branch for fit in step.fits),
            anchored=step.anchored,
            level_shift=step.level_shift,
            plain_steps=step.plain_steps,
            tied=step.tied,
            provisional=step.provisional,
        )

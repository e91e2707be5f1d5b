"""The DMET iteration: D -> baths -> impurities -> 1-RDM -> update -> D. See docs/method.md."""

import zlib
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.impurities import Correlated, Impurities, ImpurityOptions
from dmet_mpi.dmet.pool import ImpurityPool
from dmet_mpi.dmet.stability import StabilityTest
from dmet_mpi.dmet.state import Iteration, State
from dmet_mpi.dmet.stopping import StoppingRule
from dmet_mpi.dmet.updates.base import Step, Update
from dmet_mpi.embedding.electronic_state import HighLevel
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.held import share_low_level
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.method.result import work_done
from dmet_mpi.parallel.ledger import Stopwatch


@dataclass(frozen=True)
class Loop:
    fragmentation: Fragmentation
    update: Update
    pool: ImpurityPool
    options: ImpurityOptions
    rule: StoppingRule

    def iterate(self, state: State) -> Iterator[State]:
        """Yield the state after the baths, after each round of solves, and after each iteration."""
        is_first = True
        while not self.rule.finished(state):
            if self.rule.awaits_test(state):
                state = self._tested(state, is_first)
            else:
                state = yield from self._iteration(state, is_first)
            yield state
            is_first = False

    def _tested(self, state: State, is_first: bool) -> State:
        if not (fixed_point_map := self.update.fixed_point_map(state)):
            return state.with_last(stability="unknown")
        if is_first:
            share_low_level(self.pool, self.low_level(state), is_first)
        executor = self.pool.executor
        state = StabilityTest(fixed_point_map, self._probe, state, executor.progress).run()
        self.pool.take_times()
        executor.ledger.close("stability")
        return state

    def _probe(self, state: State, tolerance: float) -> tuple[LowLevel, Correlated]:
        low_level = self.share_aside(state, is_first=False)
        slack = max(tolerance / self.options.tolerance, 1.0)
        impurities = Impurities(self.fragmentation, self.pool, self.options, slack)
        return low_level, impurities.solved_at_once(state)

    def share_aside(self, state: State, is_first: bool, with_model: bool = False) -> LowLevel:
        """Give the ranks a low level that belongs to no iteration. It gets a number of its own,
        by which they tell its solves from all that they have kept, even in an earlier job."""
        number = -1 - zlib.crc32(state.density.tobytes() + bytes([with_model]))
        low_level = replace(self.low_level(state, with_model), iteration=number)
        share_low_level(self.pool, low_level, is_first)
        return low_level

    def _iteration(self, state: State, is_first: bool) -> Generator[State, None, State]:
        """Build the baths from D, solve the impurities at the chemical potential that gives N
        electrons, assemble the 1-RDM and the energy from them, and update D."""
        watch, slack = Stopwatch(self.pool.executor.ledger), self.rule.slack(state)
        impurities = Impurities(self.fragmentation, self.pool, self.options, slack)

        low_level = self.low_level(state)
        share_low_level(self.pool, low_level, is_first)
        state = replace(state, bases=impurities.embed(state))
        watch.lap("embedding")
        yield state  # saved solves belong to these baths

        correlated = yield from impurities.solve(state)
        state, high_level = correlated.state, correlated.high_level
        watch.lap("impurities")

        def settled(change: float) -> bool:
            return self.rule.settled(energy_change, change, high_level.uncertainty)

        energy_change = self._energy_change(state, high_level)
        shown, progress = replace(state, clusters=correlated.clusters), self.pool.executor.progress
        step = self.update.step(shown, low_level.fock, high_level.rdm1, settled, progress)
        watch.lap("fit")

        record = self._record(low_level, correlated, step, impurities.tolerance)
        following = replace(
            state,
            density=step.density,
            fock=step.fock,
            update=step.saved,
            high_level=high_level,
            self_energy=None,
            iterations=(*state.iterations, record),
        )
        return self._finish_record(following, impurities, watch)

    def _finish_record(self, state: State, impurities: Impurities, watch: Stopwatch) -> State:
        """Add the times to the last record, and the final checks if it may be the result."""
        record = state.iterations[-1]
        state = self.rule.with_reserve_if_due(state)
        if self.rule.finished(state) or self.rule.is_solution(record):
            record = impurities.checked(record, state, watch)
        sizes = {index: basis.orbitals.shape[-1] for index, basis in state.bases.items()}
        times, ranks = self.pool.take_times(), self.pool.executor.size
        record = replace(record, **work_done(watch.laps, times, sizes, ranks))
        return state.with_last(**vars(record))

    def low_level(self, state: State, with_model: bool = False) -> LowLevel:
        """That of the state's D, for the iteration that follows."""
        model = None
        if with_model or self.options.builder.needs_model:
            model = state.fock + self.update.correlation_potential(state.update)
        whole, iteration = self.fragmentation.hamiltonian, len(state.iterations) + 1
        return LowLevel(whole, state.mean_field, iteration, state.density, self._fock(state), model)

    def _fock(self, state: State) -> Array:
        mean_field, progress = state.mean_field, self.pool.executor.progress
        if np.array_equal(state.density, mean_field.density):  # also after a restart
            return mean_field.fock
        return mean_field.hcore + self.fragmentation.hamiltonian.veff(
            mean_field, state.density, progress
        )

    def _energy_change(self, state: State, high_level: HighLevel) -> float | None:
        if not state.iterations:
            return None
        change = high_level.totals[self.options.energy] - state.iterations[-1].energy
        return change / (self.fragmentation.hamiltonian.n_sites or 1)

    def _record(
        self, low_level: LowLevel, correlated: Correlated, step: Step, tolerance: float
    ) -> Iteration:
        state, high_level = correlated.state, correlated.high_level
        return Iteration(
            iteration=len(state.iterations) + 1,
            energy=high_level.totals[self.options.energy],
            energies=dict(high_level.totals),
            low_level_energy=low_level.energy,
            energy_change=self._energy_change(state, high_level),
            density_change=step.change,
            solver_tolerance=tolerance,
            electron_tolerance=self.rule.electron_tolerance,
            uncertainty=high_level.uncertainty,
            chemical_potentials=correlated.chemical_potentials,
            rounds=correlated.rounds,
            warnings=correlated.warnings + step.warnings,
            fits=step.fits,
            branch_changed=any(fit.new_branch for fit in step.fits),
            anchored=any(each.anchored for each in state.iterations[-1:]),
            level_shift=step.level_shift,
            plain_steps=step.plain_steps,
            tied=step.tied,
            refits=step.refits,
            provisional=step.provisional,
        )

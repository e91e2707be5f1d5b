"""The DMET iteration: D -> baths -> impurities -> blocks P_x -> fit -> D. See docs/method.md."""

import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.convergence import Convergence
from dmet_mpi.embedding.acceleration import History
from dmet_mpi.embedding.chemical_potential import Search
from dmet_mpi.embedding.high_level import Impurities
from dmet_mpi.embedding.host import Pool
from dmet_mpi.embedding.layout import Layout
from dmet_mpi.embedding.low_level import Fitted, LowLevel
from dmet_mpi.embedding.partition import HighLevel
from dmet_mpi.settings.model import Settings
from dmet_mpi.state import Change, Iteration, State


class Stopwatch:
    def __init__(self) -> None:
        self.laps: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, name: str) -> None:
        now = time.perf_counter()
        self.laps[name], self._last = now - self._last, now


@dataclass(frozen=True)
class Loop:
    layout: Layout
    low_level: LowLevel
    settings: Settings
    pool: Pool
    progress: Progress

    @property
    def convergence(self) -> Convergence:
        return Convergence(self.settings)

    def iterate(self, state: State) -> Iterator[State]:
        """Yield the state after the baths, after each round of solves, and after each iteration."""
        while not self.convergence.finished(state):
            state = yield from self._iteration(self._anchored(state))
            yield state

    def _iteration(self, state: State) -> Generator[State, None, State]:
        layout, solver, watch = self.layout, self.settings.solver, Stopwatch()

        fock = state.mean_field.hcore + layout.system.potential(state.mean_field, state.density)
        embeddings = layout.embed(state.density, fock, state.bases)
        # Saved solves belong to these baths, whose gauge another machine would choose otherwise.
        state = replace(state, bases={index: each.basis for index, each in embeddings.items()})
        watch.lap("embedding")
        yield state

        impurities = Impurities(
            layout, embeddings, self.pool, solver, self.convergence.slack(state)
        )
        impurities.scatter(len(state.iterations) + 1)
        search = state.search or impurities.first_search()
        while not search.done:
            search = impurities.solve_round(search)
            yield replace(state, search=search)
        high_level, warnings = impurities.gather(search)
        watch.lap("impurities")

        fock = self._fock_to_fit(state, fock)
        blocks = self.low_level.blocks_of(high_level.rdm1)
        change = self._change(state, high_level, blocks, fock)
        target, history = self._accelerate(state, blocks, change)
        fitted = self.low_level.fit(fock, target, state.density, state.branches, self.progress)
        watch.lap("fit")

        record = self._record(state, high_level, change, impurities, search, fitted, watch)
        state = replace(
            state,
            density=fitted.density,
            fock=fock,
            target=target if fitted.branches else None,
            branches=fitted.branches,
            history=None if fitted.new_branch else history,
            search=search.next_iteration() if solver.warm_start else None,
            high_level=high_level,
            iterations=(*state.iterations, record),
        )
        doubts = impurities.doubts() if self.convergence.finished(state) else []
        record = replace(record, warnings=warnings + fitted.warnings + doubts)
        return replace(state, iterations=(*state.iterations[:-1], record))

    def _anchored(self, state: State) -> State:
        """Lower the levels of the present D in f from now on, which gives the fit one minimum."""
        if not self.convergence.needs_anchor(state):
            return state
        anchor = self.low_level.level_shift * state.density
        return replace(state, anchor=anchor, fock=state.fock - anchor)

    def _fock_to_fit(self, state: State, current: Array) -> Array:
        fock = current if self.settings.dmet.update_fock else state.mean_field.fock
        return fock if state.anchor is None else fock - state.anchor

    def _change(self, state: State, high_level: HighLevel, blocks: Array, fock: Array) -> Change:
        """How far the energy, the blocks and f are from those of the last fit."""
        fitted = self.low_level.blocks_of(state.density) if state.target is None else state.target
        density = max(
            self.low_level.blocks.largest(blocks - fitted), np.abs(fock - state.fock).max()
        )
        sites = self.layout.system.norb if self.layout.system.lattice_shape else 1
        last = state.iterations[-1].energy if state.iterations else None
        energy = None if last is None else (high_level.energy - last) / sites
        return Change(energy, float(density), high_level.uncertainty)

    def _accelerate(
        self, state: State, blocks: Array, change: Change
    ) -> tuple[Array, History | None]:
        """The blocks to fit. The mean field was fitted to none, so DIIS starts one step later."""
        if state.target is None or self.settings.dmet.acceleration == "none":
            return blocks, None
        history = (state.history or History.empty(blocks)).with_step(state.target, blocks)
        if self.convergence.settled(change):
            return blocks, history
        return history.next_target(self.low_level.blocks), history

    def _record(
        self,
        state: State,
        high_level: HighLevel,
        change: Change,
        impurities: Impurities,
        search: Search,
        fitted: Fitted,
        watch: Stopwatch,
    ) -> Iteration:
        workload = self.pool.take_workload()
        return Iteration(
            iteration=len(state.iterations) + 1,
            energy=high_level.energy,
            energy_change=change.energy,
            density_change=change.density,
            solver_tolerance=impurities.tolerance,
            uncertainty=change.uncertainty,
            chemical_potentials=search.accepted[-1].tolist(),
            rounds=len(search.tried),
            fits=fitted.summaries,
            branch_changed=fitted.new_branch,
            warnings=[],
            timings=watch.laps | {"total": sum(watch.laps.values())},
            rank_seconds=workload.rank_seconds,
            impurities=workload.impurities,
            anchored=state.anchor is not None,
        )

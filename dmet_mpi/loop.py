"""The DMET iteration: D -> baths -> impurities -> blocks P_x -> fit -> D. See docs/method.md."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.acceleration import History
from dmet_mpi.embedding.high_level import Impurities
from dmet_mpi.embedding.host import Pool
from dmet_mpi.embedding.layout import Layout
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.settings.model import Settings
from dmet_mpi.state import Iteration, State

MAX_SLACK = 10.0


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

    def iterate(self, state: State) -> Iterator[State]:
        """Yield the state after every round of impurity solves and after every iteration."""
        while not self.finished(state):
            for state in self._iteration(state):  # noqa: B020
                yield state

    def _iteration(self, state: State) -> Iterator[State]:
        layout, mean_field, watch = self.layout, state.mean_field, Stopwatch()
        number = len(state.iterations) + 1

        fock = mean_field.hcore + layout.system.potential(mean_field, state.density)
        embeddings = layout.embed(state.density, fock, state.bases)
        watch.lap("embedding")

        impurities = Impurities(
            layout, embeddings, self.pool, self.settings.solver, self._slack(state)
        )
        impurities.scatter(number)
        search = state.search or impurities.first_search()
        for search in impurities.search(search):  # noqa: B020
            yield replace(state, search=search)
        high_level, warnings = impurities.gather(search)
        watch.lap("impurities")

        blocks = self.low_level.blocks_of(high_level.rdm1)
        energy_change, density_change = self._changes(state, high_level.energy, blocks, fock)
        target, history = self._accelerate(
            state, blocks, self._settled(energy_change, density_change, high_level.uncertainty)
        )
        if not self.settings.dmet.update_fock:
            fock = mean_field.fock
        fitted = self.low_level.fit(fock, target, state.density, state.branches, self.progress)
        watch.lap("fit")

        workload = self.pool.take_workload()
        record = Iteration(
            iteration=number,
            energy=high_level.energy,
            energy_change=energy_change,
            density_change=density_change,
            solver_tolerance=impurities.tolerance,
            uncertainty=high_level.uncertainty,
            chemical_potentials=search.accepted[-1].tolist(),
            rounds=len(search.tried),
            fits=fitted.summaries,
            branch_changed=fitted.new_branch,
            warnings=warnings + fitted.warnings,
            timings=watch.laps | {"total": sum(watch.laps.values())},
            rank_seconds=workload.rank_seconds,
            impurities=workload.impurities,
        )
        state = State(
            mean_field=mean_field,
            density=fitted.density,
            fock=fock,
            target=target if fitted.branches else None,
            branches=fitted.branches,
            history=None if fitted.new_branch else history,
            search=search.next_iteration() if self.settings.solver.warm_start else None,
            bases={index: embedding.basis for index, embedding in embeddings.items()},
            high_level=high_level,
            iterations=(*state.iterations, record),
        )
        if self.finished(state):
            record = replace(record, warnings=record.warnings + impurities.doubts())
        yield replace(state, iterations=(*state.iterations[:-1], record))

    def converged(self, state: State) -> bool:
        """Judged from the records by the present settings, so that a restart can tighten them."""
        if not state.iterations:
            return False
        last = state.iterations[-1]
        if last.solver_tolerance > self.settings.solver.tolerance or last.branch_changed:
            return False
        return self.settings.fit.method == "none" or self._settled(
            last.energy_change, last.density_change, last.uncertainty
        )

    def finished(self, state: State) -> bool:
        return self.converged(state) or len(state.iterations) >= self.settings.dmet.max_iterations

    def _changes(
        self, state: State, energy: float, blocks: Array, fock: Array
    ) -> tuple[float | None, float]:
        """The change of the energy, and the distance of the new blocks from those last fitted."""
        fitted = self.low_level.blocks_of(state.density) if state.target is None else state.target
        density_change = self.low_level.blocks.largest(blocks - fitted)
        if self.settings.dmet.update_fock:
            density_change = max(density_change, float(np.abs(fock - state.fock).max()))
        if not state.iterations:
            return None, density_change
        sites = self.layout.system.norb if self.layout.system.lattice_shape else 1
        return (energy - state.iterations[-1].energy) / sites, density_change

    def _settled(
        self, energy_change: float | None, density_change: float, uncertainty: float
    ) -> bool:
        dmet = self.settings.dmet
        if energy_change is None:
            return False
        energy_settled = abs(energy_change) < max(dmet.energy_tolerance, uncertainty)
        return energy_settled and density_change < max(dmet.density_tolerance, uncertainty)

    def _slack(self, state: State) -> float:
        """Solves may be less accurate while the blocks are far from converged."""
        if not state.iterations or self.settings.fit.method == "none":
            return 1.0
        far = state.iterations[-1].density_change > 300 * self.settings.dmet.density_tolerance
        return MAX_SLACK if far else 1.0

    def _accelerate(
        self, state: State, blocks: Array, settled: bool
    ) -> tuple[Array, History | None]:
        """The blocks to fit. The mean field was fitted to none, so DIIS starts one step later."""
        if state.target is None or self.settings.dmet.acceleration == "none":
            return blocks, None
        history = (state.history or History.empty(blocks)).with_step(state.target, blocks)
        return blocks if settled else history.next_target(self.low_level.blocks), history

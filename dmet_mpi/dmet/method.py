"""Self-consistent DMET as a method: its loop, with what a run needs before and after that."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dmet_mpi.checkpoint.container import Reader
from dmet_mpi.checkpoint.records import build, plain
from dmet_mpi.common import Array, Saved
from dmet_mpi.dmet import parts
from dmet_mpi.dmet.diagnostics import run_warnings
from dmet_mpi.dmet.loop import Loop
from dmet_mpi.dmet.pool import ImpurityPool, groups
from dmet_mpi.dmet.requirements import DmetRequirements
from dmet_mpi.dmet.self_energy import self_energy
from dmet_mpi.dmet.state import Iteration, State
from dmet_mpi.dmet.store import ImpurityStore
from dmet_mpi.dmet.stored import read_impurity, stored_impurities
from dmet_mpi.dmet.updates.impurity_fit import ImpurityFit
from dmet_mpi.dmet.updates.settling import Settling
from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.embedding.electronic_state import ElectronicState, cluster_name
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.impurity import cluster_constant
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method.base import ClusterHamiltonian, Method, Neighbour, Ranks
from dmet_mpi.method.result import Record
from dmet_mpi.parallel.ledger import Stopwatch
from dmet_mpi.report import text

CORRESPONDING = 0.25  # mean-field densities closer than this describe the same orbitals
OF_THE_LAST = ("energy", "energy_per_site", "energies", "error_estimate", "verdict", "mismatch")


@dataclass(frozen=True)
class Start:
    """The density and the branch of the fit that the next point of a scan may start from."""

    density: Array
    fock: Array
    update: Saved


class Dmet(Method[State]):
    held = ImpurityStore
    ranks_hold_state = uses_mean_field_integrals = True

    def __init__(self, needs: DmetRequirements, ranks: Ranks, mean_field: MeanField) -> None:
        setup, settings = needs.setup, needs.settings
        self.needs, self.save_interval = needs, settings.dmet.checkpoint_interval
        self.fragmentation = Fragmentation(
            setup.hamiltonian,
            mean_field,
            setup.calculation.fragments,
            setup.solvers,
            settings.fragments.symmetry,
            bool(needs.bath.fill and settings.bath.interacting),
        )
        update = (setup.own.update or parts.build_update(settings))(self.fragmentation)
        options = parts.impurity_options(
            settings, needs.bath, needs.solver_options, needs.require_room
        )
        self.rule = replace(parts.stopping_rule(settings), self_consistent=update.self_consistent)
        if setup.own.update:
            self.rule = replace(self.rule, fits_impurity=False, other_fits=0)
        if not (mean_field.fock - mean_field.hcore).any():  # the start is then the solution
            self.rule = replace(self.rule, fits_impurity=False)
        self.pool = ImpurityPool(ranks.executor, ranks.places)
        self.loop = Loop(self.fragmentation, update, self.pool, options, self.rule)

    def first_state(self, neighbour: Neighbour | None) -> tuple[State, bool]:
        whole, mean_field = self.fragmentation.hamiltonian, self.fragmentation.mean_field
        state = State(mean_field, *whole.start(mean_field, self.fragmentation.fragments))
        if not (neighbour and isinstance(start := neighbour.handed_on, Start)):
            return state, False
        update = self.loop.update
        if neighbour.is_followed and isinstance(update, Settling):
            update = update.first
        if (
            neighbour.is_followed
            and isinstance(update, ImpurityFit)
            and "potential" in start.update
        ):
            return update.following(state, start.fock, start.update), True
        moved = np.abs(neighbour.mean_field.density - mean_field.density).max()
        is_other = moved >= CORRESPONDING and not neighbour.is_followed
        if is_other or neighbour.makeup != self.needs.setup.makeup:
            return state, False
        return replace(state, density=start.density, update=start.update), True

    def restored(self, stored: dict[str, Any], reader: Reader) -> State:
        """The impurities go to the ranks a slice at a time."""
        sliced, size = stored_impurities(reader), self.pool.executor.size
        useful = {index: size if is_sliced else 1 for index, is_sliced in sliced.items()}
        shared = (groups(useful, size) or {}) if sliced else {}
        for position, index in enumerate(sliced):
            ranks = shared.get(index, range(position % size, position % size + 1))
            self.pool.adopt(index, partial(read_impurity, reader, index), ranks)
        self.pool.form_groups()
        state = replace(build(State, stored), mean_field=self.fragmentation.mean_field)
        return self.rule.resumed(state)

    def states(self, state: State, keep: Callable[[State], None]) -> Iterator[State]:
        latest = state
        for latest in self.loop.iterate(state):  # noqa: UP028
            yield latest
        if self._lacks_self_energy(latest):
            watch = Stopwatch(self.pool.executor.ledger)
            found = self_energy(self.loop, self.rule.outcome(latest), self.needs.greens_depth)
            watch.lap("self_energy")
            timings = latest.iterations[-1].timings | watch.laps
            yield replace(latest, self_energy=found).with_last(timings=timings)

    def _lacks_self_energy(self, state: State) -> bool:
        depth = state.self_energy.depth if state.self_energy else 0
        return depth < self.needs.greens_depth and self.rule.status(state) == "converged"

    def status(self, state: State) -> str:
        return "running" if self._lacks_self_energy(state) else self.rule.status(state)

    def record(self, state: State, status: str) -> Record:
        state = self.rule.outcome(state)
        iterations = list(map(self._iteration_record, state.iterations))
        last = iterations[-1] if iterations else {}
        return {name: last.get(name) for name in OF_THE_LAST} | {
            "holes": [fit["holes"] for fit in last.get("fits", ())],
            "warnings": run_warnings(self.loop, state, status),
            "iterations": iterations,
        }

    def _iteration_record(self, iteration: Iteration) -> Record:
        record, sites = plain(iteration), self.fragmentation.hamiltonian.n_sites
        return record | {
            "energy_per_site": iteration.energy / sites if sites else None,
            "mismatch": iteration.mismatch,
            "verdict": iteration.verdict,
            "occupations": [fit.pop("occupations") for fit in record["fits"]],
        }

    def electronic_state(self, state: State) -> ElectronicState:
        state = self.rule.outcome(state)
        fits = state.iterations[-1].fits if state.iterations else []
        gaps = [fit.gap for fit in fits if fit.gap is not None]
        return ElectronicState(
            self.fragmentation,
            state.density,
            state.fock,
            self.loop.update.correlation_potential(state.update),
            {cluster_name(index): basis.orbitals for index, basis in state.bases.items()},
            is_final=self.rule.finished(state) and not self._lacks_self_energy(state),
            self_energy=state.self_energy if self.status(state) == "converged" else None,
            spectra=self.needs.settings.spectra,
            has_levels=bool(gaps) or all(fit.verdict != "unmatched" for fit in fits),
            gap=min(gaps, default=None),
            correlated=state.high_level,
            fragment_energies=state.high_level.shares[self.loop.options.energy]
            if state.high_level
            else None,
        )

    def handed_on(self, state: State) -> Start | None:
        state, update = self.rule.outcome(state), self.loop.update
        start = Start(state.density, state.fock, update.continuation(state.update))
        return start if update.self_consistent else None

    def low_level(self, state: State) -> LowLevel:
        return self.loop.low_level(self.rule.outcome(state))

    def hamiltonians(self, state: State, low_level: LowLevel) -> Iterator[ClusterHamiltonian]:
        """With the chemical potential that they were solved at, which the constant leaves out."""
        state, builder = self.rule.outcome(state), self.loop.options.builder
        mu = np.array(state.iterations[-1].chemical_potentials)
        for index, basis in state.bases.items():
            cluster = Cluster.of(low_level, basis.orbitals, self.fragmentation.fragments[index])
            integrals = builder.integrals(low_level, cluster, self.pool.executor.progress)
            embedded = builder.build(low_level, cluster, integrals)
            h1 = embedded.with_chemical_potential(mu)
            impurity = embedded.impurity_by_itself(h1, is_spin_free=False)
            without_mu = impurity.h1 + (embedded.h1 - h1)[: len(impurity.h1)]
            yield cluster_name(index), impurity, cluster_constant(low_level, embedded, without_mu)

    def opening_lines(self, state: State) -> list[str]:
        distinct = len(self.fragmentation.classes(state.density))
        counts = distinct, len(self.fragmentation.fragments), self.needs.useful_ranks(distinct)
        return [
            text.impurities_line(*counts, self.pool.executor.size),
            text.table_head(per_site=self.fragmentation.hamiltonian.n_sites is not None),
        ]

    def iteration_lines(self, records: Sequence[Record]) -> list[str]:
        return list(map(text.iteration_line, records))

    def revision_lines(self, record: Record) -> list[str]:
        return text.stability_lines(record)

    def summary_lines(self, record: Record) -> list[str]:
        return text.summary_lines(record, self.loop.update.self_consistent)

"""One calculation as the root runs it: its method, with its log, results and checkpoints.

A run knows of no other. Workflows start it, and say where its results are to go.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from dmet_mpi.checkpoint import records
from dmet_mpi.checkpoint.cache import FolderCache
from dmet_mpi.checkpoint.compatibility import has_same_numerics, require_same_problem
from dmet_mpi.checkpoint.container import FORMAT_VERSION, Reader
from dmet_mpi.checkpoint.migrations import state_of
from dmet_mpi.checkpoint.saving import Checkpoints, newest
from dmet_mpi.checkpoint.stored_settings import first_format
from dmet_mpi.common import Cache
from dmet_mpi.driver.planning import Plan
from dmet_mpi.embedding.held import open_calculation
from dmet_mpi.errors import DmetError, InputError, Stopped, StorageError
from dmet_mpi.input.calculation import Rungs
from dmet_mpi.mean_field import saved_steps
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method.base import Method, Neighbour, Ranks
from dmet_mpi.method.result import Result, empty, provenance
from dmet_mpi.method.system import mean_field_options
from dmet_mpi.numerics.dense import helped_by
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.ledger import Stopwatch
from dmet_mpi.parallel.machine import core_share
from dmet_mpi.parallel.signals import NOTHING_TO_SAVE, WHILE_SAVING
from dmet_mpi.parallel.worker import Worker, call_helpers
from dmet_mpi.properties.table import PROPERTIES
from dmet_mpi.report import text
from dmet_mpi.spelling import listed

THREADED_ROOT = 150  # orbitals from which the root's own linear algebra gains from threads
LARGEST_PLAIN = 1024  # orbitals up to which the final matrices are also stored in plain form
SAVING = 0.003  # the share of the time that checkpoints between clusters may take, beyond a second
REPORTING = 0.1  # the share of the time that the results of a larger system may take

Publish = Callable[[Result], None]


class Run:
    method: Method[Any]
    state: Any

    def __init__(self, plan: Plan, folder: Path | None) -> None:
        self.plan, self.setup, self.settings = plan, plan.setup, plan.setup.settings
        self.folder = folder
        self.warnings = list(plan.setup.calculation.warnings)
        self.reader: Reader | None = None
        self._damage: list[str] = []

    def find_checkpoint(self, may_start_anew: bool = False) -> None:
        """Raise unless the run can go on from what its folder holds. Nothing there is changed.

        With `may_start_anew`, a checkpoint is passed over unless it has these very settings.
        """
        reader, self._damage = newest(self.folder) if self.folder else (None, [])
        try:
            if reader and (not may_start_anew or has_same_numerics(reader, self.setup.identity)):
                require_same_problem(reader, self.setup.identity)
                self.reader = reader
        except InputError:
            if not may_start_anew:
                raise

    def restart_lines(self) -> list[str]:
        if not self.reader:
            return []
        done = text.count(len(self.reader.header["iterations"]), "iteration")
        where = f"from {self.reader.path.name}, after {done}"
        return [*text.warning_lines(self._damage), text.entry("Restart", where)]

    def run(
        self, ranks: Ranks, publish: Publish, neighbour: Neighbour | None, rungs: Rungs
    ) -> Result:
        """Run to the end, from the checkpoint if one was found, or else from the `neighbour`."""
        self.ranks, self.executor, self._publish = ranks, ranks.executor, publish
        with helped_by(partial(call_helpers, ranks.executor)):
            return self._to_the_end(neighbour, rungs)

    def _to_the_end(self, neighbour: Neighbour | None, rungs: Rungs) -> Result:
        log = self.ranks.log
        self._watch = Stopwatch(self.executor.ledger)
        self._saved, self._allowance = time.monotonic(), 1.0  # seconds
        self.executor.ledger.clear()
        log(*self.plan.lines())
        self._open()
        self._begin(neighbour)
        self.state = self.method.tightened(self.state, rungs, self._alike(neighbour))
        self._watch.lap("mean_field")

        # Looser limits can finish a run as it stands, and its final matrices are then still due.
        # An older format is replaced, as the results that may complete its settings will be.
        reader, method, mean_field = self.reader, self.method, self.state.mean_field
        is_finished = method.status(self.state) != "running"
        is_stored = reader and reader.version == FORMAT_VERSION
        is_due = reader and is_finished and not reader.header["finished"]
        result = self._report(save=bool(is_due or not is_stored))
        self._cache.discard(saved_steps.PREFIX)  # the checkpoint now has the mean field
        table = self.settings.mean_field
        log(
            text.mean_field_line(
                mean_field, self.setup.hamiltonian.n_sites, table.method == "rohf", table.orbitals
            ),
            *text.warning_lines(mean_field.warnings),
            *method.opening_lines(self.state),
            *method.iteration_lines(result.iterations),
        )
        result = self._iterate(result)
        log(*method.summary_lines(result.record))
        return self._with_files(result) if result.converged else result

    def as_neighbour(self) -> Neighbour:
        """What a nearby calculation can take over from this converged one."""
        return Neighbour(
            self.setup.makeup, self.state.mean_field, self.method.handed_on(self.state)
        )

    def _open(self) -> None:
        """Give every rank the Hamiltonian, and compute the integrals that it keeps."""
        setup, whole, executor = self.setup, self.setup.hamiltonian, self.executor
        method, options = self.plan.method, self.plan.needs.solver_options
        self.checkpoints = self.folder and Checkpoints(
            self.folder, executor, not method.ranks_hold_state
        )
        self._cache = Cache()
        if self.folder:
            self._cache = FolderCache(self.folder, setup.identity["fingerprint"])
        whole.use_cache(self._cache)
        names = [solver for solver in setup.solvers if isinstance(solver, str)]
        names, n = names * (len(names) == len(setup.solvers)), len(setup.solvers)
        executor.call_all(task(open_calculation, method.held, whole, names, n, options))
        if self.checkpoints:
            self.ranks.log(text.entry("Checkpoints", self.checkpoints.describe()))
            if self._damage:
                self.warnings += self._damage
                self.checkpoints.set_damaged_aside()
        # A crystal's root works on all its unit cells at once, whatever translations it has.
        large = whole.norb / setup.n_cells >= THREADED_ROOT or whole.n_unit_cells > 1
        everyone, places = range(executor.size), self.ranks.places
        together = [core_share(places, rank, everyone) if large else 1 for rank in everyone]
        alone = [core_share(places, 0, [0]) if large else 1] + [1] * (executor.size - 1)
        executor.call({r: task(Worker.set_threads, together[r], alone[r]) for r in everyone}, False)
        self._watch.lap("setup")
        if (
            not self.reader
            or method.uses_mean_field_integrals
            and not self.reader.header["finished"]
        ):
            with executor.stop.patience(NOTHING_TO_SAVE):
                whole.two_body.prepare(executor.progress)
        self._watch.lap("integrals")

    def _begin(self, neighbour: Neighbour | None) -> None:
        """Make the method, and its first state."""
        if self.reader:
            stored = state_of(self.reader)
            mean_field = records.build(MeanField, stored["mean_field"])
            self.method = self.plan.method(self.plan.needs, self.ranks, mean_field)
            self.state = self.method.restored(stored, self.reader)
            self.ranks.log(*self.restart_lines())
            return
        alike = self._alike(neighbour)
        with self.executor.stop.patience(NOTHING_TO_SAVE):
            mean_field = self._mean_field(alike)
        self.method = self.plan.method(self.plan.needs, self.ranks, mean_field)
        alike = alike if alike and _correspond(alike.mean_field, mean_field) else None
        self.state, is_continued = self.method.first_state(alike)
        if neighbour:
            origin = f"the solution at {neighbour.label}" if is_continued else "the mean field"
            self.ranks.log(text.entry("Start", f"from {origin}"))

    def _alike(self, neighbour: Neighbour | None) -> Neighbour | None:
        """A solution that is followed may have another number of electrons."""
        shared = slice(-1 if neighbour and neighbour.is_followed else None)
        is_alike = neighbour and neighbour.makeup[shared] == self.setup.makeup[shared]
        return neighbour if is_alike else None

    def _mean_field(self, neighbour: Neighbour | None) -> MeanField:
        setup, tolerance = self.setup, self.plan.needs.mean_field_tolerance
        options = replace(mean_field_options(self.settings), tolerance=tolerance)
        if (start := getattr(setup.calculation.data, "guess", None)) is not None:
            spins = start if len(options.spins) > 1 else start.mean(axis=0, keepdims=True)
            options = replace(options, start=spins[[0, -1][: len(options.spins)]])
        if neighbour and neighbour.is_displaced and not setup.hamiltonian.symmetry.is_periodic:
            nearby = neighbour.mean_field
            options = replace(options, start=nearby.basis_density(nearby.density))
        fragments = setup.calculation.fragments if setup.uses_translations else None
        return setup.hamiltonian.mean_field(options, fragments, self.executor.progress)

    def _iterate(self, result: Result) -> Result:
        try:
            for state in self.method.states(self.state, self._keep):
                new, old, self.state = state.iterations, self.state.iterations, state
                if len(new) > len(old) and self._has_just_reported():
                    record = self.method.record(state, "running")
                    self.ranks.log(*self.method.iteration_lines(record["iterations"][-1:]))
                elif len(new) > len(old):
                    result = self._report()
                    self.ranks.log(*self.method.iteration_lines(result.iterations[-1:]))
                elif new and new[-1] is not old[-1]:
                    result = self._report()
                    self.ranks.log(*self.method.revision_lines(result.iterations[-1]))
                elif time.monotonic() - self._saved >= self.method.save_interval:
                    self._save()
        except (Stopped, KeyboardInterrupt):
            self._report("stopped", save=not self.executor.stuck)
            raise
        except StorageError:
            raise
        except Exception as error:
            self.warnings.append(f"failed: {error}")
            with suppress(DmetError):  # the first failure is the one to report
                self._report("failed", save=not self.executor.stuck)
            raise
        return result

    def _has_just_reported(self) -> bool:
        """A large lattice's iterations can be quicker than the writing of their results."""
        is_due = time.monotonic() > self._reported + self._report_seconds / REPORTING
        is_large = self.setup.hamiltonian.norb > LARGEST_PLAIN
        return is_large and not is_due and self.method.status(self.state) == "running"

    def _keep(self, state: Any) -> None:
        """Take a state that arises while the ranks are at work, and save it if that is cheap."""
        self.state, began = state, time.monotonic()
        if (allowance := self._allowance + SAVING * (began - self._saved)) > 0:
            self._save()
            self._allowance = allowance - (self._saved - began)

    def _report(self, status: str | None = None, save: bool = True) -> Result:
        """Write the checkpoint, and then the results, which so never run ahead of it."""
        began = time.monotonic()
        with self.executor.stop.patience(WHILE_SAVING):
            result = self._result(status or self.method.status(self.state))
            if save:
                self._save(result if self.method.status(self.state) != "running" else None)
        self._publish(result)
        self.executor.ledger.close("output")
        self._reported, self._report_seconds = time.monotonic(), time.monotonic() - began
        return result

    def _result(self, status: str) -> Result:
        found, mean_field = self.method.electronic_state(self.state), self.state.mean_field
        record = empty(status).record | self.method.record(self.state, status)
        record |= {name: compute(found) for name, compute in PROPERTIES.items()}
        record |= {
            "mean_field_energy": mean_field.energy,
            "n_iterations": len(record["iterations"]),
            "gap": found.gap,
            "warnings": [*self.warnings, *mean_field.warnings, *record["warnings"]],
            "timings": self._watch.laps,
            "phases": self.executor.ledger.as_json(),
            **provenance(self.settings, self.executor.size),
        }
        matrices = {"density": found.density, "fock": found.fock, "potential": found.potential}
        matrices |= {} if found.correlated_rdm1 is None else {"rdm1": found.correlated_rdm1}
        return Result(record, matrices, mean_field.translations)

    def _save(self, final: Result | None = None) -> None:
        if self.checkpoints:
            arrays, tuples = records.flatten(self.state, "state/"), records.tuples(self.state)
            if final and self.setup.hamiltonian.norb <= LARGEST_PLAIN:
                arrays |= {f"final/{name}": getattr(final, name) for name in final.matrices}
            header = {"iterations": tuples.pop("iterations"), "tuples": tuples}
            header |= self.setup.current_identity() | {"finished": bool(final)}
            header |= {"first_format": first_format(self.reader)} if self.reader else {}
            with self.executor.stop.patience(WHILE_SAVING):
                self.checkpoints.save(header, arrays)
        self._saved = time.monotonic()

    def _with_files(self, result: Result) -> Result:
        if not (self.folder and (kinds := self.settings.output.files)):
            return result
        from dmet_mpi.driver.exports import export

        names = list(export(self.folder, kinds, self.method, self.state, self.executor.progress))
        self.ranks.log(text.entry("Files", listed(names)))
        self._publish(result := result.with_keys(files=names))
        return result


def _correspond(old: MeanField, new: MeanField) -> bool:
    return old.density.shape == new.density.shape and old.translations.same_as(new.translations)

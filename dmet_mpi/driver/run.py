"""One calculation as the root runs it: the loop, with its log, results and checkpoints."""

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from dmet_mpi.checkpoint.cache import FolderCache
from dmet_mpi.checkpoint.compatibility import require_same_problem
from dmet_mpi.checkpoint.container import Reader
from dmet_mpi.checkpoint.folder import make_subfolder
from dmet_mpi.checkpoint.saving import Checkpoints, newest
from dmet_mpi.checkpoint.stored_settings import first_format
from dmet_mpi.dmet import parts
from dmet_mpi.dmet import stored as stored_state
from dmet_mpi.dmet.loop import Loop
from dmet_mpi.dmet.pool import ImpurityPool, groups
from dmet_mpi.dmet.requirements import Plan
from dmet_mpi.dmet.route import Stopwatch
from dmet_mpi.dmet.state import State
from dmet_mpi.driver.neighbour import Neighbour, makeup_of
from dmet_mpi.driver.planning import make_plan
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.errors import DmetError, InputError, Stopped, StorageError, unexpected
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.findings import listed
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method import system as build
from dmet_mpi.method.result import Result, describe_run, failed, provenance
from dmet_mpi.parallel.executor import Executor, task
from dmet_mpi.parallel.machine import Place, core_share
from dmet_mpi.parallel.signals import NOTHING_TO_SAVE, WHILE_SAVING
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.report import text
from dmet_mpi.report.log import Log
from dmet_mpi.report.results import write_results
from dmet_mpi.workflows.basis_limit import with_companions

THREADED_ROOT = 150  # orbitals from which the root's own linear algebra gains from threads
LARGEST_PLAIN = 1024  # orbitals up to which the final matrices are also stored in plain form
SAVING = 0.02  # the share of the time that checkpoints between clusters may take, beyond a second
FORMER = (
    "the checkpoint is of a release that left a crystal's atoms as typed, and did not check the "
    "auxiliary basis or the pseudopotential. Its run goes on unchanged, and its energy may be "
    "wrong: --overwrite computes the corrected one"
)


@dataclass(frozen=True)
class Ranks:
    """What the root has to work with."""

    executor: Executor[Worker]
    threads: Threads
    places: list[Place]
    log: Log
    folder: Path | None = None  # the job's, or else one that the job has already made
    deadline: Deadline = field(default_factory=Deadline)  # of a check


class Run:
    loop: Loop
    state: State

    def __init__(self, plan: Plan, ranks: Ranks, folder: Path | None) -> None:
        self.plan, self.folder, self.settings = plan, folder, plan.calculation.settings
        self.ranks, self.executor, self.log = ranks, ranks.executor, ranks.log
        self._is_rohf = self.settings.mean_field.method == "rohf"
        root_has_all = bool(self.settings.theory)
        self.checkpoints = Checkpoints(folder, self.executor, root_has_all) if folder else None
        self.warnings = list(plan.calculation.warnings)
        self.was_refused = False  # as a point of a scan, for want of memory
        self._reader: Reader | None = None
        self._damage: list[str] = []
        companions = plan.calculation.companions.items()
        self._companions = {
            name: Run(make_plan(each, plan.own, plan.places), ranks, folder and folder / name)
            for name, each in ranks.deadline.within(companions, "the memory of {} monomers")
        }
        self._finished: dict[str, tuple[Result, Neighbour]] = {}  # of those companions

    @property
    def continues(self) -> bool:
        return bool(self._reader) or any(each.continues for each in self._companions.values())

    def find_checkpoint(self) -> None:
        """Raise unless the run can go on from what its folder holds. Nothing there is changed."""
        assert self.folder is not None
        for each in self._companions.values():
            each.find_checkpoint()
        self._reader, self._damage = newest(self.folder)
        if reader := self._reader:
            self._follow_former_reading(reader.header["fingerprint"])
            require_same_problem(reader, self.plan.identity)

    def _follow_former_reading(self, fingerprint: str) -> None:
        """An older release's run goes on with the Hamiltonian that it began with."""
        plan, former = self.plan, self.plan.calculation.former
        if former and build.build_hamiltonian(former).fingerprint() == fingerprint:
            self.plan = make_plan(former, plan.own, plan.places)
            self.warnings.append(FORMER)
            self.log(*text.warning_lines([FORMER]))

    def restart_lines(self) -> list[str]:
        if not self._reader:
            return []
        done = text.count(len(self._reader.header["iterations"]), "iteration")
        where = f"from {self._reader.path.name}, after {done}"
        return [*text.warning_lines(self._damage), text.entry("Restart", where)]

    def run(self, neighbour: Neighbour | None = None, is_point: bool = False) -> Result:
        """Run to the end, from the checkpoint if one was found, or else from the `neighbour`."""
        if self.folder and self.folder != self.ranks.folder:
            make_subfolder(self.folder)
        self._run_companions(neighbour)
        self._watch, self._saved, reader = (
            Stopwatch(self.executor.ledger),
            time.monotonic(),
            self._reader,
        )
        self._allowance = 1.0  # seconds
        self.executor.ledger.clear()
        self.log(*self.plan.lines())
        pool = self._open()
        if reader:
            self.state = stored_state.read_state(reader)
            self.log(*self.restart_lines())
        else:
            self.state = self._first_state(neighbour, is_point)
        self._watch.lap("mean_field")
        self.loop = self._loop(pool)
        self.state = self.loop.rule.resumed(self.state)

        # Looser limits can finish a run as it stands, and its final matrices are then still due.
        finished = self.loop.rule.finished(self.state)
        result = self._publish(save=not reader or (finished and not reader.header["finished"]))
        self.log(
            text.mean_field_line(
                self.state.mean_field, self.plan.hamiltonian.n_sites, self._is_rohf
            ),
            *self.plan.opening_lines(self.loop.fragmentation, self.state),
            *self.plan.iteration_lines(result.iterations),
        )
        result = self._iterate(result)
        self.log(*self.plan.summary_lines(result.record, self.loop.update.self_consistent))
        return self._with_files(result) if result.converged else result

    def _run_companions(self, neighbour: Neighbour | None) -> None:
        """They go first, so that this run's results are never published without theirs."""
        while self._companions:
            run = self._companions.pop(name := next(iter(self._companions)))
            self.log(text.entry("First", f"the calculation in {name}/"))
            result = run.run(neighbour and neighbour.companions.get(name))
            self._finished[name] = result, run.as_neighbour(name)
            self.log(f"The calculation in {name}/ is done.", "")

    def _with_files(self, result: Result) -> Result:
        if not (self.folder and (kinds := self.settings.output.files)):
            return result
        from dmet_mpi.driver.exports import Exports

        state = self.loop.rule.outcome(self.state)
        names = Exports(self.folder, kinds, self.loop, state, self._is_rohf).write()
        self.log(text.entry("Files", listed(names)))
        write_results(self.folder, record := result.record | {"files": names})
        return replace(result, record=record)

    def as_neighbour(self, label: str) -> Neighbour:
        """What a nearby calculation can take over from this converged one."""
        loop, state = self.loop, self.loop.rule.outcome(self.state)
        update, bases = loop.update.continuation(state.update), loop.route.continuation(state)
        companions = {name: each for name, (_, each) in self._finished.items()}
        state = replace(state, update=update, bases=bases)
        makeup = makeup_of(self.plan)
        return Neighbour(label, makeup, state, loop.update.self_consistent, companions)

    def as_point(self, neighbour: Neighbour | None = None) -> Result:
        """Run as one of several points, where a failure is a result."""
        try:
            return self.run(neighbour, True)
        except (Stopped, StorageError):
            raise
        except Exception as raised:
            if self.executor.stuck:
                raise
            error = raised if isinstance(raised, DmetError) else unexpected(raised, "the point")
            self.was_refused = isinstance(error, InputError)
            self.log(f"error: {error}")
            self.log.to_file("".join(getattr(error, "__notes__", ())))
            return failed(error)

    def _open(self) -> ImpurityPool:
        """Give every rank the Hamiltonian, and its share of the checkpoint's impurities."""
        plan, executor, places = self.plan, self.executor, self.ranks.places
        names = [solver for solver in plan.solvers if isinstance(solver, str)]
        n, options = len(plan.solvers), plan.solver_options
        if self.folder:
            plan.hamiltonian.use_cache(FolderCache(self.folder, plan.identity["fingerprint"]))
        executor.call_all(
            task(Worker.open, plan.hamiltonian, names * (len(names) == n), n, options)
        )
        # A crystal's root works on all its unit cells at once, whatever translations it has.
        large = (
            plan.hamiltonian.norb / plan.n_cells >= THREADED_ROOT
            or plan.hamiltonian.n_unit_cells > 1
        )
        pool = ImpurityPool(executor, places, plan.hamiltonian.two_body.is_sliced)
        if self.checkpoints:
            self.log(text.entry("Checkpoints", self.checkpoints.describe()))
            if self._damage:
                self.warnings += self._damage
                self.checkpoints.set_damaged_aside()
        if reader := self._reader:
            self._hand_out(reader, pool)
        everyone = range(executor.size)
        together = [core_share(places, rank, everyone) if large else 1 for rank in everyone]
        alone = [core_share(places, 0, [0]) if large else 1] + [1] * (executor.size - 1)
        executor.call({r: task(Worker.set_threads, together[r], alone[r]) for r in everyone}, False)
        self._watch.lap("setup")
        # Under a theory, the integrals of the mean field are not needed after it.
        if not (reader and (reader.header["finished"] or self.settings.theory)):
            with executor.stop.patience(NOTHING_TO_SAVE):
                plan.hamiltonian.two_body.prepare(executor.progress)
        self._watch.lap("integrals")
        return pool

    def _hand_out(self, reader: Reader, pool: ImpurityPool) -> None:
        """The checkpoint's impurities, a slice at a time."""
        stored, size = stored_state.stored_impurities(reader), self.executor.size
        useful = {index: size if sliced else 1 for index, sliced in stored.items()}
        shared = (groups(useful, size) or {}) if stored else {}
        for position, index in enumerate(stored):
            ranks = shared.get(index, range(position % size, position % size + 1))
            pool.adopt(index, partial(stored_state.read_impurity, reader, index), ranks)
        pool.form_groups()

    def _first_state(self, neighbour: Neighbour | None, is_point: bool) -> State:
        with self.executor.stop.patience(NOTHING_TO_SAVE):
            mean_field = self._mean_field(neighbour)
        start = self.plan.hamiltonian.start(mean_field, self.plan.calculation.fragments)
        state, origin = State(mean_field, *start), "the mean field"
        if neighbour and (continued := neighbour.start(self.plan, state)):
            state, origin = continued, f"the solution at {neighbour.label}"
        if is_point:
            self.log(text.entry("Start", f"from {origin}"))
        return state

    def _mean_field(self, neighbour: Neighbour | None) -> MeanField:
        fragments = self.plan.calculation.fragments if self.plan.uses_translations else None
        options = build.mean_field_options(self.settings)
        if neighbour and neighbour.is_displaced and not self.plan.hamiltonian.symmetry.is_periodic:
            nearby = neighbour.state.mean_field
            options = replace(options, start=nearby.basis_density(nearby.density))
        return self.plan.hamiltonian.mean_field(options, fragments, self.executor.progress)

    def _loop(self, pool: ImpurityPool) -> Loop:
        plan, settings, mean_field = self.plan, self.settings, self.state.mean_field
        fragments, symmetry = plan.calculation.fragments, settings.fragments.symmetry
        fills = bool(plan.bath.fill and settings.bath.interacting)
        fragmentation = Fragmentation(
            plan.hamiltonian, mean_field, fragments, plan.solvers, symmetry, fills
        )
        update = (plan.own.update or parts.build_update(settings))(fragmentation)
        rule = replace(parts.stopping_rule(settings), self_consistent=update.self_consistent)
        return Loop(fragmentation, update, pool, plan.route(self.log, self._keep), rule)

    def _iterate(self, result: Result) -> Result:
        try:
            for self.state in self.loop.iterate(self.state):  # noqa: B020
                if len(self.state.iterations) > len(result.iterations):
                    result = self._publish()
                    self.log(*self.plan.iteration_lines(result.iterations[-1:]))
                elif (
                    self.loop.route.saves_every_step
                    or time.monotonic() - self._saved >= self.settings.dmet.checkpoint_interval
                ):
                    self._save()
        except (Stopped, KeyboardInterrupt):
            self._publish("stopped", save=not self.executor.stuck)
            raise
        except StorageError:
            raise
        except Exception as error:
            self.warnings.append(f"failed: {error}")
            with suppress(DmetError):  # the first failure is the one to report
                self._publish("failed", save=not self.executor.stuck)
            raise
        return result

    def _keep(self, state: State) -> None:
        """Take a state that arises while the ranks are at work, and save it if that is cheap."""
        self.state, began = state, time.monotonic()
        if (allowance := self._allowance + SAVING * (began - self._saved)) > 0:
            self._save()
            self._allowance = allowance - (self._saved - began)

    def _publish(self, status: str | None = None, save: bool = True) -> Result:
        """Write the checkpoint, and then the results, which so never run ahead of it."""
        status = status or self.loop.rule.status(self.state)
        job = {"timings": self._watch.laps, "phases": self.executor.ledger.as_json()}
        job |= provenance(self.settings, self.executor.size)
        with self.executor.stop.patience(WHILE_SAVING):
            outcome = self.loop.rule.outcome(self.state)
            result = describe_run(self.loop, outcome, status, self.warnings, job)
        companions = {name: each for name, (each, _) in self._finished.items()}
        result = with_companions(result, companions, self.plan.calculation.bare_monomers)
        if self.folder:
            if save:
                self._save(result if self.loop.rule.finished(self.state) else None)
            write_results(self.folder, result.record)
        self.executor.ledger.close("output")
        return result

    def _save(self, final: Result | None = None) -> None:
        if self.checkpoints:
            header, arrays = stored_state.state_contents(self.state)
            if final and self.plan.hamiltonian.norb <= LARGEST_PLAIN:
                arrays |= {f"final/{name}": getattr(final, name) for name in final.matrices}
            header |= self.plan.current_identity() | {"finished": bool(final)}
            header |= {"first_format": first_format(self._reader)} if self._reader else {}
            with self.executor.stop.patience(WHILE_SAVING):
                self.checkpoints.save(header, arrays)
        self._saved = time.monotonic()

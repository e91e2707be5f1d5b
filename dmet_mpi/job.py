"""One calculation as the root runs it: the loop, with its log, results and checkpoints."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from dmet_mpi.embedding.high_level import solver_options
from dmet_mpi.embedding.host import Host
from dmet_mpi.embedding.layout import Layout
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.errors import DmetError, Stopped, StorageError
from dmet_mpi.loop import Loop, Stopwatch
from dmet_mpi.parallel.machine import Place, core_share
from dmet_mpi.parallel.pool import ImpurityPool
from dmet_mpi.parallel.team import Team
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.plan import Plan, solver_name
from dmet_mpi.report import text
from dmet_mpi.report.log import Log
from dmet_mpi.result import Result, describe_run
from dmet_mpi.state import State
from dmet_mpi.storage import schema
from dmet_mpi.storage.checkpoint import Checkpoints, newest
from dmet_mpi.storage.compatibility import require_same_problem
from dmet_mpi.storage.results import write_results

THREADED_ROOT = 150  # orbitals from which the root's own linear algebra gains from threads
LARGEST_PLAIN = 1024  # orbitals up to which the final matrices are also stored in plain form


@dataclass(frozen=True)
class Resources:
    """What the root has to work with."""

    team: Team
    threads: Threads
    places: list[Place]
    log: Log


def require_restartable(plan: Plan, folder: Path) -> None:
    """Raise unless `plan` can go on from what `folder` holds. Nothing there is changed."""
    reader, _ = newest(folder)
    if reader:
        converged = schema.read_state(reader).mean_field.converged
        require_same_problem(reader.header, _identity(plan), converged)


def _identity(plan: Plan) -> dict[str, Any]:
    """What a restart must find unchanged."""
    settings = plan.calculation.settings.model_dump(mode="json")
    names = [solver_name(solver) for solver in plan.solvers]
    settings["solver"]["method"] = names[0] if len(set(names)) == 1 else names
    return {
        "input": settings,
        "fingerprint": plan.system.fingerprint(),
        "fragments": [fragment.tolist() for fragment in plan.calculation.fragments],
    }


class Job:
    def __init__(self, plan: Plan, resources: Resources, folder: Path | None) -> None:
        self.plan, self.folder, self.settings = plan, folder, plan.calculation.settings
        self.team, self.threads, self.log = resources.team, resources.threads, resources.log
        self.checkpoints = Checkpoints(folder, self.team) if folder else None
        self.warnings = list(plan.calculation.warnings)
        large = plan.system.norb * plan.n_distinct / len(plan.impurities) >= THREADED_ROOT
        self.pool = ImpurityPool(
            self.team, resources.places, core_share(resources.places, 0, [0]) if large else 1
        )
        self._saved = time.monotonic()
        self._saved_final = False
        self._watch = Stopwatch()

    def run(self, begin: Callable[[State], State] | None = None) -> tuple[Result, State]:
        """Run to the end, from the checkpoint if there is one (see `require_restartable`).

        `begin` may alter a fresh start.
        """
        plan, options = self.plan, solver_options(self.settings.solver)
        self.log(*text.plan_lines(plan))
        names = [solver if isinstance(solver, str) else None for solver in plan.solvers]
        self.team.order_all("open", Host(plan.system, names, options))
        resumed = self._resume()
        self._watch.lap("setup")
        self._share_integrals()
        self._watch.lap("integrals")
        state = resumed or self._start(begin)
        self._watch.lap("mean_field")
        layout = Layout(
            plan.system,
            state.mean_field,
            plan.calculation.fragments,
            plan.solvers,
            self.settings.fragments.symmetry,
        )
        loop = Loop(
            layout,
            LowLevel(layout, self.settings.fit),
            self.settings,
            self.pool,
            self.team.progress,
        )

        # Looser limits can finish a run as it stands, and its final matrices are then still due.
        due = loop.convergence.finished(state) and not self._saved_final
        result = self._publish(loop, state, save=due or not resumed)
        sites = plan.system.norb if plan.system.lattice_shape else None
        self.log(
            text.mean_field_line(state.mean_field, sites),
            text.impurities_line(
                len(layout.classes(state.density)), len(layout.fragments), self.team.size
            ),
            *text.warning_lines(state.mean_field.warnings),
            text.table_head(per_site=sites is not None),
            *map(text.iteration_line, result.iterations),
        )
        result, state = self._iterate(loop, state, result)
        self.log(*text.summary_lines(result.record))
        return result, state

    def _iterate(self, loop: Loop, state: State, result: Result) -> tuple[Result, State]:
        try:
            for state in loop.iterate(state):  # noqa: B020
                if len(state.iterations) > len(result.iterations):
                    result = self._publish(loop, state)
                    self.log(text.iteration_line(result.iterations[-1]))
                elif time.monotonic() - self._saved >= self.settings.dmet.checkpoint_interval:
                    self._save(state)
        except (Stopped, KeyboardInterrupt):
            self._publish(loop, state, "stopped", save=not self.team.stuck)
            raise
        except StorageError:
            raise
        except Exception as error:
            self.warnings.append(f"failed: {error}")
            with suppress(DmetError):  # the first failure is the one to report
                self._publish(loop, state, "failed", save=not self.team.stuck)
            raise
        return result, state

    def _start(self, begin: Callable[[State], State] | None) -> State:
        fragments = self.plan.calculation.fragments if self.plan.uses_translations else None
        state = State.start(
            self.plan.system.mean_field(self.settings.mean_field, fragments, self.team.progress)
        )
        return begin(state) if begin else state

    def _share_integrals(self) -> None:
        shares = self.team.order_all("integral_share")
        if shares[0] is not None:
            self.team.order_all("take_integrals", shares)
        self.threads.use(self.pool.root_threads)

    def _resume(self) -> State | None:
        if not self.checkpoints:
            return None
        reason = self.checkpoints.why_through_root
        way = (
            f"written through the root ({reason})"
            if reason
            else "written by all ranks with parallel HDF5 (mpio)"
        )
        self.log(text.entry("Checkpoints", way))
        reader, problems = newest(self.checkpoints.folder)
        if problems:
            self.warnings += problems
            self.checkpoints.set_damaged_aside()
        if not reader:
            return None
        state = schema.read_state(reader)
        self._saved_final = reader.header["finished"]
        for position, index in enumerate(schema.stored_impurities(reader)):
            self.pool.adopt(index, schema.read_impurity(reader, index), position % self.team.size)
        where = f"from {reader.path.name}, after {text.count(len(state.iterations), 'iteration')}"
        self.log(*text.warning_lines(problems), text.entry("Restart", where))
        return state

    @cached_property
    def _identity(self) -> dict[str, Any]:
        return _identity(self.plan)

    def _publish(
        self, loop: Loop, state: State, status: str | None = None, save: bool = True
    ) -> Result:
        """Write the checkpoint, and then the results, which so never run ahead of it."""
        finished = loop.convergence.finished(state)
        status = status or loop.convergence.status(state)
        result = describe_run(loop, state, status, self.warnings, self.team.size, self._watch.laps)
        if self.folder:
            if save:
                self._save(state, result if finished else None)
            write_results(self.folder, result.record)
        return result

    def _save(self, state: State, final: Result | None = None) -> None:
        if self.checkpoints:
            header, arrays = schema.state_contents(state)
            if final and self.plan.system.norb <= LARGEST_PLAIN:
                arrays |= {f"final/{name}": getattr(final, name) for name in final.matrices}
            self.checkpoints.save(header | self._identity | {"finished": bool(final)}, arrays)
        self._saved = time.monotonic()

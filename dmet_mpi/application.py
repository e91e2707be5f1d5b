"""From an input to its result, on all ranks: what the command line and the library share."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmet_mpi.errors import DmetError, InputError, Stopped, unexpected
from dmet_mpi.job import Job, Resources, require_restartable
from dmet_mpi.parallel.machine import core_share, memory_share
from dmet_mpi.parallel.team import Team
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.plan import Plan, make_plan
from dmet_mpi.report import text
from dmet_mpi.report.log import Log
from dmet_mpi.result import Result
from dmet_mpi.scan import Scan
from dmet_mpi.service import Service
from dmet_mpi.settings.calculation import Calculation, Input
from dmet_mpi.storage.folder import LOG, claimed, point_folder, require_usable, tidy
from dmet_mpi.systems import System, build_system
from dmet_mpi.version import __version__


@dataclass(frozen=True)
class Request:
    read: Callable[[], Input]  # called on the root alone
    build: Callable[[Calculation], System] = build_system
    solvers: Sequence[Any] | None = None  # in place of the input's
    output: Path | None = None
    restart: bool = False
    overwrite: bool = False
    check: bool = False
    verbose: bool = False


def execute(request: Request, team: Team, threads: Threads) -> Result:
    """Collective. Every rank returns the result or raises the error."""
    try:
        return team.run(
            Service(team, threads, request.solvers), lambda: _lead(request, team, threads)
        )
    finally:
        threads.restore()


def _lead(request: Request, team: Team, threads: Threads) -> Result:
    if request.restart and request.overwrite:
        raise InputError("--restart and --overwrite exclude each other")
    if request.restart and not request.output:
        raise InputError("restart needs the output folder that holds the checkpoint")
    log = Log(request.verbose)
    resources = Resources(team, threads, team.order_all("place"), log)
    team.report = log.progress
    source = request.read()
    team.failure_is_final = source.scan_key is None

    def plan_of(calculation: Calculation) -> Plan:
        team.progress("checking the input")
        plan = make_plan(calculation, request.build(calculation), request.solvers)
        plan.require_memory(memory_share(resources.places, plan.n_distinct))
        return plan

    plans = [plan_of(calculation) for calculation in source.calculations]  # all, before any work
    if request.check:
        return _check(source, plans, log)
    with ExitStack() as stack:
        places = resources.places
        warnings = threads.warnings(core_share(places, 0, range(len(places))))
        if request.output:
            warnings += stack.enter_context(claimed(request.output))
            _prepare(request.output, request, plans, scan=source.scan_key is not None)
            log.path = request.output / LOG
        log(_title(resources), *text.warning_lines(warnings), "")
        try:
            if source.scan_key is None:
                return Job(plans[0], resources, request.output).run()[0]
            return Scan(source, resources, request.output).run(plan_of)
        except Exception as error:
            _log_failure(log, error)
            raise


def _prepare(folder: Path, request: Request, plans: list[Plan], scan: bool) -> None:
    """Every refusal comes before the first change to the folder."""
    if not request.overwrite:
        require_usable(folder, request.restart, scan)
    if request.restart:
        for index, plan in enumerate(plans):
            require_restartable(plan, point_folder(folder, index) if scan else folder)
    tidy(folder, discard=request.overwrite)


def _check(source: Input, plans: list[Plan], log: Log) -> Result:
    if source.scan_key:
        log(text.entry("Scan", f"{len(plans)} points in {source.scan_key}; the most demanding:"))
    log(*text.check_lines(max(plans, key=lambda plan: plan.memory)), "", "The input is valid.")
    return Result({"status": "checked", "warnings": []})


def _title(resources: Resources) -> str:
    places, chosen = resources.places, resources.threads.user_settings
    threads = ", ".join(f"{name}={value}" for name, value in chosen.items())
    each = text.count(core_share(places, 0, range(len(places))), "thread")
    nodes = text.count(len({place.node for place in places}), "node")
    return (
        f"dmet_mpi {__version__}: {text.count(len(places), 'rank')} on {nodes}, "
        f"{f'threads as set ({threads})' if chosen else f'{each} a rank'}"
    )


def _log_failure(log: Log, error: Exception) -> None:
    known = error if isinstance(error, DmetError) else unexpected(error, "rank 0")
    with suppress(DmetError):  # the log may be what failed
        prefix = "" if isinstance(error, Stopped) else "error: "
        log.to_file(f"{prefix}{known}\n" + "".join(getattr(known, "__notes__", ())))

"""From an input to its result, on all ranks: what the command line and the library share."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from dmet_mpi import scratch
from dmet_mpi.checkpoint.names import LOG, point_folder
from dmet_mpi.checkpoint.stored_settings import StoredSettings
from dmet_mpi.driver.planning import layout_line, make_plan, plan_for_ranks
from dmet_mpi.driver.run import Ranks, Run
from dmet_mpi.driver.workplace import Workplace
from dmet_mpi.errors import DmetError, InputError, Stopped, unexpected
from dmet_mpi.input.calculation import Input
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.settings.stored import Stored, nothing_stored
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.method.result import Result
from dmet_mpi.parallel.executor import Executor, task
from dmet_mpi.parallel.machine import core_share
from dmet_mpi.parallel.signals import NOTHING_TO_SAVE
from dmet_mpi.parallel.threads import Threads, thread_warnings
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.report import text
from dmet_mpi.report.log import Log
from dmet_mpi.version import __version__
from dmet_mpi.workflows.forces import cost_line, require_forces, run_with_forces
from dmet_mpi.workflows.scan import Scan


@dataclass(frozen=True)
class Request:
    # Called on the root alone, with a function that imports a module on all ranks, and with the
    # settings of the run that is to go on.
    read: Callable[[Callable[[str], object], Stored], Input]
    own: OwnParts = field(default_factory=OwnParts)
    output: Path | None = None
    restart: bool = False
    overwrite: bool = False
    check: bool = False
    ranks: int | None = None  # that a check plans for, in place of those that run it
    verbose: bool = False
    forces: bool = False
    deadline: Deadline = field(default_factory=Deadline)  # which `read` keeps too


def execute(request: Request, executor: Executor[Worker], threads: Threads) -> Result:
    """Collective. Every rank returns the result or raises the error."""
    worker = Worker(executor, threads, request.own.solvers)
    try:
        return executor.run(worker, lambda: _lead(request, executor, threads), worker.close)
    finally:
        threads.restore()
        scratch.clean_up()


def _lead(request: Request, executor: Executor[Worker], threads: Threads) -> Result:
    if request.restart and request.overwrite:
        raise InputError("--restart and --overwrite exclude each other")
    if request.ranks and not request.check:
        raise InputError("--ranks goes with --check; a run takes its ranks from mpirun or srun")
    if request.restart and not request.output:
        raise InputError("restart needs the output folder that holds the checkpoint")
    log, places = Log(request.verbose), executor.call_all(task(Worker.place))
    ranks, executor.report = (
        Ranks(executor, threads, places, log, request.output, request.deadline),
        log.progress,
    )
    folder = request.output
    with executor.stop.patience(NOTHING_TO_SAVE):
        stored = StoredSettings(folder) if folder and request.restart else nothing_stored
        source = request.read(lambda x: executor.call_all(task(Worker.load_module, x)), stored)
        runs = _runs(request, source, ranks)
    is_scan = source.scan_key is not None
    executor.failure_is_final = not is_scan
    if request.check:
        return _check(request, source, runs, log)
    with ExitStack() as stack:
        warnings = thread_warnings(places)
        if folder:
            workplace = Workplace(
                folder, source, request.restart, request.overwrite, request.forces
            )
            warnings += workplace.claim(stack)
            workplace.require_usable()
            for run in runs if request.restart else ():
                run.find_checkpoint()
            workplace.prepare()
            log.path = folder / LOG
        log(_title(ranks), *text.warning_lines(warnings), "")
        try:
            if is_scan:
                return Scan(source, ranks, folder).run(runs)
            return run_with_forces(runs[0], ranks) if request.forces else runs[0].run()
        except Exception as error:
            known = error if isinstance(error, DmetError) else unexpected(error, "rank 0")
            with suppress(DmetError):  # the log may be what failed
                prefix = "" if isinstance(error, Stopped) else "error: "
                log.to_file(f"{prefix}{known}\n" + "".join(getattr(known, "__notes__", ())))
            raise


def _runs(request: Request, source: Input, ranks: Ranks) -> list[Run]:
    if request.forces:
        require_forces(source)
    runs, folder = list[Run](), request.output
    for calculation in request.deadline.within(source.calculations, "the memory of {} points"):
        ranks.executor.progress("checking the input")
        plan = (
            plan_for_ranks(calculation, request.own, ranks.places[0], request.ranks)
            if request.ranks
            else make_plan(calculation, request.own, ranks.places)
        )
        place = point_folder(folder, len(runs)) if folder and source.scan_key else folder
        runs.append(Run(plan, ranks, place))
    return runs


def _check(request: Request, source: Input, runs: list[Run], log: Log) -> Result:
    """Changes no file, so it also works beside a running job."""
    if source.scan_key:
        points = f"{len(source.scan_values)} points in {source.scan_key}"
        log(text.entry("Scan", f"{points}; the most demanding:"))
    plan = max((run.plan for run in runs), key=lambda plan: plan.memory)
    log(*plan.check_lines(), *[layout_line(plan)] * bool(request.ranks))
    if request.forces:
        log(cost_line(plan))
    if request.restart and (folder := request.output):
        Workplace(folder, source, True, False, request.forces).require_usable()
        if source.scan_key:
            Scan(source, runs[0].ranks, folder).resume()
        for run in runs:
            run.find_checkpoint()
        log(*(line for run in runs for line in run.restart_lines()))
        if not any(run.continues for run in runs):
            log(text.entry("Restart", f"{folder} has no checkpoint, so the run starts anew"))
    cuts = ", and ".join(dict.fromkeys(request.deadline.cuts))
    extent = f", as far as there was time to check: {cuts}" if cuts else ""
    log("", f"The input is valid{extent}.")
    return Result({"status": "checked", "warnings": []})


def _title(ranks: Ranks) -> str:
    places, chosen = ranks.places, ranks.threads.user_settings
    threads = ", ".join(f"{name}={value}" for name, value in chosen.items())
    each = text.count(core_share(places, 0, range(len(places))), "thread")
    nodes = text.count(len({place.node for place in places}), "node")
    return (
        f"dmet_mpi {__version__}: {text.count(len(places), 'rank')} on {nodes}, "
        f"{f'threads as set ({threads})' if chosen else f'{each} a rank'}"
    )

"""From an input to its result, on all ranks: what the command line and the library share."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePath

from dmet_mpi import scratch
from dmet_mpi.checkpoint.names import LOG
from dmet_mpi.checkpoint.stored_settings import StoredSettings
from dmet_mpi.driver.planning import layout_line, make_plan, plan_for_ranks
from dmet_mpi.driver.run import Run
from dmet_mpi.driver.workplace import Workplace
from dmet_mpi.errors import DmetError, InputError, Stopped, unexpected
from dmet_mpi.input.calculation import Calculation, Input
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.settings.stored import Stored, nothing_stored
from dmet_mpi.method.base import Ranks
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.method.result import Result
from dmet_mpi.parallel.executor import Executor, task
from dmet_mpi.parallel.machine import core_share
from dmet_mpi.parallel.signals import NOTHING_TO_SAVE
from dmet_mpi.parallel.threads import Threads, thread_warnings
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.report import text
from dmet_mpi.report.log import Log
from dmet_mpi.report.results import read_results
from dmet_mpi.version import __version__
from dmet_mpi.workflows.base import HERE, Workflow, calculations
from dmet_mpi.workflows.choice import of_one_geometry, work_of
from dmet_mpi.workflows.own import OwnWorkflow
from dmet_mpi.workflows.run_many import run_one
from dmet_mpi.workflows.scan import Scan
from dmet_mpi.workflows.site import Site
from dmet_mpi.workflows.target import Target, with_target

SAME_ENERGY = 1e-10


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
    node_cores: int | None = None  # likewise, in place of this node's
    node_memory: float | None = None  # bytes
    verbose: bool = False
    forces: bool = False
    workflow: Callable[[Calculation], Workflow] | None = None  # in place of the input's own
    deadline: Deadline = field(default_factory=Deadline)  # which `read` keeps too

    @property
    def has_layout(self) -> bool:
        """Whether a check is to plan for other ranks or nodes than its own."""
        return bool(self.ranks or self.node_cores or self.node_memory)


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
    if request.has_layout and not request.check:
        raise InputError(
            "--ranks, --node-cores and --node-memory go with --check; a run takes its ranks from "
            "mpirun or srun"
        )
    if request.restart and not request.output:
        raise InputError("restart needs the output folder that holds the checkpoint")
    log, places = Log(request.verbose), executor.call_all(task(Worker.place))
    ranks, executor.report = Ranks(executor, threads, places, log), log.progress
    with executor.stop.patience(NOTHING_TO_SAVE):
        source, work, runs = _planned(request, ranks)
    executor.failure_is_final = not _scan_in(work)
    known = {place: run.setup.calculation for place, run in runs.items()}
    flags = request.restart, request.overwrite, request.forces
    workplace = (
        Workplace(request.output, source.settings, known, *flags) if request.output else None
    )
    if request.check:
        return _check(request, work, runs, workplace, log)
    with ExitStack() as stack:
        warnings = thread_warnings(places)
        site = Site(ranks, request.own, request.output, planned=runs)
        if source.settings.dmet.target and not workplace:  # its rounds go on from checkpoints
            scratch.use(source.settings.solver.scratch)
            site = Site(
                ranks, request.own, stack.enter_context(scratch.scratch_folder("dmet.target"))
            )
        if workplace:
            warnings += workplace.claim(stack)
            _require_usable(workplace, work, runs)
            workplace.prepare()
            log.path = workplace.folder / LOG
        log(_title(ranks), *text.warning_lines(warnings), "")
        kept = _finished_forces(request.output)
        try:
            found = run_one(
                work, replace(site, listener=lambda x: site.publish(kept(x))), {}
            ).result
            return found.with_keys(files=None) if site.top != request.output else kept(found)
        except Exception as error:
            known_error = error if isinstance(error, DmetError) else unexpected(error, "rank 0")
            with suppress(DmetError):  # the log may be what failed
                prefix = "" if isinstance(error, Stopped) else "error: "
                notes = "".join(getattr(known_error, "__notes__", ()))
                log.to_file(f"{prefix}{known_error}\n{notes}")
            raise


def _planned(
    request: Request, ranks: Ranks
) -> tuple[Input, Calculation | Workflow, dict[PurePath, Run]]:
    """The input, what it asks for, and the run of each calculation that is known beforehand."""
    executor, folder, deadline = ranks.executor, request.output, request.deadline
    stored = StoredSettings(folder) if folder and request.restart else nothing_stored
    source = request.read(lambda name: executor.call_all(task(Worker.load_module, name)), stored)
    if request.forces:
        from dmet_mpi.workflows.forces import Forces, require_forces  # a lattice needs no PySCF

        require_forces(source)
    terms, first = request.own.terms, source.calculations[0]
    if not request.workflow:
        work = with_target(work_of(source, terms, folder, request.restart, deadline))
    elif request.forces or source.scan_key or source.settings.dmet.target:
        raise InputError("workflow: does not go with [scan], forces or dmet.target")
    else:
        complete = partial(of_one_geometry, terms=terms, earlier=None, deadline=deadline)
        work = OwnWorkflow(request.workflow(first), first.settings, complete)
    runs = dict[PurePath, Run]()
    node = ranks.places[0].with_size(request.node_cores, request.node_memory)
    # A check may have no time for all, so the calculation in the job's own folder goes first.
    known = sorted(calculations(work), key=lambda each: each[0] != HERE)
    for place, calculation in deadline.within(known, "the memory of {} calculations"):
        executor.progress("checking the input")
        plan = (
            plan_for_ranks(calculation, request.own, node, request.ranks or node.core_limit)
            if request.has_layout
            else make_plan(calculation, request.own, ranks.places)
        )
        runs[place] = Run(plan, folder and folder / place)
    return source, Forces(work, runs[HERE].plan) if request.forces else work, runs


def _require_usable(
    workplace: Workplace, work: Calculation | Workflow, runs: dict[PurePath, Run]
) -> None:
    workplace.require_usable()
    if workplace.restart:
        for run in runs.values():
            run.find_checkpoint()
        if scan := _scan_in(work):
            scan.resume()


def _scan_in(work: Calculation | Workflow) -> Scan | None:
    work = work.work if isinstance(work, Target) else work
    return work if isinstance(work, Scan) else None


def _finished_forces(folder: Path | None) -> Callable[[Result], Result]:
    """What adds the forces of the folder's last job to a result that has their energy."""
    old = {}
    with suppress(InputError):
        old = read_results(folder) if folder else {}

    def kept(result: Result) -> Result:
        if old.get("forces") is None or result.record.get("forces") is not None:
            return result
        from dmet_mpi.workflows.forces import JUMP

        warnings = result.warnings + [JUMP] * (JUMP in old["warnings"])
        with_forces = result.with_keys(forces=old["forces"], warnings=warnings)
        if result.status in ("running", "stopped", "failed"):  # it has no final energy
            return with_forces.with_keys(energy=old["energy"])
        is_same = result.converged and abs(result.energy - old["energy"]) < SAME_ENERGY
        return with_forces if is_same else result

    return kept


def _check(
    request: Request,
    work: Calculation | Workflow,
    runs: dict[PurePath, Run],
    workplace: Workplace | None,
    log: Log,
) -> Result:
    """Changes no file, so it also works beside a running job."""
    plan = (runs.get(HERE) or max(runs.values(), key=lambda run: run.plan.needs.memory)).plan
    log(*_check_lines(work), *["The most demanding:"] * (HERE not in runs))
    log(*plan.check_lines(), *[layout_line(plan)] * request.has_layout)
    if workplace and request.restart:
        _require_usable(workplace, work, runs)
        log(*(line for run in runs.values() for line in run.restart_lines()))
        if not any(run.reader for run in runs.values()):
            log(
                text.entry(
                    "Restart", f"{workplace.folder} has no checkpoint, so the run starts anew"
                )
            )
    cuts = ", and ".join(dict.fromkeys(request.deadline.cuts))
    extent = f", as far as there was time to check: {cuts}" if cuts else ""
    log("", f"The input is valid{extent}.")
    return Result({"status": "checked", "warnings": []})


def _check_lines(work: Calculation | Workflow) -> list[str]:
    if isinstance(work, Calculation):
        return []
    return work.check_lines() + (_check_lines(work.work) if isinstance(work, Target) else [])


def _title(ranks: Ranks) -> str:
    places, chosen = ranks.places, ranks.threads.user_settings
    threads = ", ".join(f"{name}={value}" for name, value in chosen.items())
    each = text.count(core_share(places, 0, range(len(places))), "thread")
    nodes = text.count(len({place.node for place in places}), "node")
    return (
        f"dmet_mpi {__version__}: {text.count(len(places), 'rank')} on {nodes}, "
        f"{f'threads as set ({threads})' if chosen else f'{each} a rank'}"
    )

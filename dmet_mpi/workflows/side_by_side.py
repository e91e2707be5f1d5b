"""Running parts on groups of ranks, each of which is the whole world to its parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath

from dmet_mpi.checkpoint.saving import seen_by_all
from dmet_mpi.errors import DmetError, Stopped, StorageError
from dmet_mpi.method.base import Ranks
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.parallel.executor import Executor, portable, task
from dmet_mpi.parallel.group import Cancelled
from dmet_mpi.parallel.machine import Place, portion
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.report.log import KeptLog
from dmet_mpi.workflows.base import Outcome, Part, Workflow, calculations
from dmet_mpi.workflows.groups import cost, group_count, layout
from dmet_mpi.workflows.site import Site

Runner = Callable[[Part, Site], Outcome]


@dataclass(frozen=True)
class Reply:
    """What a group of ranks sends back of a part."""

    found: Outcome | DmetError
    lines: list[str]


def usable_groups(parts: Sequence[Part], site: Site) -> int:
    """One where the caller's own parts, which may not be picklable, are in use, or where not all
    ranks see the folder."""
    executor = site.ranks.executor
    if min(executor.size, len(parts)) == 1 or site.own != OwnParts():
        return 1
    if any(isinstance(part.work, Workflow) and part.work.needs_root for part in parts):
        return 1
    count = group_count(parts, site.ranks.places)
    return (
        count
        if count == 1 or not site.folder or seen_by_all(site.folder.resolve(), executor)
        else 1
    )


def side_by_side(wave: Sequence[Part], count: int, site: Site, run: Runner) -> dict[int, Reply]:
    """The root makes the folders, as several nodes cannot append to one list. It also leads the
    part that shares the workflow's folder, whose log and results so appear as they come."""
    executor, sites = site.ranks.executor, [site.of(part) for part in wave]
    for part, own in zip(wave, sites, strict=True):
        for place, _ in calculations(part.work, own.place):
            site.planned.pop(place, None)  # a group plans for its own ranks
    shared = next((k for k, part in enumerate(wave) if not part.name), None)
    tasks, top = {}, site.top and site.top.resolve()
    for label, (ranks, mine) in enumerate(
        layout(list(map(cost, wave)), count, executor.size, shared)
    ):
        jobs = {
            k: (replace(wave[k], rungs=sites[k].rungs), sites[k].place, sites[k].may_start_anew)
            for k in mine
        }
        places = portion(site.ranks.places, ranks)
        for rank in ranks:
            live = sites[shared] if shared is not None and rank == 0 else None
            tasks[rank] = task(
                _lead, label, run, jobs if rank == ranks[0] else {}, top, places, live
            )
    return {k: reply for each in executor.call(tasks).values() for k, reply in each.items()}


def _lead(
    worker: Worker,
    label: int,
    run: Runner,
    jobs: dict[int, tuple[Part, PurePath, bool]],
    top: Path | None,
    places: list[Place],
    live: Site | None,
) -> dict[int, Reply]:
    """Run some parts with this group as the whole world. Only its first rank is given them."""
    comm = worker.executor.split(label)
    executor = Executor[Worker](comm, worker.executor.stop)

    def report(text: str) -> None:
        try:
            worker.executor.progress(text)
        except Cancelled:
            raise Stopped("stopped by another group of ranks") from None

    def reply(part: Part, place: PurePath, may_start_anew: bool) -> Reply:
        kept, own = KeptLog(), None if part.name else live
        ranks = Ranks(executor, worker.threads, places, own.ranks.log if own else kept)
        site = Site(
            ranks,
            OwnParts(),
            top,
            place,
            own.listener if own else None,
            may_start_anew,
            part.rungs or {},
        )
        try:
            outcome = run(part, site)
        except (Stopped, StorageError):
            raise
        except Exception as error:
            return Reply(portable(error, worker.executor.rank), kept.lines)
        return Reply(outcome if part.hands_on else Outcome(outcome.result), kept.lines)

    executor.report, inner = report, Worker(executor, worker.threads)
    try:
        found = executor.run(
            inner, lambda: {k: reply(*job) for k, job in jobs.items()}, inner.close
        )
    finally:
        comm.Free()
    return found if jobs else {}

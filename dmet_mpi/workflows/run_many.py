"""The one way to run several calculations: in turn on all ranks, or side by side on groups."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from dmet_mpi.errors import DmetError, InputError, Stopped, StorageError, unexpected
from dmet_mpi.input.calculation import Calculation, Rungs
from dmet_mpi.method.result import Result, empty, provenance
from dmet_mpi.report.log import KeptLog
from dmet_mpi.report.text import entry
from dmet_mpi.workflows.base import HERE, Outcome, Part, Starts, Workflow
from dmet_mpi.workflows.side_by_side import Reply, side_by_side, usable_groups
from dmet_mpi.workflows.site import Site

WAVES = 4  # of parts side by side; the results are written after each, but the groups wait for it
# The results may hold all parts, so they are written anew only when those have grown by this
# factor, or after this many seconds.
GROWTH, STALE = 1.1, 10.0


def run_one(work: Calculation | Workflow, site: Site, starts: Starts) -> Outcome:
    """Run a calculation or a workflow to its end, and publish its status on the way."""
    if isinstance(work, Calculation):
        run = site.run_of(work)
        result = run.run(site.ranks, site.publish, starts.get(HERE), site.rungs)
        return Outcome(result, {HERE: run.as_neighbour()} if result.converged else {})
    done, log, written, when = dict[str, Outcome](), site.ranks.log, 0, time.monotonic()

    latest = dict[str, Outcome]()  # what the part that shares the folder has said so far
    rungs = dict[str, Rungs | None]()  # that each part was done with

    def is_due(part: Part) -> bool:
        return part.name not in done or rungs[part.name] != part.rungs

    def publish(result: Result) -> Result:
        result = result.with_keys(**provenance(work.settings, site.ranks.executor.size))
        site.publish(result)
        return result

    def hear(result: Result) -> None:
        latest[""] = Outcome(result)
        site.publish(result)

    log(*work.check_lines())
    try:
        publish(work.unfinished(done, "running"))
        work.prepare(site)
        while parts := list(filter(is_due, work.expand(done))):
            for part, outcome in run_many(parts, work, replace(site, listener=hear), starts):
                done[part.name], rungs[part.name] = outcome, part.rungs
                log(*work.progress_lines(done))
                if len(done) >= GROWTH * written or time.monotonic() > when + STALE:
                    publish(work.unfinished(done, "running"))
                    written, when = len(done), time.monotonic()
        result = work.analysed(work.combine(done), done, site.ranks)
    except (Exception, KeyboardInterrupt) as error:
        with suppress(DmetError):  # the first failure is the one to report
            is_stop = isinstance(error, Stopped | KeyboardInterrupt)
            publish(work.unfinished(latest | done, "stopped" if is_stop else "failed"))
        raise
    log(*work.summary_lines(result := publish(result)))
    kept = {name / place: x for name, each in done.items() for place, x in each.starts.items()}
    return Outcome(result, kept)


def run_many(
    parts: Sequence[Part], workflow: Workflow, site: Site, starts: Starts
) -> Iterator[tuple[Part, Outcome]]:
    """The outcome of each part, in their order."""
    is_linked = [workflow.is_chain and part.starts is None for part in parts]
    parts = [part if part.starts is not None else _started(part, starts) for part in parts]
    count, last = 1 if workflow.is_chain else usable_groups(parts, site), dict(starts)
    if count > 1:
        site.ranks.log(entry("Side by side", f"{count} at a time"))
    per_wave = count * -(-len(parts) // (count * WAVES)) if count > 1 else 1
    for first in range(0, len(parts), per_wave):
        wave = parts[first : first + per_wave]
        replies = side_by_side(wave, count, site, _run_part) if len(wave) > 1 else {}
        for position, part in enumerate(wave):
            part = replace(part, starts=last) if is_linked[first + position] else part
            outcome = _outcome(part, replies.get(position), site, workflow.survives_failure)
            if workflow.is_chain and outcome.result.converged:
                last = {at: replace(x, label=part.label) for at, x in outcome.starts.items()}
            yield part, outcome if part.hands_on else Outcome(outcome.result)


def _run_part(part: Part, site: Site) -> Outcome:
    return run_one(part.work, site, part.starts or {})


def _started(part: Part, starts: Starts) -> Part:
    """With those of the workflow's `starts` that lie within the part's folder."""
    within = {
        at.relative_to(part.name): x for at, x in starts.items() if at.is_relative_to(part.name)
    }
    return replace(part, starts=within)


def _outcome(part: Part, reply: Reply | None, site: Site, survives_failure: bool) -> Outcome:
    """From a group's reply. Without one, or if the part has outgrown its group's memory, all ranks
    run it now."""
    log, own = site.ranks.log, site.of(part)
    is_logged = part.heading != ""
    if is_logged and not (reply and not part.name):  # that one has spoken as it went
        log(*(["", part.heading or f"The calculation in {own.place}/"] if part.name else [""]))
    try:
        if reply is None or isinstance(reply.found, InputError):
            own = own if is_logged else replace(own, ranks=replace(own.ranks, log=KeptLog()))
            reply = Reply(_run_part(part, own), [])
        log(*reply.lines * is_logged)
        if isinstance(reply.found, DmetError):
            raise reply.found
        if part.must_converge and not reply.found.result.converged:
            raise DmetError("it did not converge")
        return reply.found
    except Exception as raised:
        if isinstance(raised, Stopped | StorageError) or site.ranks.executor.stuck:
            raise
        if not survives_failure:
            if part.name and isinstance(raised, DmetError):
                raised.args = (f"in {part.name}/: {raised}",)
            raise
        error = raised if isinstance(raised, DmetError) else unexpected(raised, "the point")
        log(f"error: {error}")
        log.to_file("".join(getattr(error, "__notes__", ())))
        return Outcome(empty("failed").with_keys(error=str(error)))

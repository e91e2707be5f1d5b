"""A scan: one run for each point, each in its own folder and starting from its neighbour."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dmet_mpi.checkpoint.names import CHECKPOINT, PREVIOUS, RESULTS, point_folder
from dmet_mpi.driver.neighbour import Neighbour
from dmet_mpi.driver.run import Ranks, Run
from dmet_mpi.errors import InputError, Stopped
from dmet_mpi.input.calculation import Input, ScanValue
from dmet_mpi.method.result import Result, provenance
from dmet_mpi.report import text
from dmet_mpi.report.results import along_parameter, read_results, write_results, write_table
from dmet_mpi.workflows.infinite import limits
from dmet_mpi.workflows.side_by_side import groups_for, outcomes

# The table holds all points, so a long scan of quick ones rewrites it only when it has grown by
# this factor, or after this many seconds.
GROWTH, STALE = 1.1, 10.0


class Scan:
    def __init__(self, source: Input, ranks: Ranks, folder: Path | None) -> None:
        self.source, self.ranks, self.folder = source, ranks, folder
        self.key = str(source.scan_key)
        self.points: list[Result] = []
        self.neighbour: Neighbour | None = None  # the last point that converged
        self.earlier: list[dict[str, Any]] = []  # the records of the run that this one continues

    def run(self, runs: list[Run]) -> Result:
        """A finished point is only read back from its checkpoint, so a restart costs no solve."""
        log, written, when = self.ranks.log, 0, time.monotonic()
        self.resume()
        self._publish("running")
        points = self._points(runs)
        for number in range(1, len(self.source.scan_values) + 1):
            try:
                point = next(points)
            except (Stopped, KeyboardInterrupt):
                self._add_finished()
                self._publish("stopped")
                raise
            self._add(point)
            if (
                number >= min(len(self.source.scan_values), GROWTH * written)
                or time.monotonic() > when + STALE
            ):
                result, written, when = self._publish(self._status()), number, time.monotonic()
        shown = along_parameter(result.record)
        log(
            *text.scan_lines(shown["scan_key"], shown["points"]),
            *text.limit_lines(result.record),
            *text.warning_lines(result.warnings),
        )
        return result

    def _add(self, point: Result) -> None:
        index, named = len(self.points), self.source.scan_parameters.items()
        extra = {
            "value": self.source.scan_values[index],
            "occupation_changed": self._occupation_changed(point),
            "parameters": {name: values[index] for name, values in named},
        }
        self.points.append(replace(point, record=extra | point.record))

    def _add_finished(self) -> None:
        """At a stop, the next points that groups of ranks have finished but not yet handed in."""
        with suppress(InputError):
            while self.folder and len(self.points) < len(self.source.scan_values):
                point = Result(read_results(point_folder(self.folder, len(self.points))))
                if point.status not in ("converged", "not converged"):
                    return
                self._add(point)

    def _points(self, runs: list[Run]) -> Iterator[Result]:
        """In order. `runs` is emptied, so that a finished point's integrals are let go."""
        ranks, values, scan = self.ranks, self.source.scan_values, self.source.settings.scan
        heads = (f"Point {k} of {len(values)}: {self._label(v)}" for k, v in enumerate(values, 1))
        groups = [] if scan and scan.continuation else groups_for(runs, ranks, self.folder)
        if len(groups) > 1:
            ranks.log(text.entry("Scan", f"{len(groups)} points at a time"))
            for found in outcomes(runs, groups, ranks):
                ranks.log("", next(heads), *(() if isinstance(found, Run) else found[1]))
                yield found.as_point() if isinstance(found, Run) else found[0]
        for head, value in zip(heads, values, strict=False):
            ranks.log("", head)
            yield self._point(runs.pop(0), self._label(value))

    def _label(self, value: ScanValue) -> str:
        return f"{self.key} = {text.value_label(value)}"

    def resume(self) -> None:
        """Require that every point that was begun keeps its place in the list.

        The points' own checks cannot see to that: they accept a changed tolerance or limit, which
        may be the very key that is scanned.
        """
        if not self.folder or not (self.folder / RESULTS).exists():
            return
        try:
            saved = read_results(self.folder)
        except InputError:
            return  # the table is rebuilt from the checkpoints
        key, values = saved.get("scan_key"), self.source.scan_values
        for index, value in enumerate(saved.get("scan_values", ())):
            place = point_folder(self.folder, index)
            begun = any((place / name).exists() for name in (CHECKPOINT, PREVIOUS))
            if begun and (key, (value,)) != (self.key, values[index : index + 1]):
                raise InputError(
                    f"scan: {place} holds {key} = {text.value_label(value)}, which "
                    "is not this input's point at that place. --restart takes new points only at "
                    "the end of the list; or use --overwrite or another --output"
                )
        for point, value in zip(saved.get("points", ()), values, strict=False):
            if (key, point["value"]) != (self.key, value):
                break
            self.earlier.append(point)

    def _point(self, run: Run, label: str) -> Result:
        scan = self.source.settings.scan
        # The normal state is always a solution, so pairs that had died out would never return.
        is_apart = run.plan.spins.is_paired or self.key == "system.twist"
        result = run.as_point(
            self.neighbour if scan and scan.continuation and not is_apart else None
        )
        if result.converged:
            self.neighbour = run.as_neighbour(label)
        return result

    def _occupation_changed(self, point: Result) -> bool:
        """Against the last point that has a pattern."""
        now, before = _pattern(point), next(filter(None, map(_pattern, self.points[::-1])), None)
        return bool(now and before and now != before)

    def _status(self) -> str:
        if len(self.points) < len(self.source.calculations):
            return "running"
        statuses = {point.status for point in self.points}
        return next(s for s in ("failed", "not converged", "converged") if s in statuses)

    def _publish(self, status: str) -> Result:
        # A restart that ends early must not cost the table the rows that it has not yet reached.
        points = [point.record for point in self.points] + self.earlier[len(self.points) :]
        infinite, notes = limits(self.key, points if status not in ("running", "stopped") else [])
        warnings = [f"{self._label(p['value'])}: {w}" for p in points for w in _warnings(p)]
        record: dict[str, Any] = {
            "converged": status == "converged",
            "status": status,
            "scan_key": self.key,
            "scan_values": list(self.source.scan_values),
            "warnings": warnings + notes,
            **infinite,
            "points": points,
            **provenance(self.source.settings, self.ranks.executor.size),
        }
        if self.folder:
            write_results(self.folder, record)
            write_table(self.folder, self.key, points)
        return Result(record, points=tuple(self.points))


def _pattern(point: Result) -> list[list[int]] | None:
    """The holes of both spins, whichever is which, and whether or not they are restricted.

    Without a match the potential is not settled, and nor is the order of its orbitals.
    """
    if not point.converged or point.verdict == "unmatched":
        return None
    return sorted([point.holes[0], point.holes[-1]])


def _warnings(point: dict[str, Any]) -> list[str]:
    if point["status"] == "failed":
        return [f"failed: {point['error']}"]
    step = "the occupation pattern differs from the previous point's, so the curve may have a step"
    return [*point["warnings"], *([step] if point["occupation_changed"] else [])]

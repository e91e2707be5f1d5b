"""A scan: one part for each point, which starts from the point before it."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.checkpoint.names import RESULTS, point_folder
from dmet_mpi.checkpoint.ownership import written
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation, Input, ScanValue
from dmet_mpi.method.result import Result
from dmet_mpi.properties import ensemble
from dmet_mpi.report import text
from dmet_mpi.report.lattice_text import branch_lines
from dmet_mpi.report.results import along_parameter, read_results
from dmet_mpi.report.structure_text import ensemble_lines
from dmet_mpi.workflows.base import Done, Part, Workflow
from dmet_mpi.workflows.branches import Branches
from dmet_mpi.workflows.infinite import limits

MOST_KEPT = 500  # points whose solutions the root keeps, so that it can go back to any


class Scan(Workflow):
    survives_failure = True

    def __init__(
        self, source: Input, points: Sequence[Calculation | Workflow], folder: Path | None
    ) -> None:
        """A finished point is only read back from its checkpoint, so a restart costs no solve."""
        self.source, self.settings, self.folder = source, source.settings, folder
        self.key, values = str(source.scan_key), source.scan_values
        # The normal state is always a solution, so pairs that had died out would never return.
        is_apart = self.settings.mean_field.pairing or self.key == "system.twist"
        # A conformer that took its clusters from another would depend on the frames' order.
        self.is_ensemble = _is_ensemble(source)
        is_apart = is_apart or self.is_ensemble
        self.is_chain = bool(
            self.settings.scan and self.settings.scan.continuation and not is_apart
        )
        has_branches = (
            self.settings.system.kind in ("hubbard", "lattice")
            and self.settings.fit.method != "none"
            and self.key.startswith("system.")
            and self.key not in ("system.shape", "system.twist")
            and all(isinstance(each, Calculation) for each in points)
            and bool(self.settings.scan and self.settings.scan.continuation)
            and len(points) <= MOST_KEPT
        )
        self.parts = [
            Part(
                point_folder(Path(), index).name,
                work,
                label := self._label(values[index]),
                f"Point {index + 1} of {len(values)}: {label}",
                hands_on=has_branches,
            )
            for index, work in enumerate(points)
        ]
        self.branches = Branches(self.parts if has_branches else [])
        self.earlier: list[dict[str, Any]] = []  # the records of the run that this one continues

    def expand(self, done: Done) -> Sequence[Part]:
        return self.parts + self.branches.parts(done)

    def combine(self, done: Done) -> Result:
        points = self._points(done)
        statuses = {each.status for each in points}
        worst = next(each for each in ("failed", "not converged", "converged") if each in statuses)
        branches = self.branches.records(done, self.source.scan_values)
        return self._result(points, worst, is_whole=True).with_keys(branches=branches)

    def _points(self, done: Done) -> list[Result]:
        return [done[part.name].result for part in self.parts if part.name in done]

    def unfinished(self, done: Done, status: str) -> Result:
        points = self._points(done)
        with suppress(InputError):  # groups of ranks may have finished more than they handed in
            while self.folder and status == "stopped" and len(points) < len(self.parts):
                point = Result(read_results(point_folder(self.folder, len(points))))
                if point.status not in ("converged", "not converged"):
                    break
                points.append(point)
        return self._result(points, status, is_whole=False)

    def check_lines(self) -> list[str]:
        what = "frames, each by itself" if self.is_ensemble else f"points in {self.key}"
        return [text.entry("Scan", f"{len(self.source.scan_values)} {what}")]

    def summary_lines(self, result: Result) -> list[str]:
        shown = along_parameter(result.record)
        lines = text.scan_lines(shown["scan_key"], shown["points"])
        lines += branch_lines(self.key, result.branches)
        lines += ensemble_lines(result.ensemble) if result.ensemble else []
        return lines + text.limit_lines(result.record) + text.warning_lines(result.warnings)

    def _label(self, value: ScanValue) -> str:
        return f"{self.key} = {text.value_label(value)}"

    def _result(self, results: Sequence[Result], status: str, is_whole: bool) -> Result:
        points, before = list[Result](), None
        for index, point in enumerate(results):
            now = _pattern(point)
            parameters = {name: x[index] for name, x in self.source.scan_parameters.items()}
            changed = bool(now and before and now != before)  # since the last that has a pattern
            value, before = self.source.scan_values[index], now or before
            points.append(
                point.with_keys(value=value, occupation_changed=changed, parameters=parameters)
            )
        # A restart that ends early must not cost the table the rows that it has not yet reached.
        records = [point.record for point in points] + self.earlier[len(points) :]
        infinite, notes = limits(self.key, records if is_whole else [])
        warnings = [f"{self._label(p['value'])}: {w}" for p in records for w in _warnings(p)]
        ranked = ensemble.ranking(records) if self.is_ensemble and is_whole else None
        notes += ensemble.duplicate_warnings(records) if ranked else []
        record = {
            "converged": status == "converged",
            "status": status,
            "scan_key": self.key,
            "scan_values": list(self.source.scan_values),
            "warnings": warnings + notes,
            **infinite,
            "ensemble": ranked,
            "branches": [],
            "points": records,
        }
        return Result(record, points=tuple(points))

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
            begun = set(written(place)) - {RESULTS}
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


def _is_ensemble(source: Input) -> bool:
    """Unless the input says, frames are one if they are optimised, or are no curve."""
    scan, molecules = source.settings.scan, [each.data for each in source.calculations]
    if not (scan and scan.geometries and source.settings.system.kind == "molecule"):
        return False
    if scan.ensemble is not None or source.settings.geometry:
        return scan.ensemble is not False
    if not source.settings.theory or len({tuple(sorted(x.symbols)) for x in molecules}) > 1:
        return False
    is_reordered = len({each.symbols for each in molecules}) > 1
    return is_reordered or ensemble.are_conformers(np.array([x.coordinates for x in molecules]))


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

"""A scan: one job for each point, each in its own folder and starting from its neighbour."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.errors import DmetError, InputError, Stopped, StorageError, unexpected
from dmet_mpi.job import Job, Resources
from dmet_mpi.plan import Plan
from dmet_mpi.report import text
from dmet_mpi.result import Result, provenance
from dmet_mpi.settings.calculation import Calculation, Input
from dmet_mpi.state import State
from dmet_mpi.storage.folder import CHECKPOINT, PREVIOUS, RESULTS, point_folder, writing
from dmet_mpi.storage.results import read_results, write_results, write_table

CORRESPONDING = 0.25  # mean-field densities closer than this describe the same orbitals
UNKNOWN_AFTER_FAILURE = (
    "energy",
    "energy_per_site",
    "mean_field_energy",
    "verdict",
    "mismatch",
    "gap",
    "observables",
)


@dataclass(frozen=True)
class Neighbour:
    """The last point that converged."""

    label: str
    fragments: list[list[int]]
    nelec: tuple[int, int]
    state: State

    def corresponds(self, plan: Plan, fresh: State) -> bool:
        """Whether this point's fitted density is a valid start in the orbitals of `plan`."""
        old, new = self.state.mean_field, fresh.mean_field
        return bool(
            self.state.branches
            and self.nelec == plan.system.nelec
            and self.fragments == [each.tolist() for each in plan.calculation.fragments]
            and old.density.shape == new.density.shape
            and old.translations.same_as(new.translations)
            and np.abs(old.density - new.density).max() < CORRESPONDING
        )


class Scan:
    def __init__(self, source: Input, resources: Resources, folder: Path | None) -> None:
        self.source, self.resources, self.folder = source, resources, folder
        self.key = str(source.scan_key)
        self.points: list[Result] = []
        self.neighbour: Neighbour | None = None
        self.earlier: list[dict[str, Any]] = []  # the records of the run that this one continues

    def run(self, plan_of: Callable[[Calculation], Plan]) -> Result:
        """A finished point is only read back from its checkpoint, so a restart costs no solve."""
        source, log = self.source, self.resources.log
        self._resume()
        self._publish("running")
        for value, calculation in zip(source.scan_values, source.calculations, strict=True):
            number = f"{len(self.points) + 1} of {len(source.calculations)}"
            log("", f"Point {number}: {self._label(value)}")
            try:
                point = self._point(plan_of(calculation), self._label(value))
            except (Stopped, KeyboardInterrupt):
                self._publish("stopped")
                raise
            extra = {"value": value, "occupation_changed": self._occupation_changed(point)}
            self.points.append(replace(point, record=extra | point.record))
            result = self._publish(self._status())
        log(
            *text.scan_lines(self.key, result.record["points"]),
            *text.warning_lines(result.warnings),
        )
        return result

    def _label(self, value: float) -> str:
        return f"{self.key} = {value:.12g}"

    def _resume(self) -> None:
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
                    f"scan: {place} holds {key} = {value:.12g}, which "
                    "is not this input's point at that place. --restart takes new points only at "
                    "the end of the list; or use --overwrite or another --output"
                )
        for point, value in zip(saved.get("points", ()), values, strict=False):
            if (key, point["value"]) != (self.key, value):
                break
            self.earlier.append(point)

    def _point(self, plan: Plan, label: str) -> Result:
        folder, log = (
            self.folder and point_folder(self.folder, len(self.points)),
            self.resources.log,
        )
        if folder:
            with writing(folder):
                folder.mkdir(exist_ok=True)
        try:
            result, state = Job(plan, self.resources, folder).run(partial(self._begin, plan))
        except (Stopped, StorageError):
            raise
        except Exception as raised:
            if self.resources.team.stuck:
                raise
            error = raised if isinstance(raised, DmetError) else unexpected(raised, "the point")
            log(f"error: {error}")
            log.to_file("".join(getattr(error, "__notes__", ())))
            return _failed(error)
        if result.converged:
            self.neighbour = Neighbour(label, result.fragments, plan.system.nelec, state)
        return result

    def _begin(self, plan: Plan, fresh: State) -> State:
        """`fresh`, with the neighbour's density and branch if the orbitals correspond."""
        scan, neighbour = self.source.settings.scan, self.neighbour
        if not (scan and scan.continuation and neighbour and neighbour.corresponds(plan, fresh)):
            self.resources.log(text.entry("Start", "from the mean field"))
            return fresh
        self.resources.log(text.entry("Start", f"from the solution at {neighbour.label}"))
        last = neighbour.state
        return replace(fresh, density=last.density, target=last.target, branches=last.branches)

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
        record: dict[str, Any] = {
            "converged": status == "converged",
            "status": status,
            "scan_key": self.key,
            "scan_values": list(self.source.scan_values),
            "warnings": [f"{self._label(p['value'])}: {w}" for p in points for w in _warnings(p)],
            "points": points,
            **provenance(self.source.settings, self.resources.team.size),
        }
        if self.folder:
            write_results(self.folder, record)
            write_table(self.folder, self.key, points)
        return Result(record, points=tuple(self.points))


def _failed(error: DmetError) -> Result:
    record: dict[str, Any] = {"converged": False, "status": "failed", "error": str(error)}
    record |= dict.fromkeys(UNKNOWN_AFTER_FAILURE)
    return Result(record | {"n_iterations": 0, "iterations": [], "holes": [], "warnings": []})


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

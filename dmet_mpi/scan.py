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
from dmet_mpi.storage.folder import point_folder, writing
from dmet_mpi.storage.results import write_results, write_table

CORRESPONDING = 0.25  # mean-field densities closer than this describe the same orbitals


@dataclass(frozen=True)
class Neighbour:
    """The last point that converged."""

    calculation: Calculation
    nelec: tuple[int, int]
    state: State

    def start(self, plan: Plan, fresh: State) -> State:
        """`fresh`, with this point's density and branch if the orbitals correspond."""
        old, new = self.state.mean_field, fresh.mean_field
        fragments = [
            [f.tolist() for f in c.fragments] for c in (self.calculation, plan.calculation)
        ]
        if (
            self.state.branches
            and self.nelec == plan.system.nelec
            and fragments[0] == fragments[1]
            and old.density.shape == new.density.shape
            and old.translations.same_as(new.translations)
            and np.abs(old.density - new.density).max() < CORRESPONDING
        ):
            state = self.state
            return replace(
                fresh, density=state.density, target=state.target, branches=state.branches
            )
        return fresh


class Scan:
    def __init__(self, source: Input, resources: Resources, folder: Path | None) -> None:
        self.source, self.resources, self.folder = source, resources, folder
        self.key = str(source.scan_key)
        self.points: list[Result] = []
        self.neighbour: Neighbour | None = None

    def run(self, plan_of: Callable[[Calculation], Plan]) -> Result:
        """A finished point is only read back from its checkpoint, so a restart costs no solve."""
        source, log = self.source, self.resources.log
        for value, calculation in zip(source.scan_values, source.calculations, strict=True):
            log(
                "",
                f"Point {len(self.points) + 1} of {len(source.calculations)}: {self.key} = {value:g}",
            )
            try:
                point = self._point(plan_of(calculation))
            except (Stopped, KeyboardInterrupt):
                self._publish("stopped")
                raise
            extra = {"value": value, "occupation_changed": self._occupation_changed(point)}
            self.points.append(replace(point, record=extra | point.record))
            result = self._publish()
        log(
            *text.scan_lines(self.key, result.record["points"]),
            *text.warning_lines(result.warnings),
        )
        return result

    def _point(self, plan: Plan) -> Result:
        folder = self.folder and point_folder(self.folder, len(self.points))
        if folder:
            with writing(folder):
                folder.mkdir(exist_ok=True)
        scan, neighbour = self.source.settings.scan, self.neighbour
        begin = partial(neighbour.start, plan) if neighbour and scan and scan.continuation else None
        try:
            result, state = Job(plan, self.resources, folder).run(begin)
        except (Stopped, StorageError, InputError):
            raise
        except Exception as raised:
            if self.resources.team.stuck:
                raise
            error = raised if isinstance(raised, DmetError) else unexpected(raised, "the point")
            self.resources.log(f"error: {error}")
            self.resources.log.to_file("".join(getattr(error, "__notes__", ())))
            record = {"converged": False, "status": "failed", "error": str(error), "energy": None}
            return Result(record | {"energy_per_site": None, "iterations": [], "warnings": []})
        if result.converged:
            self.neighbour = Neighbour(plan.calculation, plan.system.nelec, state)
        return result

    def _occupation_changed(self, point: Result) -> bool:
        solved = [each for each in (*self.points, point) if each.status != "failed"]
        return point.status != "failed" and len(solved) > 1 and solved[-2].holes != point.holes

    def _publish(self, status: str | None = None) -> Result:
        statuses = {point.status for point in self.points}
        if status is None and len(self.points) < len(self.source.calculations):
            status = "running"
        status = status or next(
            s for s in ("failed", "not converged", "converged") if s in statuses
        )
        record: dict[str, Any] = {
            "converged": status == "converged",
            "status": status,
            "scan_key": self.key,
            "warnings": [
                f"{self.key} = {p.value:g}: {w}" for p in self.points for w in _warnings(p)
            ],
            "points": [point.record for point in self.points],
            **provenance(self.source.settings, self.resources.team.size),
        }
        if self.folder:
            write_results(self.folder, record)
            write_table(self.folder, self.key, record["points"])
        return Result(record, points=tuple(self.points))


def _warnings(point: Result) -> list[str]:
    if point.status == "failed":
        return [f"failed: {point.error}"]
    step = "the occupation pattern differs from the previous point's, so the curve may have a step"
    return [*point.warnings, *([step] if point.occupation_changed else [])]

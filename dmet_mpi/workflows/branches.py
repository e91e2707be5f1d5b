"""Where a lattice's scan jumps, each side's solution is followed into the other side."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.settings.stored import ORDER
from dmet_mpi.report.phases import are_alike, jumps, summary
from dmet_mpi.workflows.base import Done, Part

SIDES = {1: "forward", -1: "backward"}  # the subfolders of a point


class Branches:
    """A branch goes on from point to point, until it ends or joins the scan's own solution."""

    def __init__(self, points: Sequence[Part]) -> None:
        self._points, self._parts = points, dict[str, Part]()

    def parts(self, done: Done) -> list[Part]:
        """All that are known, once the scan's own points are done."""
        if any(point.name not in done for point in self._points):
            return []
        runs = [done[point.name].result.record for point in self._points]
        for pair in jumps(runs):
            for origin, step in zip(pair, SIDES, strict=True):
                self._follow(origin, step, done)
        return list(self._parts.values())

    def _follow(self, origin: int, step: int, done: Done) -> None:
        last, first = self._points[origin], self._points[origin].work
        assert isinstance(first, Calculation)
        order = first.settings.mean_field.model_dump(include={*ORDER})
        for point in self._points[origin::step][1:]:
            if (name := f"{point.name}/{SIDES[step]}") not in self._parts:
                assert isinstance(point.work, Calculation)
                try:
                    work = point.work.changed(mean_field=order | {"allow_unconverged": True})
                except InputError:  # that order does not go with this point's field or spin
                    return
                starts = {
                    place: replace(each, label=last.label, is_followed=True)
                    for place, each in done[last.name].starts.items()
                }
                heading = f"{point.label}, {SIDES[step]} from {last.label}"
                self._parts[name] = Part(
                    name, work, point.label, heading, starts, may_start_anew=True
                )
            if name not in done or not self._is_distinct(name, done):
                return
            last = self._parts[name]

    def _is_distinct(self, name: str, done: Done) -> bool:
        other, own = done[name].result, done[name.partition("/")[0]].result
        return other.converged and not (own.converged and are_alike(own.record, other.record))

    def records(self, done: Done, values: Sequence[Any]) -> list[dict[str, Any]]:
        """Those that differ from the scan's own, or have not converged."""
        return [
            {"point": index, "value": values[index], "direction": side}
            | summary(done[name].result.record)
            for side in SIDES.values()
            for index, point in enumerate(self._points)
            if (name := f"{point.name}/{side}") in done
            and (self._is_distinct(name, done) or not done[name].result.converged)
        ]

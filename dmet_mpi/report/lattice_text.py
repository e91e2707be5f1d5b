"""What the log says of several solutions of one lattice."""

from collections.abc import Mapping, Sequence
from typing import Any

from dmet_mpi.report.text import entry, value_label

Record = Mapping[str, Any]


def _table(noun: str, names: Sequence[str], solutions: Sequence[Record]) -> list[str]:
    width = max(map(len, [noun, *names]))
    lines = ["", f"{noun:<{width}}  energy/site  moment  pairing  order"]
    for name, each in zip(names, solutions, strict=True):
        numbers = " " * 28
        if each["order"]:
            numbers = (
                f"{each['energy_per_site']:>11.6f}  {each['moment']:>6.4f}  {each['pairing']:>7.4f}"
            )
        notes = [each["order"], each["status"] != "converged" and each["status"]]
        notes.append(each.get("refits") and "by another fit")
        lines.append(f"{name:<{width}}  {numbers}  {', '.join(filter(None, notes))}")
    return lines


def solution_lines(solutions: Sequence[Record]) -> list[str]:
    lines = _table("starts", [", ".join(each["starts"]) for each in solutions], solutions)
    return [*lines, "The results are those of the first."]


def series_lines(limit: Record | None) -> list[str]:
    if not limit:
        return []
    names = ["x".join(map(str, each["shape"])) for each in limit["points"]]
    found = entry("Infinite lattice", f"{limit['energy']:.5f} +- {limit['error']:.5f} a site")
    return [*_table("fragment", names, limit["points"]), found]


def branch_lines(key: str, branches: Sequence[Record]) -> list[str]:
    names = [value_label(each["value"], 6) for each in branches]
    title = "Other solutions, followed across the jumps:"
    return ["", title, *_table(key, names, branches)[1:]] if branches else []

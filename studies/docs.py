"""Markdown tables, and their way into docs/validation.md."""

import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from dmet_mpi.errors import DmetError
from dmet_mpi.report.canvas import Record
from studies.runner import ROOT

PAGE, FIGURES = ROOT / "docs" / "validation.md", ROOT / "docs" / "figures"


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def doubt(run: Record) -> str:
    """What must stand beside every number of a run that did not converge."""
    return "" if run["converged"] else f", {run['status']}"


def iterations(run: Record) -> str:
    return f"{run['n_iterations']}{doubt(run)}"


def error(run: Record, exact: float) -> str:
    """In millihartree."""
    return f"{1e3 * (run['energy'] - exact):+.2f}{doubt(run)}"


def pattern(iteration: Record) -> str:
    """The verdict of one iteration's fit, with the holes of a match."""
    if iteration["verdict"] != "non-aufbau":
        return str(iteration["verdict"]).replace("aufbau", "Aufbau")
    spins = dict.fromkeys(", ".join(map(str, fit["holes"])) or "none" for fit in iteration["fits"])
    return f"{' / '.join(spins)} empty"


def update(tables: Mapping[str, str], figures: Sequence[Path]) -> None:
    """Copy the figures, and put each table between its `<!-- table NAME -->` and `<!-- end -->`."""
    FIGURES.mkdir(exist_ok=True)
    for figure in figures:
        shutil.copyfile(figure, FIGURES / figure.name)
    page = PAGE.read_text(encoding="utf-8")
    for name, text in tables.items():
        place = re.search(rf"<!-- table {re.escape(name)} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if not place:
            raise DmetError(f"{PAGE} has no place for the table {name!r}")
        page = f"{page[: place.start(1)]}\n{text}\n\n{page[place.end(1) :]}"
    PAGE.write_text(page, encoding="utf-8")

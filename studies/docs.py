"""The cells of the tables, and their way into docs/validation.md."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from dmet_mpi.report.plots.canvas import Record
from studies.markdown import places, put_table
from studies.runner import ROOT

PAGE, FIGURES = ROOT / "docs" / "validation.md", ROOT / "docs" / "figures"


def caveat(run: Record) -> str:
    """What must stand beside every number of a run that did not converge."""
    return "" if run["converged"] else f", {run['status']}"


def iterations(run: Record) -> str:
    return f"{run['n_iterations']}{caveat(run)}"


def error(run: Record, exact: float) -> str:
    """In millihartree."""
    return f"{1e3 * (run['energy'] - exact):+.2f}{caveat(run)}"


def pattern(iteration: Record) -> str:
    """The verdict of one iteration's fit, with the holes of a match."""
    if iteration["verdict"] != "non-aufbau":
        return str(iteration["verdict"]).replace("aufbau", "Aufbau")
    spins = dict.fromkeys(", ".join(map(str, fit["holes"])) or "none" for fit in iteration["fits"])
    return f"{' / '.join(spins)} empty"


def update(tables: Mapping[str, str], figures: Sequence[Path]) -> None:
    """Refresh those tables and figures that the page shows. The others are left out of the docs."""
    for figure in figures:
        if (FIGURES / figure.name).exists():
            shutil.copyfile(figure, FIGURES / figure.name)
    for name in tables.keys() & places(PAGE):
        put_table(PAGE, name, tables[name])

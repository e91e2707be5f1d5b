"""What all pictures share. Figures are made without pyplot, so no display is ever looked for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmet_mpi.checkpoint.folder import replacing

Record = Mapping[str, Any]  # a run, a scan or an iteration, as results.json holds it

# The palette of Okabe and Ito, whose colours stay apart for colour-blind readers.
BLUE, RED, GREEN, AMBER, PURPLE, SKY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#e69f00",
    "#cc79a7",
    "#56b4e9",
)
GREY = "#777777"
DPI, PRINT = 110, 300
ROUNDING = 1e-16  # where zero is drawn on a logarithmic axis


def panels(
    columns: int, rows: int = 1, size: tuple[float, float] = (4.6, 3.7), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. `size` is that of one panel, in inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def label(axes: Axes, x: str, y: str, title: str = "", counts: bool = False) -> None:
    """Finish a panel of curves. With `counts`, x takes whole numbers only."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, fontsize="medium")
    axes.grid(alpha=0.25)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)
    if counts:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def save(figure: Figure, path: Path, for_print: bool = False) -> Path:
    with replacing(path) as new:
        figure.savefig(
            new, format="png", dpi=PRINT if for_print else DPI, metadata={"Software": None}
        )
    return path


def energy_axis(run: Record) -> tuple[str, str, str]:
    """The key of the energy to show, its name and its unit."""
    system = run["input"]["system"]
    if system["kind"] in ("hubbard", "lattice"):
        in_t = system["t"] == 1 or (system["t"] is None and system["name"])
        return (
            "energy_per_site",
            "energy per site",
            "t" if in_t else "eV" if system.get("wannier90") else "unit of the input",
        )
    if run.get("geometry") or system["kind"] == "crystal":
        return "energy", "energy a cell", "hartree"
    return "energy", "energy", "FCIDUMP units" if system["kind"] == "fcidump" else "hartree"


def scan_label(scan: Record) -> str:
    return str(scan["scan_key"]).removeprefix("system.")

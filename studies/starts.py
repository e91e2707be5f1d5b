"""Whether the answer depends on how far the starting mean field was converged."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from dmet_mpi.report.plots.canvas import AMBER, BLUE, GREEN, PURPLE, RED, energy_axis, label, panels
from dmet_mpi.report.plots.curves import by_iteration, column
from studies import docs, markdown
from studies.runner import Folder, Task, dmet


def tasks(source: str, limits: Sequence[int], *overrides: str) -> dict[int, Task]:
    """One run for each limit on the Hartree-Fock steps."""
    allowed = (*overrides, "mean_field.allow_unconverged=true")
    return {
        n: dmet(f"{source}_start{n}", source, *allowed, f"mean_field.max_iterations={n}")
        for n in limits
    }


def compare(folder: Folder, limited: Mapping[int, Task], full: Task) -> tuple[str, Figure]:
    """The table and the figure of runs from unfinished mean fields, against the run `full`."""
    runs, final = {str(n): folder[task] for n, task in limited.items()}, folder[full]
    key, name, unit = energy_axis(final)
    scale = final[key] / final["energy"]
    figure, (energy, distance) = panels(2)
    distance.set_yscale("log")
    rows: list[tuple[str, ...]] = []
    for (limit, run), colour in zip(runs.items(), (RED, BLUE, GREEN, AMBER, PURPLE), strict=False):
        style: dict[str, Any] = {
            "color": colour,
            "ms": 9 - 2 * len(rows),
            "label": f"step limit {limit}",
        }
        by_iteration(energy, run, key, **style)
        away = abs(column(run["iterations"], key) - final[key])
        distance.plot(column(run["iterations"], "iteration"), away.clip(1e-9), "o-", **style)
        above = (run["mean_field_energy"] - final["mean_field_energy"]) * scale
        ends = (f"{run['iterations'][0][key]:.6f}", f"{run[key]:.6f}")
        rows.append(
            (limit, f"{above:.0e}", *ends, f"{run[key] - final[key]:.0e}", docs.iterations(run))
        )
    label(energy, "DMET iteration", f"{name} / {unit}", counts=True)
    label(distance, "DMET iteration", f"distance from the usual result / {unit}", counts=True)
    head = ("Step limit", "Mean field above its minimum", "First iteration", "Last")
    return markdown.table((*head, "From the usual result", "Iterations"), rows), figure

"""Energy and mismatch, by iteration and along a scan."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmet_mpi.common import Array
from dmet_mpi.report.plots.canvas import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    RED,
    ROUNDING,
    Record,
    energy_axis,
    label,
    panels,
    scan_label,
)
from dmet_mpi.report.text import count

LOST = {"ls": "none", "marker": "x", "label": ""}  # a point of a branch that has not converged


def column(records: Sequence[Record], key: str) -> Array:
    """One number of each record, with NaN where there is none, which leaves a gap in a curve."""
    return np.array([record.get(key) for record in records], dtype=float)


def by_iteration(axes: Axes, run: Record, key: str, log: bool = False, **style: Any) -> None:
    """One number of each iteration of `run`; with `log`, its magnitude on a logarithmic axis."""
    values = column(run["iterations"], key)
    if log:
        axes.set_yscale("log")
        values = np.maximum(np.abs(values), ROUNDING)
    axes.plot(column(run["iterations"], "iteration"), values, **{"marker": "o", "ms": 4, **style})


def run_convergence(run: Record) -> Figure:
    figure, (energy, errors) = panels(2)
    key, name, unit = energy_axis(run)
    done = "one-shot" if run["input"]["fit"]["method"] == "none" else run["status"]
    figure.suptitle(
        f"{name.capitalize()} / {unit} = {run[key]:.6f}: {done}, "
        f"{count(len(run['iterations']), 'iteration')}"
    )
    by_iteration(energy, run, key, color=BLUE)
    label(energy, "DMET iteration", f"{name} / {unit}", counts=True)

    by_iteration(errors, run, "mismatch", log=True, color=RED, label="mismatch, max |D − P|")
    if done != "one-shot":
        by_iteration(errors, run, "density_change", log=True, color=GREEN, label="change of blocks")
    if len(run["iterations"]) > 1:
        by_iteration(
            errors, run, "energy_change", log=True, color=BLUE, label=f"change of energy / {unit}"
        )
    label(errors, "DMET iteration", "magnitude", counts=True)
    return figure


def scan_curve(scan: Record) -> Figure:
    """Points are joined as they were run, so that a sweep there and back shows its hysteresis."""
    figure, (total, correlation) = panels(2)
    points, values = scan["points"], column(scan["points"], "value")
    key, name, unit = energy_axis(scan)
    figure.suptitle(_scan_title(scan))
    sites = [len(point["observables"]["sites"]) if point["observables"] else 1 for point in points]
    per_site = np.array(sites if key == "energy_per_site" else 1)
    mean_field = column(points, "mean_field_energy") / per_site
    energies = column(points, key)

    total.plot(values, mean_field, "--", marker=".", color=GREY, label="mean field")
    for axes, curve in ((total, energies), (correlation, energies - mean_field)):
        axes.plot(values, curve, marker="o", ms=4, color=BLUE, label="DMET")
        mark_flagged(axes, scan, values, curve)
        if not np.isnan(estimates := column(points, "error_estimate")).all():
            axes.errorbar(values, curve, estimates / per_site, fmt="none", color=BLUE, capsize=3)
    other_branches(total, scan, key, values, color=BLUE)
    if mean := scan.get("twist_average"):
        total.axhline(mean["energy"], color=GREEN, label=f"mean, {mean['energy']:.5f}")
    if scan["scan_key"] == "bath.threshold":  # the convergence is then the point, at its own scale
        total.lines[0].remove()
        total.relim()
        for axes in (total, correlation):
            axes.set(xscale="log", xlim=(2 * values.max(), values.min() / 2))
        total.autoscale_view(scalex=False)
    whole = _whole(values)
    label(total, scan_label(scan), f"{name} / {unit}", counts=whole)
    label(correlation, scan_label(scan), f"correlation {name} / {unit}", counts=whole)
    correlation.legend().remove()
    return figure


def extrapolation(scan: Record) -> Figure:
    variable = f"{scan['extrapolation']['variable']}, with the {scan_label(scan)}"
    return _towards_limit(scan, scan["points"], scan["scan_values"], variable)


def series(run: Record) -> Figure:
    found = run["extrapolation"]
    points = [each for each in found["points"] if each["status"] == "converged"]
    return _towards_limit(run, points, [each["shape"] for each in points], found["variable"])


def _towards_limit(
    whole: Record, points: Sequence[Record], sizes: Sequence[Any], variable: str
) -> Figure:
    figure, (axes,) = panels(1, size=(6.0, 4.2))
    found, (_, name, unit) = whole["extrapolation"], energy_axis(whole)
    x, limit = np.array(found["x"]), found["energy"]
    ends, energies = np.array([0, x.max()]), column(points, found["quantity"])
    axes.plot(ends, limit + found["slope"] * ends, "--", color=GREY, label="linear fit")
    axes.plot(x, energies, "o", color=BLUE, label="DMET")
    for place, energy, value in zip(x, energies, sizes, strict=True):
        text = "×".join(map(str, np.ravel(value)))
        axes.annotate(text, (place, energy), (5, 5), textcoords="offset points", size=9)
    infinite = f"infinite: {limit:.5f} ± {found['error']:.5f}"
    axes.errorbar(0, limit, found["error"], fmt="s", color=RED, capsize=4, label=infinite)
    label(axes, variable, f"{name} / {unit}")
    return figure


def other_branches(axes: Axes, scan: Record, key: str, values: Array, **style: Any) -> None:
    """One number of the solutions that were followed across a jump, at the points' `values`."""
    name = "other branch"
    for direction, marker in (("forward", ">"), ("backward", "<")):
        own = [each for each in scan.get("branches", ()) if each["direction"] == direction]
        for status, look in (("converged", {"ls": ":", "marker": marker}), ("not converged", LOST)):
            curve = np.full(len(values), np.nan)
            for each in (each for each in own if each["status"] == status):
                curve[each["point"]] = each[key]
            if not np.isnan(curve).all():
                keys: dict[str, Any] = {"label": name} | style | look
                axes.plot(values, curve, mfc="none", **keys)
                name = ""


def scan_convergence(scan: Record) -> Figure:
    figure, (iterations, mismatch) = panels(2)
    points, values = scan["points"], column(scan["points"], "value")
    figure.suptitle(_scan_title(scan))
    counts = np.array([len(point["iterations"]) or np.nan for point in points])
    mismatches = np.maximum(column(points, "mismatch"), ROUNDING)
    iterations.plot(values, counts, marker="o", ms=4, color=BLUE)
    iterations.set_ylim(0, np.nanmax(counts) + 1)
    iterations.locator_params(axis="y", integer=True)
    mark_flagged(iterations, scan, values, counts)
    mismatch.semilogy(values, mismatches, marker="o", ms=4, color=RED)
    label(iterations, scan_label(scan), "DMET iterations", counts=_whole(values))
    label(mismatch, scan_label(scan), "last mismatch, max |D − P|", counts=_whole(values))
    return figure


def _whole(values: Array) -> bool:
    return bool((values % 1 == 0).all())


def _scan_title(scan: Record) -> str:
    tally = Counter(point["status"] for point in scan["points"])
    tally["still to run"] = len(scan["scan_values"]) - len(scan["points"])
    parts = ", ".join(f"{n} {status}" for status, n in tally.items() if n)
    return f"{count(len(scan['scan_values']), 'point')}: {parts}"


def mark_flagged(axes: Axes, scan: Record, values: Array, curve: Array) -> None:
    points = scan["points"]
    status = np.array([point["status"] for point in points])
    changed = column(points, "occupation_changed") == 1
    for chosen, marker, color, name in (
        (changed, "o", AMBER, "occupation changed"),
        (status == "not converged", "s", RED, "not converged"),
    ):
        if chosen.any():
            x, y = values[chosen], curve[chosen]
            axes.plot(x, y, marker, ms=11, mfc="none", mew=2, color=color, label=name)
    for number, value in enumerate(values[status == "failed"]):
        axes.axvline(value, color=RED, ls=":", label=None if number else "failed")

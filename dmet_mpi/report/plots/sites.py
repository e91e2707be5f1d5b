"""Charge and spin: maps for lattices of two or three axes, curves for chains, bars for atoms."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dmet_mpi.common import Array
from dmet_mpi.report.plots.canvas import BLUE, RED, Record, label, panels

CHARGE, SPIN = "electrons, n↑ + n↓", "spin moment, n↑ − n↓"
LEAST_RANGE = 0.01  # keeps rounding noise from looking like order
NAMED_UP_TO = 40  # atoms
NUMBERED_UP_TO = 8  # sites along an axis
OUTLINED_UP_TO = 24
MOST_LAYERS = 4
SHOWN_CELLS = 8  # along an axis


def figure(run: Record, when: str) -> Figure:
    observed, system = run["observables"], run["input"]["system"]
    charge, spin = np.array(observed["populations"]), np.array(observed["spin_moments"])
    shape = tuple(system.get("shape", ()))
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    if (
        len(axes) > 1
        and system["kind"] != "hubbard"
        and system.get("name") not in ("square", "cubic")
    ):
        result = _in_space(run, shape, charge, spin)
    elif len(axes) > 1:
        owner = np.empty(len(charge), dtype=int)
        for index, fragment in enumerate(run["fragments"]):
            owner[fragment] = index
        fields = (each.reshape(shape).squeeze() for each in (charge, spin, owner))
        result = _maps(axes, *fields)
    else:
        noun = {"hubbard": "site", "lattice": "site", "fcidump": "orbital"}.get(
            system["kind"], "atom"
        )
        # Of a crystal, the first cell.
        shown = slice(
            len(run["geometry"]["positions"]) if run.get("geometry") and not shape else None
        )
        result = _profiles(noun, observed["sites"][shown], charge[shown], spin[shown])
    result.suptitle(f"Charge and spin {when}")
    return result


def _profiles(noun: str, names: list[str], charge: Array, spin: Array) -> Figure:
    result, axes = panels(1, 2, size=(7.5, 2.5), sharex=True)
    places = np.arange(len(names))
    named = noun == "atom" and len(names) <= NAMED_UP_TO
    for panel, values, name, colour in zip(
        axes, (charge, spin), (CHARGE, SPIN), (BLUE, RED), strict=True
    ):
        if named:
            bars = panel.bar(places, values.round(6) + 0.0, color=colour)
            if len(names) <= 2 * NUMBERED_UP_TO:
                panel.bar_label(bars, fmt="%.3f", size=8)
                panel.margins(y=0.15)
        else:
            panel.plot(places, values, marker="o", ms=3, lw=0.8, color=colour)
        if np.ptp(panel.get_ylim()) < 2 * LEAST_RANGE or not values.round(4).any():
            panel.set_ylim(values.mean() - LEAST_RANGE, values.mean() + LEAST_RANGE)
        label(panel, noun if panel is axes[-1] else "", name, counts=not named)
    if named:
        axes[-1].set_xticks(places, [f"{name}\n{at}" for at, name in enumerate(names)], size=9)
    return result


def _maps(axes: list[int], charge: Array, spin: Array, owner: Array) -> Figure:
    """Fields over the lattice's `axes`. A third axis is cut into its first layers."""
    charge, spin, owner = (np.atleast_3d(each) for each in (charge, spin, owner))
    depth = charge.shape[2]
    layers = min(depth, MOST_LAYERS)
    result, flat = panels(2) if depth == 1 else panels(layers, 2, size=(3.2, 2.9))
    rows = np.array(flat, dtype=object).reshape(2, layers)
    for row, field, centre, name, colours in zip(
        rows, (charge, spin), (charge.mean(), 0), (CHARGE, SPIN), ("PuOr", "RdBu_r"), strict=True
    ):
        reach = 1.25 * max(np.abs(field - centre).max(), LEAST_RANGE)
        for layer, panel in enumerate(row):
            image = panel.imshow(
                field[:, :, layer].T,
                origin="lower",
                cmap=colours,
                vmin=centre - reach,
                vmax=centre + reach,
                interpolation="nearest",
                aspect="equal" if max(field.shape[:2]) <= 3 * min(field.shape[:2]) else "auto",
            )
            _annotate(panel, field[:, :, layer], owner[:, :, layer])
            panel.set(xlabel=f"axis {axes[0]}", ylabel=f"axis {axes[1]}")
            panel.locator_params(integer=True, min_n_ticks=1)
            if depth > 1:
                panel.set_title(f"layer {layer} (of {depth})", fontsize="medium")
        result.colorbar(image, ax=list(row), label=name)
    return result


def _in_space(run: Record, shape: tuple[int, ...], charge: Array, spin: Array) -> Figure:
    """The first cells of the first layer, with the shortest bonds; those within a fragment dark."""
    vectors, inside, sites = (
        np.array(run["geometry"][k]) for k in ("vectors", "positions", "sites")
    )
    cells = np.indices(shape).reshape(len(shape), -1).T
    points = (cells @ vectors)[:, None] + inside
    plane = np.flatnonzero(np.array(shape) > 1)[:2]
    reach = np.where(np.isin(range(len(shape)), plane), SHOWN_CELLS, 1)
    shown = np.repeat((cells < reach).all(axis=1), len(inside))
    frame = np.linalg.qr(vectors[plane].T)
    points = points.reshape(len(shown), -1)[shown] @ (frame.Q * np.sign(frame.R.diagonal()))
    owner = np.empty(len(shown), dtype=int)
    for index, fragment in enumerate(map(np.array, run["fragments"])):
        owner[fragment // len(sites) * len(inside) + sites[fragment % len(sites)]] = index
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    shortest = distances[distances > 1e-6].min()
    pairs = np.argwhere(np.triu((distances > 1e-6) & (distances < 1.05 * shortest)))
    within = np.ptp(owner[shown][pairs], axis=1) == 0
    result, axes = panels(2, size=(5.6, 4.0))
    size = (190 * shortest / np.ptp(points, axis=0).max()) ** 2
    for panel, field, centre, name, colours in zip(
        axes, (charge, spin), (charge.mean(), 0), (CHARGE, SPIN), ("PuOr", "RdBu_r"), strict=True
    ):
        panel.add_collection(
            LineCollection(
                list(points[pairs]), colors=np.where(within, "black", "#cccccc").tolist(), zorder=1
            )
        )
        span = 1.25 * max(np.abs(field - centre).max(), LEAST_RANGE)
        style: dict[str, Any] = {
            "cmap": colours,
            "vmin": centre - span,
            "vmax": centre + span,
            "edgecolors": "#555555",
        }
        dots = panel.scatter(
            points[:, 0],
            points[:, 1],
            s=min(size / 2, 400),
            c=field[shown],
            lw=0.4,
            zorder=2,
            **style,
        )
        panel.set(aspect="equal", xlabel="x", ylabel="y")
        result.colorbar(dots, ax=panel, label=name, shrink=0.8)
    return result


def _annotate(axes: Axes, values: Array, owner: Array) -> None:
    """Outline the fragments and write the values, where there is room."""
    if max(values.shape) <= OUTLINED_UP_TO:
        x, y = np.nonzero(np.diff(owner, axis=0))
        axes.vlines(x + 0.5, y - 0.5, y + 0.5, color="black", lw=1.2)
        x, y = np.nonzero(np.diff(owner, axis=1))
        axes.hlines(y + 0.5, x - 0.5, x + 0.5, color="black", lw=1.2)
    if max(values.shape) <= NUMBERED_UP_TO:
        norm = axes.images[0].norm
        for (i, j), value in np.ndenumerate(values):
            ink = "white" if abs(np.asarray(norm(value)) - 0.5) > 0.3 else "black"
            text = f"{round(value, 2) + 0.0:.2f}"
            axes.text(i, j, text, ha="center", va="center", size=7.5, color=ink)

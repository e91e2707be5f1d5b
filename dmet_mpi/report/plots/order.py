"""A lattice's order: structure factors, moments and pairs; and the order parameters of a scan."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, PowerNorm
from matplotlib.figure import Figure

from dmet_mpi.common import Array
from dmet_mpi.report.plots.canvas import BLUE, RED, Record, label, panels, scan_label
from dmet_mpi.report.plots.curves import column

SHOWN_CELLS = 6  # along an axis
FAINT = 1e-3  # a moment or a pair amplitude that is drawn at no more than its true scale


def run_figure(run: Record) -> Figure:
    observed = run["observables"]
    figure, axes = panels(3 + bool(observed["bond_pairing"]), size=(4.2, 3.6))
    for panel, (name, values) in zip(axes, observed["structure_factors"].items(), strict=False):
        _structure_factor(figure, panel, np.array(values), f"{name.capitalize()} structure factor")
    _moments(axes[2], run)
    if observed["bond_pairing"]:
        _pairs(figure, axes[3], run)
    return figure


def scan_figure(scan: Record) -> Figure:
    """Against the doping, if the scan is over the electrons of a Hubbard lattice."""
    figure, (axes,) = panels(1, size=(6.0, 4.0))
    observed = [point["observables"] or {} for point in scan["points"]]
    values, name = column(scan["points"], "value"), scan_label(scan)
    if name == "electrons" and (system := scan["input"]["system"])["kind"] == "hubbard":
        values, name = 1 - values / np.prod(system["shape"]), "doping, 1 − n"
    moments = column(observed, "order_parameter")
    moments = np.where(np.isnan(moments), column(observed, "staggered_magnetization"), moments)
    axes.plot(values, moments, marker="o", color=RED, label="ordered moment ⟨S⟩")
    if not np.isnan(pairing := column(observed, "pairing")).all():
        axes.plot(values, pairing, marker="s", color=BLUE, label="pairing ⟨c↑ c↓⟩")
    label(axes, name, "order parameter")
    return figure


def _structure_factor(figure: Figure, axes: Axes, values: Array, title: str) -> None:
    """Of three axes, the plane that holds the peak."""
    values = np.atleast_1d(values.squeeze())
    if values.ndim == 3:
        values = values[..., np.unravel_index(values.argmax(), values.shape)[2]]
    mesh = [np.arange(length) / length for length in values.shape]
    if values.ndim == 1:
        axes.plot(mesh[0], values, marker="o", ms=3, color=BLUE)
        label(axes, "q / b", "S(q)", title)
        return
    # A Bragg peak grows with the lattice, and would hide all else on a linear scale.
    image = axes.pcolormesh(*mesh, values.T, norm=PowerNorm(0.3, 0, max(values.max(), FAINT)))
    axes.set(xlabel="q₁ / b₁", ylabel="q₂ / b₂", aspect="equal")
    axes.set_title(title, fontsize="medium")
    figure.colorbar(image, ax=axes, label="S(q)")


def _sites(run: Record) -> tuple[Array, Array]:
    """The cell (site, naxis) of each site, and its place (site, 2) as seen along the third axis."""
    shape, inside = run["input"]["system"]["shape"], np.array(run["geometry"]["positions"])
    cells = np.indices(shape).reshape(len(shape), -1).T.repeat(len(inside), axis=0)
    places = cells @ run["geometry"]["vectors"] + np.tile(inside, (np.prod(shape), 1))
    return cells, _in_plane(places)


def _in_plane(places: Array) -> Array:
    return np.pad(places, ((0, 0), (0, 1)))[:, :2]


def _moments(axes: Axes, run: Record) -> None:
    cells, places = _sites(run)
    shown = (cells < [SHOWN_CELLS, SHOWN_CELLS, 1][: cells.shape[1]]).all(axis=1)
    moments = np.array(run["observables"]["moment_vectors"])[shown]
    largest = np.linalg.norm(moments, axis=1).max()
    scale = 1.5 * max(largest, FAINT) * np.sqrt(len(run["geometry"]["positions"]))
    axes.plot(*places[shown].T, ".", color=BLUE, ms=3)
    axes.quiver(
        *places[shown].T, *moments.T[::2], color=RED, pivot="middle", scale_units="x", scale=scale
    )
    axes.set(aspect="equal", adjustable="datalim", xlabel="x, and spin x", ylabel="y, and spin z")
    axes.margins(0.1)
    axes.set_title(f"Moments 2⟨S⟩, up to {largest:.3f}", fontsize="medium")


def _pairs(figure: Figure, axes: Axes, run: Record) -> None:
    """Those of the first magnetic cell: lines for bonds, and dots for sites."""
    geometry, bonds, places = run["geometry"], run["observables"]["bond_pairing"], _sites(run)[1]
    sites, inside = np.array(geometry["sites"]), np.array(geometry["positions"])
    cell, first = np.divmod([b["from"] for b in bonds], len(sites))
    second = [b["to"] for b in bonds]
    starts = places[cell * len(inside) + sites[first]]
    steps = np.array([bond["cell"] for bond in bonds]) @ geometry["vectors"]
    steps = _in_plane(steps + inside[sites[np.mod(second, len(sites))]] - inside[sites[first]])
    values, is_bond = column(bonds, "value"), steps.any(axis=1)
    x, y = starts[~is_bond].T
    norm = CenteredNorm(0, max(np.abs(values).max(), FAINT))
    segments = list(np.stack([starts, starts + steps], axis=1)[is_bond])
    axes.add_collection(
        LineCollection(segments, array=values[is_bond], cmap="RdBu_r", norm=norm, lw=6)
    )
    dots = axes.scatter(x, y, 200, values[~is_bond], cmap="RdBu_r", norm=norm, ec="k", zorder=3)
    axes.set(aspect="equal", adjustable="datalim", xlabel="x", ylabel="y")
    axes.set_title(f"Pairing {run['observables']['pairing']:.4f}", fontsize="medium")
    figure.colorbar(dots, ax=axes, label="⟨c↑ c↓⟩")

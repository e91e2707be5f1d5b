"""A lattice's order: structure factors, moments and pairs; and the order parameters of a scan."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, PowerNorm
from matplotlib.figure import Figure

from dmet_mpi.common import Array
from dmet_mpi.report.phases import marks
from dmet_mpi.report.plots.canvas import BLUE, GREEN, RED, Record, label, panels, scan_label
from dmet_mpi.report.plots.curves import column, mark_flagged, other_branches

SHOWN_CELLS = 6  # along an axis
FAINT = 1e-3  # a moment or a pair amplitude that is drawn at no more than its true scale
ORDERS = (
    ("moment", "ordered moment ⟨S⟩", RED, "o"),
    ("pairing", "pairing ⟨c↑ c↓⟩", BLUE, "s"),
    ("charge_wave", "charge wave", GREEN, "d"),
)


def run_figure(run: Record) -> Figure:
    observed = run["observables"]
    figure, axes = panels(3 + bool(observed["bond_pairing"]), size=(4.2, 3.6))
    for panel, (name, values) in zip(axes, observed["structure_factors"].items(), strict=False):
        title = f"{name.capitalize()} structure factor"
        _structure_factor(figure, panel, np.array(values), run["input"]["system"]["shape"], title)
    _moments(axes[2], run)
    if observed["bond_pairing"]:
        _pairs(figure, axes[3], run)
    return figure


def scan_figure(scan: Record) -> Figure:
    """Against the doping, if the scan is over the electrons of a Hubbard lattice."""
    observed = [point["observables"] or {} for point in scan["points"]]
    further = {"quasiparticle_gap": "gap", "chern_number": "Chern number", "z2": "Z₂ index"}
    further = {k: v for k, v in further.items() if not np.isnan(column(observed, k)).all()}
    figure, (axes, *others) = panels(1 + bool(further), size=(6.0, 4.0))
    values, name = column(scan["points"], "value"), scan_label(scan)
    if (
        name in ("electrons", "filling")
        and (system := scan["input"]["system"])["kind"] == "hubbard"
    ):
        values = 1 - values / (np.prod(system["shape"]) if name == "electrons" else 1)
        name = "doping, 1 − n"
    runs = [
        marks(x) if (x["observables"] or {}).get("moment_vectors") else {} for x in scan["points"]
    ]
    for key, words, colour, marker in ORDERS:
        curve = column(runs, key)
        if (
            key == "moment"
            or max(each.get(key) or 0 for each in runs + scan.get("branches", [])) > FAINT
        ):
            axes.plot(values, curve, marker=marker, color=colour, label=words)
            other_branches(
                axes, scan, key, values, color=colour, **{"label": ""} if key != "moment" else {}
            )
    mark_flagged(axes, scan, values, column(runs, "moment"))
    label(axes, name, "order parameter")
    for (key, words), marker in zip(further.items(), "osd", strict=False):
        others[0].plot(values, column(observed, key), marker=marker, label=words)
    for panel in others:
        label(panel, name, "")
    return figure


def _structure_factor(
    figure: Figure, axes: Axes, values: Array, shape: list[int], title: str
) -> None:
    """Of three axes, the plane that holds the peak."""
    values = np.atleast_1d(values.squeeze())
    if values.ndim == 3:
        values = values[..., np.unravel_index(values.argmax(), values.shape)[2]]
    lengths = [length for length in shape if length > 1] or [1]
    mesh = [np.arange(n) / length for n, length in zip(values.shape, lengths, strict=False)]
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

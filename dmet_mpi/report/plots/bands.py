"""The bands of f + u with their occupations, the density of states, and the holes in k-space."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmet_mpi.report.plots.canvas import BLUE, RED, Record, energy_axis, label, panels
from dmet_mpi.report.plots.occupations import OCCUPIED

KINDS = {
    "occupied": OCCUPIED,
    "empty": "#bbbbbb",
    "hole below the Fermi level": RED,
    "occupied above it": BLUE,
}


def figure(run: Record) -> Figure:
    bands, unit = run["bands"], energy_axis(run)[2]
    planar = np.squeeze(bands["holes"][0]).ndim == 2
    nspin = len(bands["levels"])
    result, flat = panels(2 + planar, nspin, size=(4.2, 3.5))
    for spin, axes in enumerate(np.array(flat, dtype=object).reshape(nspin, -1)):
        title = ("α spin", "β spin")[spin] if nspin == 2 else "both spins"
        _levels(axes[0], bands, spin)
        axes[0].set_ylabel(f"level of f + u / {unit}")
        gap = "" if run["gap"] is None else f"; low-level gap {run['gap']:.3f}"
        axes[0].set_title(f"Bands, {title}{gap}", fontsize="medium")
        energies = bands["energies"]
        axes[1].fill_betweenx(energies, bands["occupied"][spin], step="mid", color=OCCUPIED)
        axes[1].fill_betweenx(
            energies,
            bands["occupied"][spin],
            bands["density_of_states"][spin],
            step="mid",
            color=KINDS["empty"],
        )
        axes[1].axhline(bands["fermi_level"][spin], color="black", lw=1)
        axes[1].sharey(axes[0])
        label(axes[1], f"states a cell / {unit}", "", "Density of states")
        if planar:
            _zone(result, axes[2], run, spin)
    result.legend(
        *flat[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return result


def _levels(axes: Axes, bands: Record, spin: int) -> None:
    """The area of a dot is the level's weight at that k."""
    rows = [
        [x, *level]
        for x, at in zip(bands["distance"], bands["levels"][spin], strict=True)
        for level in at
    ]
    x, energy, weight, filled = np.transpose(rows)
    full, height = filled > 0.5, (energy - bands["fermi_level"][spin]).round(5)
    above, below = height > 0, height < 0
    kinds = (full & ~above, ~full & ~below, ~full & below, full & above)
    for (name, colour), chosen in zip(KINDS.items(), kinds, strict=True):
        axes.scatter(x[chosen], energy[chosen], 45 * weight[chosen], colour, lw=0)
        axes.scatter([], [], 45, colour, lw=0, label=name)
    axes.axhline(bands["fermi_level"][spin], color="black", lw=1)
    names, places = zip(*bands["labels"], strict=True)
    axes.set_xticks(places, names)
    axes.grid(axis="x", alpha=0.4)


def _zone(result: Figure, axes: Axes, run: Record, spin: int) -> None:
    filling, holes = (
        np.array(run["bands"][key][spin]) for key in ("momentum_distribution", "holes")
    )
    twists = np.equal(run["input"]["system"].get("boundary", ""), "antiperiodic") + np.zeros(
        filling.ndim
    )
    x, y = (
        np.fft.fftshift(np.fft.fftfreq(n)) + t / 2 / n
        for n, t in zip(filling.shape, twists, strict=True)
        if n > 1
    )
    filling, holes = (np.fft.fftshift(each.squeeze()) for each in (filling, holes))
    name, title = "n(k)", "Electrons of D, and holes"
    if np.ptp(filling) < 1e-4 and "first_orbital" in run["bands"]:  # the bands are full
        filling = np.fft.fftshift(np.squeeze(run["bands"]["first_orbital"][spin]))
        name, title = "n(k) of orbital 0", f"Electrons of D; {holes.sum():.0f} holes"
    low, high = (filling.min(), filling.max()) if np.ptp(filling) > 1e-4 else (0, filling.max())
    image = axes.pcolormesh(x, y, filling.T, cmap="Blues", vmin=low, vmax=high + 0.3 * (high - low))
    i, j = np.nonzero(holes > 0.01)
    axes.scatter(x[i], y[j], holes[i, j].clip(0, 1) * (150 / max(filling.shape)) ** 2, RED, lw=0)
    axes.set(xlabel="k₁ / b₁", ylabel="k₂ / b₂", aspect="equal")
    axes.set_title(title, fontsize="medium")
    result.colorbar(image, ax=axes, label=name)

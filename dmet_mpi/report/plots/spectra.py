"""The spectral function along a path, the density of states, the Fermi surface and Sigma."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from dmet_mpi.common import Array
from dmet_mpi.report.plots.canvas import BLUE, RED, Record, energy_axis, label

COLOURS = "magma"
SHOWN = 0.004  # the share of all weight that may lie beyond each end of the energy axis


def figure(run: Record) -> Figure:
    found, unit = run["spectra"], energy_axis(run)[2]
    layout = [["path", "states", "surface" if found["fermi_surface"] else "sigma"]]
    layout.append(["path", "states", "sigma"])
    result = Figure(figsize=(10.5, 5.6), layout="constrained")
    axes = result.subplot_mosaic(layout, width_ratios=[3.0, 1.0, 2.0])  # type: ignore[arg-type]
    energies, states = np.array(found["energies"]), np.array(found["density_of_states"])
    _along_path(result, axes["path"], found, unit)
    shares = states.cumsum() / states.sum()
    shown = energies[(shares > SHOWN) & (shares < 1 - SHOWN)][[0, -1]]
    axes["path"].set_ylim(*(energies[[0, -1]] if run["input"]["spectra"]["range"] else shown))
    axes["states"].sharey(axes["path"])
    axes["states"].fill_betweenx(energies, states, where=energies <= 0, color=BLUE, alpha=0.3, lw=0)
    by_orbital = np.mean(found["orbital_density_of_states"], axis=0)
    for orbital, curve in enumerate(by_orbital if 1 < len(by_orbital) <= 6 else ()):
        axes["states"].plot(curve, energies, lw=0.8, label=f"orbital {orbital}")
    axes["states"].plot(states, energies, color="black", lw=1.2)
    axes["states"].axhline(0, color="black", lw=0.6, ls="--")
    axes["states"].set_xlim(left=0)
    axes["states"].tick_params(labelleft=False)
    gap = "" if found["gap"] is None else f"Gap {found['gap']:.3g} {unit}"
    label(axes["states"], f"A(ω) × {unit}", "", gap)
    for part, colour in (("real", BLUE), ("imaginary", RED)):
        curve = np.mean(found["self_energy"][part], axis=(0, 1))
        axes["sigma"].plot(energies, curve, color=colour, lw=1, label=f"{part[:2].title()} Σ")
    axes["sigma"].set_xlim(axes["path"].get_ylim())
    weight = f"Local self-energy; Z = {np.mean(found['quasiparticle_weight']):.2f}"
    label(axes["sigma"], f"ω / {unit}", f"(Σ(ω) − Σ(∞)) / {unit}", weight)
    if found["fermi_surface"]:
        _fermi_surface(
            axes["surface"], found["fermi_surface"], np.array(run["geometry"]["vectors"])
        )
    return result


def _along_path(result: Figure, axes: Axes, found: Record, unit: str) -> None:
    """On a scale of square roots, so that faint bands show beside the sharp ones."""
    weights = np.transpose(found["spectral_function"])
    norm = PowerNorm(0.5, 0, np.quantile(weights, 0.999))
    image = axes.pcolormesh(found["distance"], found["energies"], weights, cmap=COLOURS, norm=norm)
    names, places = zip(*found["labels"], strict=True)
    for place in places[1:-1]:
        axes.axvline(place, color="white", lw=0.5, alpha=0.6)
    axes.axhline(0, color="white", lw=0.6, ls="--")
    axes.set_xticks(places, names)
    axes.set(xlim=(0, places[-1] or 1), ylabel=f"ω / {unit}")
    result.colorbar(image, ax=axes, location="top", aspect=40, label=f"A(k, ω) × {unit}")


def _fermi_surface(axes: Axes, surface: Record, vectors: Array) -> None:
    """In the true plane of k, with the zone repeated."""
    reciprocal = np.linalg.pinv(vectors).T[surface["axes"]]
    frame = np.linalg.qr(vectors[surface["axes"]].T)
    reciprocal = 2 * reciprocal @ (frame.Q * np.sign(frame.R.diagonal()))
    points, weights = np.stack(np.meshgrid(*surface["k"], indexing="ij"), -1), surface["weights"]
    for shift in product((-1, 0, 1), repeat=2):
        x, y = np.moveaxis((points + shift) @ reciprocal, -1, 0)
        axes.pcolormesh(x, y, weights, cmap=COLOURS, vmin=0, shading="nearest")
    reach = np.abs(reciprocal).max() * (0.5 if abs(reciprocal[0] @ reciprocal[1]) < 1e-9 else 0.75)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set(xlabel="$k_x$ / π", ylabel="$k_y$ / π")
    axes.set_title(f"A(k, 0), up to {np.max(weights):.2g}", fontsize="medium")

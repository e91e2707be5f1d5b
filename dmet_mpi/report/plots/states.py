"""The ranking of an ensemble, and the absorption of excited states."""

import numpy as np
from matplotlib.figure import Figure

from dmet_mpi.report.plots.canvas import BLUE, GREY, RED, Record, label, panels
from dmet_mpi.report.theory_text import ELECTRON_VOLTS, KCAL_PER_MOL

WIDTH = 0.15  # eV, the standard deviation of a band; vibrations and a solvent give about that
NAMED = 30  # frames, beyond which their numbers would overlap


def ensemble(scan: Record) -> Figure:
    figure, (energies, weights) = panels(2)
    rows, temperature = scan["ensemble"]["ranking"], scan["ensemble"]["temperature"]
    key = "energy" if rows[0]["free_energy"] is None else "free_energy"
    values, bars = (KCAL_PER_MOL * np.array([x[k] for x in rows]) for k in (key, "error_estimate"))
    places = np.arange(len(rows))
    energies.errorbar(places, values, bars, fmt="_", ms=18, mew=2, color=BLUE, capsize=3)
    weights.bar(places, [row["weight"] or 0.0 for row in rows], color=BLUE)
    is_named = len(rows) <= NAMED
    for axes, name in (
        (energies, f"relative {key.replace('_', ' ')} / (kcal/mol)"),
        (weights, f"weight at {temperature:g} K"),
    ):
        label(axes, "frame" if is_named else "rank", name)
        if is_named:
            axes.set_xticks(places, [str(row["frame"]) for row in rows])
    return figure


def absorption(run: Record) -> Figure:
    figure, (axes,) = panels(1, size=(6.0, 4.0))
    energies = ELECTRON_VOLTS * np.array(run["excitation_energies"])
    strengths = np.array(run["excited"]["oscillator_strengths"])
    grid = np.linspace(energies[0] - 5 * WIDTH, energies[-1] + 5 * WIDTH, 600)
    curve = np.exp(-((grid[:, None] - energies) ** 2) / (2 * WIDTH**2)) @ strengths
    axes.plot(grid, curve, color=BLUE, label=f"broadened by {WIDTH} eV")
    axes.vlines(energies, 0, strengths, color=RED)
    axes.plot(energies, strengths, "o", ms=4, color=RED, label="states")
    axes.axvspan(energies[-1], grid[-1], color=GREY, alpha=0.1, label="above the last state")
    label(axes, "excitation energy / eV", "oscillator strength")
    return figure

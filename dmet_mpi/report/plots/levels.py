"""How the energies of `dmet.theory` converge with the threshold."""

import numpy as np
from matplotlib.figure import Figure

from dmet_mpi.report.plots.canvas import BLUE, GREY, RED, Record, label, panels
from dmet_mpi.report.theory_text import NAMES


def figure(run: Record) -> Figure:
    energies, levels = run["correlation_energies"], run["levels"]
    parts = [part for part in ("ccsd", "triples") if energies[part] is not None] or ["mp2"]
    parts = ["active"] if energies["mp2"] is None else parts
    result, all_axes = panels(len(parts))
    result.suptitle(f"Energy / hartree = {run['energy']:.6f} ± {run['error_estimate']:.1e}")
    for axes, part in zip(all_axes, parts, strict=True):
        value, bar = 1e3 * energies[part], 1e3 * (run["error_estimates"].get(part) or 0.0)
        axes.axhline(value, color=GREY, label="result, with its bar")
        axes.axhspan(value - bar, value + bar, color=GREY, alpha=0.2)
        if part in ("ccsd", "triples") and (thresholds := levels["thresholds"])[0]:
            plain, limits = (
                1e3 * np.array(levels[name][part]) for name in ("plain", "extrapolated")
            )
            axes.plot(thresholds, plain, "o-", color=BLUE, label="as solved")
            axes.plot(thresholds[1:], limits, "s--", color=RED, label="extrapolated")
            axes.set(xscale="log", xlim=(2 * thresholds[0], thresholds[-1] / 2))
            axes.set_xticks(thresholds, [f"{each:.1e}" for each in thresholds])
            axes.minorticks_off()
        label(
            axes, "threshold of the natural orbitals", f"{NAMES[part]} correlation / millihartree"
        )
    return result

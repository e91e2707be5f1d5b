"""Where each rank's time went."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dmet_mpi.common import Array
from dmet_mpi.report.plots.canvas import AMBER, BLUE, GREEN, Record, panels
from dmet_mpi.report.text import count

PARTS = {
    "impurity solves": BLUE,
    "baths": GREEN,
    "fit": AMBER,
    "waiting and bookkeeping": "#cccccc",
}


def seconds_by_rank(iterations: Sequence[Record]) -> Array:
    """(len(PARTS), ranks). After a restart, a rank counts only in the iterations that had it."""
    seconds = np.zeros((len(PARTS), max(len(each["rank_seconds"]) for each in iterations)))
    for each in iterations:
        busy = np.zeros((len(PARTS) - 1, len(each["rank_seconds"])))
        busy[0], busy[1] = each["rank_seconds"], each["timings"]["embedding"]  # all take part
        busy[2, 0] = each["timings"].get("fit", 0.0)
        idle = np.maximum(each["timings"]["total"] - busy.sum(axis=0), 0)
        seconds[:, : len(idle)] += np.vstack([busy, idle])
    return seconds


def figure(iterations: Sequence[Record]) -> Figure:
    seconds = seconds_by_rank(iterations)
    ranks = np.arange(seconds.shape[1])
    result, (axes,) = panels(1, size=(7.5, min(1.9 + 0.3 * len(ranks), 8)))
    starts = seconds.cumsum(axis=0) - seconds
    for (name, colour), part, start in zip(PARTS.items(), seconds, starts, strict=True):
        axes.barh(ranks, part, left=start, color=colour, label=name)
    axes.set(xlabel="time / s", ylabel="rank", ylim=(len(ranks) - 0.4, -0.6))
    axes.locator_params(axis="y", integer=True, min_n_ticks=1)
    axes.set_title(f"Time per rank in {count(len(iterations), 'iteration')}", fontsize="medium")
    result.legend(loc="outside lower center", ncols=len(PARTS), fontsize="small", frameon=False)
    return result

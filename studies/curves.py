"""What the studies along a curve share."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmet_mpi.common import Array
from dmet_mpi.input.formats.geometry.detection import read_geometry
from dmet_mpi.report.plots import occupations
from dmet_mpi.report.plots.canvas import GREEN, Record, panels
from dmet_mpi.report.plots.curves import column
from studies.runner import INPUTS


def convex_gap(axes: Axes, x: Array, points: Sequence[Record]) -> None:
    """The gap of a `cvx` scan, with a cross at zero where the fit stopped for the lack of one."""
    gaps = column(points, "gap")
    closed = x[np.isnan(gaps)]
    axes.plot(x, gaps, "o-", color=GREEN, label="cvx")
    axes.plot(closed, 0 * closed, "x", color=GREEN, ms=8, mew=2, label="cvx: closed")


def first_and_last(points: Sequence[Record], ticks: Sequence[float], xlabel: str) -> Figure:
    """The occupation profiles along a scan, in each point's first and last iteration."""
    figure, both = panels(2, size=(4.8, 4.3))
    drawn = []
    for axes, at, title in zip(both, (0, -1), ("First iteration", "Last iteration"), strict=True):
        iterations = [point["iterations"][at] for point in points]
        occupations.draw(axes, iterations, ticks, xlabel)
        axes.set_title(title, fontsize="medium")
        drawn += iterations
    occupations.add_legend(figure, drawn)
    return figure


def frame_values(geometries: str, key: str) -> Array:
    """The number that each frame of a file in inputs/ has in its comment, as `key=value`."""
    return np.array([frame.parameters[key] for frame in read_geometry(INPUTS / geometries)])

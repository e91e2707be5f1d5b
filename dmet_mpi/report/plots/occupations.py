"""The occupation profile: which orbitals of f + u, in order of energy, the fitted density fills."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmet_mpi.common import Array
from dmet_mpi.report.plots.canvas import BLUE, RED, Record, panels

OCCUPIED, EMPTY, HOLE = "#8ab8d8", "#f0f0f0", RED
RAISED = BLUE  # occupied above the Fermi level
ALL_UP_TO = 40  # orbitals; with more, only those around the Fermi level and the holes are shown
MARGIN = 10
RULED_UP_TO = 60  # rows or columns that are still wide enough for lines between them
THIN_FROM = 250  # rows
MOST_TICKS = 12


@dataclass(frozen=True)
class Profile:
    occupations: Array  # (norb,), by rising level
    n_occupied: int
    unmatched: bool

    @classmethod
    def of(cls, iteration: Record, spin: int) -> "Profile":
        occupations = np.array(iteration["occupations"][spin])
        verdict = iteration["fits"][spin]["verdict"]
        # The entries are |D phi|. A projector's squares sum to N; a smeared mean field's own do.
        electrons = occupations if verdict == "none" else occupations**2
        if verdict == "unmatched" and iteration["fits"][spin]["gap"] is None:
            occupations = np.sort(occupations)[::-1]  # its levels have no order, and so no holes
        return cls(occupations, round(electrons.sum()), verdict == "unmatched")

    @property
    def below(self) -> Array:
        return np.arange(len(self.occupations)) < self.n_occupied

    @property
    def violations(self) -> Array:
        """The holes and the raised orbitals, counted from 1."""
        return np.flatnonzero((self.occupations < 0.5) == self.below) + 1

    def colours(self) -> Array:
        """(norb, 3). An occupation between 0 and 1 blends the two colours."""
        below, filled = self.below[:, None], np.clip(self.occupations, 0, 1)[:, None]
        full = np.where(below, to_rgb(OCCUPIED), to_rgb(RAISED))
        colours = filled * full + (1 - filled) * np.where(below, to_rgb(HOLE), to_rgb(EMPTY))
        # Without a match the potential is not settled, so the order of its orbitals says little.
        return 0.55 + 0.45 * colours if self.unmatched else colours


def figure(iterations: Sequence[Record | None], ticks: Sequence[float], xlabel: str) -> Figure:
    """One column for each iteration, blank for None, and one panel for each spin."""
    nspin = max(len(each["occupations"]) for each in iterations if each)
    result, axes = panels(nspin, size=(6.4 if nspin == 1 else 4.6, 4.8))
    titles = ("both spins",) if nspin == 1 else ("α spin", "β spin")
    for panel, spin, title in zip(axes, (0, -1), titles, strict=False):
        draw(panel, iterations, ticks, xlabel, spin)
        panel.set_title(f"Occupation profile, {title}", fontsize="medium")
    add_legend(result, iterations)
    return result


def draw(
    axes: Axes,
    iterations: Sequence[Record | None],
    ticks: Sequence[float],
    xlabel: str,
    spin: int = 0,
) -> None:
    profiles = {at: Profile.of(each, spin) for at, each in enumerate(iterations) if each}
    low, high = _window(list(profiles.values()))
    width, height = len(iterations), high - low + 1
    image = np.ones((height, width, 3))
    for at, profile in profiles.items():
        shown = profile.colours()[low - 1 : high]
        image[: len(shown), at] = shown
    extent = (-0.5, width - 0.5, low - 0.5, high + 0.5)
    axes.imshow(image, origin="lower", aspect="auto", interpolation="nearest", extent=extent)

    if height <= RULED_UP_TO:
        axes.hlines(np.arange(low, high) + 0.5, *extent[:2], color="white", lw=0.5)
    if width <= RULED_UP_TO:
        axes.vlines(np.arange(width - 1) + 0.5, *extent[2:], color="white", lw=0.8)
    for at, profile in profiles.items():
        if height > THIN_FROM:  # a row may fall between two pixels, and a lone hole must show
            rows = profile.violations
            axes.hlines(rows, at - 0.5, at + 0.5, colors=image[rows - low, at].tolist(), lw=1)
        axes.hlines(profile.n_occupied + 0.5, at - 0.5, at + 0.5, color="black", lw=1.8)
        if profile.unmatched:
            axes.plot(at, 0.97, "kx", transform=axes.get_xaxis_transform())

    every = -(-width // MOST_TICKS)
    axes.set_xticks(range(0, width, every), [f"{tick:.4g}" for tick in ticks[::every]])
    axes.locator_params(axis="y", integer=True)
    norb = max(len(profile.occupations) for profile in profiles.values())
    part = f" (of {norb})" if height < norb else ""
    axes.set(xlabel=xlabel, ylabel=f"orbital by energy{part}", xlim=extent[:2], ylim=extent[2:])


def add_legend(target: Figure, iterations: Sequence[Record | None]) -> None:
    handles: list[Artist] = [
        Patch(color=OCCUPIED, label="occupied"),
        Patch(facecolor=EMPTY, edgecolor="#bbbbbb", label="empty"),
        Patch(color=HOLE, label="hole below the Fermi level"),
        Patch(color=RAISED, label="occupied above it"),
    ]
    handles.insert(2, Line2D([], [], color="black", lw=1.8, label="Fermi level"))
    if any(each and each["verdict"] == "unmatched" for each in iterations):
        handles.append(Line2D([], [], color="black", marker="x", ls="", label="unmatched (pale)"))
    columns = len(handles) if target.get_figwidth() > 8 else 3
    target.legend(
        handles=handles, loc="outside lower center", ncols=columns, fontsize="small", frameon=False
    )


def _window(profiles: Sequence[Profile]) -> tuple[int, int]:
    """The first and the last orbital to show, counted from 1."""
    norb = max(len(profile.occupations) for profile in profiles)
    if norb <= ALL_UP_TO:
        return 1, norb
    wanted = np.concatenate([[profile.n_occupied, *profile.violations] for profile in profiles])
    margin = max(MARGIN, np.ptp(wanted) // 8)
    return int(max(wanted.min() - margin, 1)), int(min(wanted.max() + margin, norb))

"""H36 against the size of its fragments, and against its start."""

from matplotlib.figure import Figure

from dmet_mpi.report.plots.canvas import BLUE, GREEN, GREY, Record, label, panels
from dmet_mpi.report.plots.curves import by_iteration, column
from studies import docs, markdown, starts
from studies.curves import convex_gap, first_and_last
from studies.runner import Folder, Report, Study, dmet, reference

SIZE = "atoms per fragment"
SHOWN = 12  # the size whose iterations the paper draws

ALM, CVX = dmet("h36_alm", "h36_sizes"), dmet("h36_cvx", "h36_sizes", "fit.method=cvx")
WHOLE = reference("h36_ccsd", "h36", "whole_ccsd")
USUAL = dmet("h36", "h36")
STARTS = starts.tasks("h36", (1, 5, 10, 21))


def report(folder: Folder) -> Report:
    alm, cvx, whole = folder[ALM]["points"], folder[CVX]["points"], folder[WHOLE]
    start_table, start_figure = starts.compare(folder, STARTS, USUAL)
    rows = [
        (
            point["value"],
            f"{point['energy']:.6f}",
            f"{point['energy'] - whole['ccsd']:+.1e}",
            f"{point['energies']['cumulant'] - whole['ccsd']:+.1e}",
            docs.iterations(point),
            f"{point['mismatch']:.0e}",
            docs.pattern(point["iterations"][0]),
            docs.pattern(point["iterations"][-1]),
            "closed" if convex["gap"] is None else f"{convex['gap']:.3f}",
        )
        for point, convex in zip(alm, cvx, strict=True)
    ]
    head: tuple[str, ...] = (
        "Size",
        "Energy",
        "From CCSD",
        "Cumulant, from CCSD",
        "Iterations",
        "Mismatch",
    )
    head += ("First fit", "Last fit")
    figures = {
        "h36": _curves(alm, cvx, whole),
        "h36_occupations": first_and_last(alm, list(column(alm, "value")), SIZE),
        "h36_start": start_figure,
    }
    return Report(
        {"h36": markdown.table((*head, "`cvx` gap"), rows), "h36-start": start_table}, figures
    )


def _curves(alm: list[Record], cvx: list[Record], whole: Record) -> Figure:
    figure, (gap, energy, course) = panels(3, size=(3.9, 3.6))
    sizes = column(alm, "value")
    gap.axhline(whole["rhf_gap"], color=GREY, ls="--", label="RHF")
    convex_gap(gap, sizes, cvx)
    label(gap, SIZE, "low-level gap / hartree")

    energy.plot(sizes, column(alm, "energy"), "o-", color=BLUE, label="alm")
    energy.plot(sizes, column(cvx, "energy"), "x", color=GREEN, ms=10, label="cvx")
    shown = next(point for point in alm if point["value"] == SHOWN)
    by_iteration(course, shown, "energy", color=BLUE, label=f"alm, size {SHOWN}")
    for axes in (energy, course):
        axes.axhline(whole["ccsd"], color=GREY, ls="--", label="CCSD, whole chain")
    label(energy, SIZE, "energy / hartree")
    label(course, "DMET iteration", "energy / hartree", counts=True)
    for axes in (gap, energy):
        axes.set_xticks(sizes)
    return figure


STUDY = Study([ALM, CVX, WHOLE, USUAL, *STARTS.values()], report)

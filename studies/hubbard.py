"""The 6x6 Hubbard model: Table 1, the doped lattice, and the start at U = 4."""

from itertools import zip_longest

from matplotlib.figure import Figure

from dmet_mpi.report.plots import occupations
from dmet_mpi.report.plots.canvas import AMBER, BLUE, GREEN, RED, Record, label, panels
from dmet_mpi.report.plots.curves import by_iteration, column
from studies import docs, markdown, starts
from studies.runner import Folder, Report, Study, dmet

PUBLISHED = (-0.52724, -0.51731, -0.51687, -0.51685, -0.51685, -0.51685)  # the paper's Table 1
PLAIN = "dmet.acceleration=none"

HALF = {
    fit: dmet(f"half_{fit}", "hubbard_half", f"fit.method={fit}")
    for fit in ("alm", "cvx", "ls", "alm-gradient")
}
DOPED = {
    "alm-gradient, no DIIS": dmet(
        "doped_gradient", "hubbard_doped", "fit.method=alm-gradient", PLAIN
    ),
    "alm": dmet("doped_alm", "hubbard_doped"),
    "alm, lowest branch": dmet("doped_lowest", "hubbard_doped", "fit.branch=lowest"),
    "ls, no DIIS": dmet(
        "doped_ls", "hubbard_doped", "fit.method=ls", PLAIN, "dmet.max_iterations=30"
    ),
    "cvx": dmet("doped_cvx", "hubbard_doped", "fit.method=cvx"),
}
U4 = dmet("hubbard_half_u4", "hubbard_half_u4")
STARTS = starts.tasks("hubbard_half_u4", (1, 10))


def report(folder: Folder) -> Report:
    doped = {name: folder[task] for name, task in DOPED.items()}
    start_table, start_figure = starts.compare(folder, STARTS, U4)
    tables = {
        "half-filled": _table_1({fit: folder[task] for fit, task in HALF.items()}),
        "doped": _doped_table(doped),
        "hubbard-start": start_table,
    }
    figures = {
        "doped": _headline(doped["alm"], doped["ls, no DIIS"]),
        "doped_energy": _doped_energies(doped),
        "hubbard_start": start_figure,
    }
    return Report(tables, figures)


def _table_1(runs: dict[str, Record]) -> str:
    energies = [column(run["iterations"], "energy_per_site") for run in runs.values()]
    columns = [[f"{energy:.5f}" for energy in each] for each in (PUBLISHED, *map(tuple, energies))]
    rows = [(number, *row) for number, row in enumerate(zip_longest(*columns, fillvalue=""), 1)]
    return markdown.table(("Iteration", "Paper", *(f"`{fit}`" for fit in runs)), rows)


def _doped_table(runs: dict[str, Record]) -> str:
    rows: list[tuple[str, ...]] = []
    for name, run in runs.items():
        if not run["iterations"]:
            rows.append((name, "", "stops in the first: no gap", "", "", ""))
            continue
        first, last = run["iterations"][0], run["iterations"][-1]
        rows.append(
            (
                name,
                f"{run['energy_per_site']:.6f}",
                docs.iterations(run),
                f"{run['mismatch']:.0e}",
                docs.pattern(last),
                f"{first['fits'][0]['objective']:.4f}",
            )
        )
    head = ("Fit", "Energy per site", "Iterations", "Last mismatch", "Orbitals", "First Tr(fD)")
    return markdown.table(head, rows)


def _headline(alm: Record, least_squares: Record) -> Figure:
    """The README's picture."""
    figure, (mismatch, profile) = panels(2, size=(4.7, 4.3))
    figure.suptitle("6×6 Hubbard model, U = 8 t, 32 electrons")
    by_iteration(mismatch, least_squares, "mismatch", log=True, color=RED, label="ls: Aufbau only")
    by_iteration(mismatch, alm, "mismatch", log=True, color=BLUE, label="alm: any occupations")
    mismatch.set_ylim(1e-16, 1)
    title = "An Aufbau fit cannot match the fragments"
    label(mismatch, "DMET iteration", "mismatch, max |D − P|", title, counts=True)
    mismatch.legend(loc="center right")

    iterations = alm["iterations"]
    occupations.draw(profile, iterations, range(1, len(iterations) + 1), "DMET iteration")
    profile.set_title(f"alm does, with orbitals {docs.pattern(iterations[-1])}", fontsize="medium")
    occupations.add_legend(figure, iterations)
    return figure


def _doped_energies(runs: dict[str, Record]) -> Figure:
    figure, (energy, change) = panels(2)
    solved = {name: run for name, run in runs.items() if run["iterations"]}
    for (name, run), colour in zip(solved.items(), (AMBER, BLUE, GREEN, RED), strict=False):
        by_iteration(energy, run, "energy_per_site", color=colour, label=name)
        by_iteration(change, run, "energy_change", log=True, color=colour)
    label(energy, "DMET iteration", "energy per site / t", counts=True)
    label(change, "DMET iteration", "change of the energy per site / t", counts=True)
    return figure


STUDY = Study([*DOPED.values(), *HALF.values(), U4, *STARTS.values()], report)

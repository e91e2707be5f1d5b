"""Lattices beyond the square one at half filling, and a sweep over doped ones."""

import itertools

import numpy as np

from dmet_mpi.report.plots import bands, sites
from dmet_mpi.report.plots.canvas import BLUE, GREY, RED, Record, label, panels
from dmet_mpi.report.plots.curves import column
from studies import docs, markdown
from studies.runner import Folder, Report, Study, dmet

TRANSITION = 3.8  # of the honeycomb lattice, in U / t, by quantum Monte Carlo

HONEYCOMB = {
    size: dmet(f"honeycomb_{size}", "honeycomb", f"fragments.shape={tile}")
    for size, tile in ((2, [1, 1]), (4, [2, 1]))
}
CUPRATE = {
    "With V": dmet("cuprate", "cuprate"),
    "V = 0": dmet("cuprate_v0", "cuprate", "system.V=0"),
}
HOLES = dmet("doped_alm", "hubbard_doped")
SWEEP = {
    (length, u, filling, t_prime): dmet(
        f"sweep_{length}_{u}_{filling}_{t_prime}",
        "hubbard_doped",
        f"system.shape=[{length},{length}]",
        f"system.U={u}",
        f"system.electrons={2 * round(filling * length**2 / 2)}",
        f"system.t_prime={t_prime}",
        "mean_field.smearing_beta=null",
    )
    for length, u, filling, t_prime in itertools.product(
        (8, 10, 12, 16), (4, 6, 8), (0.75, 0.875, 0.9375), (-0.2, 0, 0.2)
    )
}


def report(folder: Folder) -> Report:
    figure, (axes,) = panels(1, size=(5.5, 3.7))
    for (size, task), colour in zip(HONEYCOMB.items(), (BLUE, RED), strict=True):
        points = folder[task]["points"]
        moments = column([point["observables"] for point in points], "staggered_magnetization")
        axes.plot(column(points, "value"), moments, "o-", color=colour, label=f"{size} sites")
    axes.axvline(TRANSITION, color=GREY, ls="--", label="Monte Carlo transition")
    label(axes, "U / t", "staggered moment, as S_z")

    head = ("Run", "Energy a cell, eV", "Holes on Cu", "Its moment", "Gap, eV", "Iterations")
    tables = {
        "cuprate": markdown.table(
            head, [(name, *_cuprate(folder[t])) for name, t in CUPRATE.items()]
        ),
    }
    figures = {
        "honeycomb": figure,
        "cuprate": sites.figure(folder[CUPRATE["With V"]], "of the holes"),
        "doped_bands": bands.figure(folder[HOLES]),
    }
    return Report(tables, figures)


def _cuprate(run: Record) -> list[str]:
    observed = run["observables"]
    numbers = (
        3 * run["energy_per_site"],
        observed["populations"][0],
        abs(observed["spin_moments"][0]),
    )
    return [*(f"{each:.3f}" for each in (*numbers, run["gap"])), docs.iterations(run)]


def sweep_report(folder: Folder) -> Report:
    runs, rows = {key: folder[task] for key, task in SWEEP.items()}, []
    for length in sorted({key[0] for key in runs}):
        own = {key: run for key, run in runs.items() if key[0] == length}
        counts = [run["n_iterations"] for run in own.values() if run["converged"]]
        others = "; ".join(
            ", ".join(map(str, key[1:])) for key, run in own.items() if not run["converged"]
        )
        rows.append(
            (
                f"{length}x{length}",
                f"{len(counts)} of {len(own)}",
                f"{np.median(counts):g}",
                max(counts),
                sum(run["iterations"][-1]["tied"] for run in own.values()),
                others,
            )
        )
    head = (
        "Lattice",
        "Converged",
        "Median iterations",
        "Most",
        "Tied",
        "Not converged: U, filling, t'",
    )
    return Report({"sweep": markdown.table(head, rows)}, {})


STUDY = Study([*HONEYCOMB.values(), *CUPRATE.values(), HOLES], report)
SWEEP_STUDY = Study(list(SWEEP.values()), sweep_report)

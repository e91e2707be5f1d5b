"""The MP2 bath on ordinary molecules, against CCSD of each whole molecule."""

import numpy as np

from dmet_mpi.report.plots.canvas import BLUE, GREY, label, panels
from studies import markdown
from studies.molecule_set import CURVES, DISTANCES, MOLECULES, TORSIONS, Molecule, references
from studies.runner import Folder, Report, Study, Task, dmet

KCAL = 627.5095
# The error that each level promises: a share of the correlation energy, or this many hartree.
PROMISES = {"loose": None, "normal": (0.01, 1.6e-3), "tight": (0.002, 0.5e-3)}
ISOMERS = ("ethanol", "dimethyl ether")


def _task(name: str, molecule: Molecule, level: str) -> Task:
    keys = [f"system.{key}={value!r}" for key, value in molecule.system().items()]
    folder = "".join(letter if letter.isalnum() else "_" for letter in f"{name} {level}")
    return dmet(folder, "ethanol", *keys, f"dmet.accuracy={level}", "bath.method=mp2")


TASKS = {(n, level): _task(n, m, level) for level in PROMISES for n, m in MOLECULES.items()}
TASKS |= {(name, "tight"): _task(name, each, "tight") for name, each in CURVES.items()}


def report(folder: Folder) -> Report:
    runs, whole = {key: folder[task] for key, task in TASKS.items()}, references()
    correlation = np.array([whole[n]["hartree_fock"] - whole[n]["ccsd"] for n in MOLECULES])
    columns, summary = [], []
    for level, promise in PROMISES.items():
        errors = np.array([runs[n, level]["energy"] - whole[n]["ccsd"] for n in MOLECULES])
        estimates = np.array([runs[n, level]["error_estimate"] for n in MOLECULES])
        columns.append(
            [f"{1e3 * a:+.2f} ({1e3 * b:.1f})" for a, b in zip(errors, estimates, strict=True)]
        )
        timings = [runs[n, level]["iterations"][-1]["timings"] for n in MOLECULES]
        size, share = np.abs(errors), np.abs(errors) / correlation
        kept = f"{np.sum((share <= promise[0]) | (size <= promise[1]))}" if promise else ""
        summary.append(
            (
                f"`{level}`",
                f"{1e3 * np.median(size):.2f}",
                f"{1e3 * size.max():.2f}",
                f"{share.max():.2%}",
                kept,
                np.sum((size < 3 * estimates) | (size < 1e-3)),
                f"{max(each['error_estimate'] / each['total'] for each in timings):.0%}",
            )
        )
    rows = [
        (name, each.basis, f"{1e3 * size:.0f}", *cells)
        for (name, each), size, *cells in zip(MOLECULES.items(), correlation, *columns, strict=True)
    ]
    head = ["Level", "Median error", "Largest", "Largest share", f"Promise kept, of {len(rows)}"]
    head += ["Estimate holds", "Its largest share of the time"]
    differences, figure = _differences(runs, whole)
    tables = {
        "accuracy": markdown.table(head, summary),
        "accuracy-molecules": markdown.table(("Molecule", "Basis", "Correlation", *PROMISES), rows),
        "accuracy-differences": differences,
    }
    return Report(tables, {"accuracy": figure})


def _differences(runs: dict, whole: dict) -> tuple:
    """Energies in kcal/mol from the first of each series."""
    series = {
        "Water dimer, O to O / Å": (
            DISTANCES[::-1],
            [f"water dimer, {r}" for r in DISTANCES[::-1]],
        ),
        "Butane, torsion / degree": (TORSIONS, [f"butane, {angle}" for angle in TORSIONS]),
        "Ethanol to dimethyl ether": (None, ISOMERS),
    }
    (figure, both), rows = panels(2), []
    for (title, (places, names)), axes in zip(series.items(), [*both, None], strict=True):
        ours = KCAL * np.array([runs[name, "tight"]["energy"] for name in names])
        exact = KCAL * np.array([whole[name]["ccsd"] for name in names])
        ours, exact = ours - ours[0], exact - exact[0]
        steps = np.abs(np.diff(ours - exact)).max()
        rows.append(
            (title, f"{np.ptp(exact):.2f}", f"{np.abs(ours - exact).max():.3f}", f"{steps:.3f}")
        )
        if axes:
            axes.plot(places, exact, "-", color=GREY, label="CCSD, whole system")
            axes.plot(places, ours, "o", color=BLUE, label="tight")
            label(axes, title, "energy / (kcal/mol)")
    head = ("In kcal/mol", "Range of CCSD", "Largest error", "Its largest change between points")
    return markdown.table(head, rows), figure


STUDY = Study(list(TASKS.values()), report)

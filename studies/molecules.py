"""Ordinary molecules with the plain bath and each update, against CCSD of the whole molecule."""

from studies import docs, markdown
from studies.runner import Folder, Report, Study, Task, dmet, reference

SOURCES = {
    "water": ("water", ("sto-3g", "6-31g", "cc-pvdz")),
    "N2 at 1.6 Å": ("molecules/nitrogen", ("6-31g",)),
    "triplet O2": ("molecules/oxygen", ("6-31g",)),
    "OH radical": ("molecules/hydroxyl", ("6-31g",)),
    "butadiene": ("molecules/butadiene", ("sto-3g",)),
    "benzene": ("molecules/benzene", ("sto-3g",)),
    "water dimer": ("molecules/water_dimer", ("sto-3g", "6-31g")),
}


UPDATES = {"One shot": "none", "`alm`": "alm", "`projected`": "projected"}


def _tasks(source: str, basis: str) -> list[Task]:
    name, override = f"{source.removeprefix('molecules/')}_{basis}", f"system.basis={basis}"
    ours = [
        dmet(f"{name}_{fit}", source, override, f"fit.method={fit}") for fit in UPDATES.values()
    ]
    return [*ours, reference(f"{name}_ccsd", source, "whole_ccsd", override)]


TASKS = {
    (name, basis): _tasks(source, basis)
    for name, (source, bases) in SOURCES.items()
    for basis in bases
}


def report(folder: Folder) -> Report:
    rows = []
    for names, (*ours, whole) in TASKS.items():
        runs, ccsd = [folder[task] for task in ours], folder[whole]["ccsd"]
        errors = [
            " / ".join(f"{1e3 * (each - ccsd):+.1f}" for each in run["energies"].values())
            + docs.caveat(run)
            for run in runs
        ]
        last, mean_field = runs[1]["iterations"][-1], runs[1]["mean_field_energy"]
        fit = last["verdict"] + ", level shift" * bool(last["level_shift"])
        raised = f"{1e3 * (last['low_level_energy'] - mean_field):.0f}"
        rows.append([*names, f"{1e3 * (mean_field - ccsd):.0f}", *errors, fit, raised])
    head = ["Molecule", "Basis", "Correlation", *UPDATES, "`alm`'s fit", "Its D above Hartree-Fock"]
    return Report({"molecules": markdown.table(head, rows)}, {})


STUDY = Study([task for group in TASKS.values() for task in group], report)

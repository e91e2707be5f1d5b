"""Ordinary molecules with default settings, against CCSD of the whole molecule."""

from studies import docs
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


def _tasks(source: str, basis: str) -> tuple[Task, Task]:
    name, override = f"{source.removeprefix('molecules/')}_{basis}", f"system.basis={basis}"
    return dmet(name, source, override), reference(f"{name}_ccsd", source, "whole_ccsd", override)


TASKS = {
    (name, basis): _tasks(source, basis)
    for name, (source, bases) in SOURCES.items()
    for basis in bases
}


def report(folder: Folder) -> Report:
    head = ["Molecule", "Basis", "Fragments", "CCSD", "Mean field", "One-shot", "Self-consistent"]
    rows = []
    for names, (ours, whole) in TASKS.items():
        run, ccsd = folder[ours], folder[whole]["ccsd"]
        first, last = run["iterations"][0], run["iterations"][-1]
        starts = (f"{1e3 * (e - ccsd):+.2f}" for e in (run["mean_field_energy"], first["energy"]))
        fit = "anchored" if last["anchored"] else last["verdict"]
        cells = [len(run["fragments"]), f"{ccsd:.6f}", *starts, docs.error(run, ccsd)]
        rows.append([*names, *cells, docs.iterations(run), fit, f"{run['mismatch']:.0e}"])
    return Report({"molecules": docs.table([*head, "Iterations", "Fit", "Mismatch"], rows)}, {})


STUDY = Study([task for pair in TASKS.values() for task in pair], report)

"""Time against error for `dmet.accuracy`, and the growth of its cost with a molecule's length."""

from benchmarks.cases import DENSITY_FITTING, PROPANOL, accurate, alkane, changed
from benchmarks.measure import Bench, Record
from benchmarks.report import failed, gigabytes, judged, number
from studies.markdown import table

MOLECULES = {
    "Butane, 6-31G": (alkane(4), (1e-4,)),
    "Octane, 6-31G": (alkane(8), (1e-5, 1e-6)),
    "Gauche propanol, cc-pVDZ": (PROPANOL, (1e-5,)),
}
LEVELS = ("loose", "normal")
CARBONS = (8, 16, 24, 40)


def against_error(bench: Bench) -> str:
    head = ["Molecule", "Run", "Largest impurity", "CPU, s", "Error, mEh", "Times faster than CCSD"]
    rows = []
    for name in list(MOLECULES)[:1] if bench.quick else list(MOLECULES)[1:]:
        tables, thresholds = MOLECULES[name]
        runs = {"PySCF's CCSD": bench.measure(f"{name}, CCSD", "whole_ccsd", tables=tables)}
        for level in bench.choose(LEVELS[: len(thresholds)]):
            runs[f"`{level}`"] = bench.measure(level, "dmet", tables=accurate(tables, level))
        for threshold in thresholds if bench.peer else ():
            label = f"Vayesta's EWF at {threshold:g}"
            runs[label] = bench.measure(label, "ewf", tables=tables, threshold=threshold)
        whole = runs["PySCF's CCSD"]
        for label, run in runs.items():
            rows.append(failed(head, [name, label], run, whole) or [name, label, *_of(run, whole)])
            name = ""
    return table(head, rows)


def _of(run: Record, whole: Record) -> list[object]:
    error = 1e3 * (run["energy"] - whole["energy"])
    return [run["orbitals"], number(run["cpu"]), f"{error:+.2f}", number(whole["cpu"] / run["cpu"])]


def growth(bench: Bench) -> str:
    head = ["Carbons", "Impurities", "Largest", "CPU, s", "Mean field, s", "Baths, s"]
    head += ["Impurities, s", "A carbon, s", "Peak memory, GB", "In 8 GB"]
    rows = []
    for carbons in bench.choose(CARBONS):
        tables = accurate(changed(alkane(carbons), DENSITY_FITTING), "loose")
        run = bench.measure(f"{carbons} carbons", "dmet", tables=tables)
        rows.append(failed(head, [carbons], run) or [carbons, *_grown(run, carbons)])
    return table(head, rows)


def _grown(run: Record, carbons: int) -> list[object]:
    times = run["iterations"][0]["timings"]
    solves = times["impurities"] + times["error_estimate"]
    parts = run["cpu"], run["wall"] - times["total"], times["embedding"], solves, solves / carbons
    sizes = len(run["iterations"][0]["impurities"]), run["orbitals"]
    return [*sizes, *map(number, parts), gigabytes(run), judged(run["memory"] < 8e9)]

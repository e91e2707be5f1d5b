"""The fit alone: against the paper's algorithm, warm against cold, and against size."""

from pathlib import Path
from statistics import geometric_mean, median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.cases import NO_SYMMETRY, chain, changed, lattice
from benchmarks.measure import ROOT, Bench, Record
from benchmarks.report import failed, gigabytes, judged, number
from studies.markdown import table

PROBLEMS = ROOT / "tests" / "reference" / "fits"
UNMATCHABLE = "h36_size18"
WARM = {
    "6x6, half filled": lattice(6),
    "6x6, half filled, no symmetry": changed(lattice(6), NO_SYMMETRY),
    "6x6, 32 electrons": lattice(6, doped=True),
    "H36, size 3": chain(36, 3),
    "H36, size 6": chain(36, 6),
}
LENGTHS = (6, 8, 10, 12, 16, 20)


def cold(bench: Bench) -> str:
    head = ["Problem", "`alm`, ms", "`alm-gradient`, ms", "Times faster", "Mismatch, `alm`"]
    head += ["Mismatch, `alm-gradient`", "Tr(fD), `alm` less `alm-gradient`", "Verdict", "Accuracy"]
    paths = bench.choose(sorted(PROBLEMS.glob("*.npz"), key=_size))
    rows, ratios = [], []
    for path in paths:
        methods = ["alm", "alm-gradient"]
        run = bench.measure(
            path.stem, "fit", path=str(path), methods=methods, repeats=bench.repeats
        )
        if row := failed(head, [path.stem], run):
            rows.append(row)
            continue
        ours, paper = (run[method] for method in methods)
        ratios.append(paper["cpu"] / ours["cpu"])
        rows.append(
            [
                path.stem,
                *(number(1e3 * each["cpu"]) for each in (ours, paper)),
                number(ratios[-1]),
                *(f"{each['mismatch']:.1e}" for each in (ours, paper)),
                f"{ours['objective'] - paper['objective']:+.1e}",
                ours["verdict"],
                judged(accurate(path.stem, ours, paper)),
            ]
        )
    if len(ratios) < len(paths) or not paths:
        return table(head, rows)
    summary = [("Geometric mean", geometric_mean(ratios), 100), ("Minimum", min(ratios), 10)]
    lines = [[name, number(ratio), goal, judged(ratio >= goal)] for name, ratio, goal in summary]
    return f"{table(head, rows)}\n\n{table(['', 'Times faster', 'Target', 'Result'], lines)}"


def _size(path: Path) -> tuple[int, int, str]:
    with np.load(path) as problem:
        return problem["fragments"].size, problem["fragments"].shape[1], path.stem


def accurate(name: str, ours: Record, paper: Record) -> bool:
    if name == UNMATCHABLE:
        return bool(ours["verdict"] == "unmatched" and ours["mismatch"] <= 2.5e-3)
    return bool(
        ours["mismatch"] < 1e-8
        and ours["idempotency"] <= 1e-12
        and ours["softness"] <= 1e-5
        and ours["objective"] <= paper["objective"] + 1e-5
    )


def warm(bench: Bench) -> str:
    head = ["Run", "Cold, ms", "Steps", "Warm, ms", "Steps", "Times faster", "Target", "Result"]
    rows = []
    for name in bench.choose(list(WARM)):
        run = bench.side_by_side(name, {"alm": {"task": "dmet", "tables": WARM[name]}}, "cpu")[
            "alm"
        ]
        if row := failed(head, [name], run):
            rows.append(row)
            continue
        first, *later = (1e3 * each["timings"]["fit"] for each in run["iterations"])
        first_steps, *later_steps = (each["steps"] for each in run["iterations"])
        ratio = first / median(later)
        cells = [number(first), first_steps, number(median(later)), f"{median(later_steps):g}"]
        rows.append([name, *cells, number(ratio), "above 1", judged(ratio > 1)])
    return table(head, rows)


def growth(bench: Bench) -> str:
    head = ["Filling", "Orbitals", "CPU, s", "Steps", "Mismatch", "Verdict", "Peak memory, GB"]
    head += ["Target", "Result"]
    rows = []
    for filling, doped in (("half", False), ("8/9", True)):
        for length in bench.choose(LENGTHS):
            run = _lattice_fit(bench, f"{length}x{length}, {filling} filled", length, doped)
            if row := failed(head, [filling, length**2], run):
                rows.append(row)
                continue
            fit = run["alm"]
            cells = [number(fit["cpu"]), fit["steps"], f"{fit['mismatch']:.1e}", fit["verdict"]]
            met = judged(fit["mismatch"] < 1e-8 and fit["memory"] <= 2e9)
            rows.append([filling, length**2, *cells, gigabytes(fit), "matched in 2 GB", met])
    return table(head, rows)


def _lattice_fit(bench: Bench, label: str, length: int, doped: bool) -> Record:
    """The problem is made in another process, so that the peak memory is the fit's."""
    with TemporaryDirectory() as folder:
        path = str(Path(folder, "problem.npz"))
        made = bench.measure(
            f"{label}, one-shot run", "save_problem", tables=lattice(length, doped), path=path
        )
        if "failure" in made:
            return made
        return bench.measure(label, "fit", path=path, methods=["alm"], repeats=bench.repeats)

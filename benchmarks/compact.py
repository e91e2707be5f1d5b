"""`dmet.theory` on large, compact molecules, on two ranks that have 10 GB together."""

from pathlib import Path

import numpy as np

from benchmarks.cases import Tables, changed, ice
from benchmarks.measure import Bench, Record
from benchmarks.ranks import extrapolated, modelled, phase_seconds
from benchmarks.report import failed, judged, number
from dmet_mpi.report.theory_text import KCAL_PER_MOL
from studies.markdown import table

TRIPLES: Tables = {"dmet": {"theory": "ccsd(t)"}, "solver": {"max_memory_gb": 5.0}}
# The basis, the level, and the minutes that are allowed. The structures are from the sets L7
# (Sedlak et al., JCTC 9, 3364) and S12L (Grimme, Chem. Eur. J. 18, 9955).
LARGE = {
    "L7_ggg": ("def2-tzvp", "normal", 45),
    "L7_c2c2pd": ("def2-tzvp", "loose", 60),
    "S12L_5a": ("cc-pvdz", "loose", 90),
}
DIMER, MONOMERS = "L7_c2c2pd", [list(range(36)), list(range(36, 72))]
WATERS, EXPONENTS = (16, 32, 64), (2.5, 1.6, 1.5)
FOR_MP2, MANY, MOST, EFFICIENCIES = 32, 32, 256, (0.8, 0.5)  # waters, and then ranks
HEAD = ["Mean field, s", "Pairs and integrals, s", "Clusters, s", "Both ranks' peaks, GB"]
HEAD += ["The root alone"]


def _profile(run: Record) -> list[float]:
    phases = run["phases"]
    seconds = [phases[name]["seconds"] for name in ("embedding", "impurities")]
    alone = sum(each["root_alone"] for each in phases.values())
    share = alone / sum(sum(each["cpu_seconds"]) for each in phases.values())
    return [run["wall"] - sum(seconds), *seconds, run["all_memory"] / 1e9, share]


def _cells(run: Record) -> list[str]:
    *figures, share = _profile(run)
    return [*map(number, figures), f"{share:.2%}"]


def _waters(bench: Bench, molecules: int) -> Record:
    tables = changed(ice(molecules) | TRIPLES, {"dmet": {"domains": True}})
    return bench.measure(f"{molecules} waters", "job", 2, tables=tables)


def _tables(path: Path) -> Tables:
    basis, level, _ = LARGE[path.stem]
    system = {"kind": "molecule", "geometry": str(path.absolute()), "basis": basis}
    return changed(TRIPLES, {"system": system, "dmet": {"accuracy": level}})


def large(bench: Bench) -> str:
    head, rows = ["Molecule", "Basis and level", *HEAD, "Minutes"], []
    for path in (each for each in bench.molecules if each.stem in LARGE):
        basis, level, allowed = LARGE[path.stem]
        run = bench.measure(path.stem, "job", 2, tables=_tables(path))
        names = [path.stem, f"{basis}, {level}"]
        if not (row := failed(head, names, run)):
            minutes = run["wall"] / 60
            verdict = f"{number(minutes)} of {allowed}, {judged(minutes <= allowed)}"
            row = [*names, *_cells(run), verdict]
        rows.append(row)
    return table(head, rows)


def stack(bench: Bench) -> str:
    """The binding energy of the coronene dimer, with the counterpoise correction."""
    head, rows = ["Complex", "CCSD(T), kcal/mol", "MP2, kcal/mol"], []
    for path in (each for each in bench.molecules if each.stem == DIMER):
        tables = changed(_tables(path), {"system": {"monomers": MONOMERS}})
        run = bench.measure(DIMER, "job", 2, tables=tables)
        if not (row := failed(head, [DIMER], run)):
            energy, bar, mp2 = (KCAL_PER_MOL * each for each in run["interaction"])
            row = [DIMER, f"{-energy:.1f} ± {bar:.1f}", f"{-mp2:.1f}"]
        rows.append(row)
    return table(head, rows)


def waters(bench: Bench) -> str:
    head, rows, measured = ["Waters", *HEAD], [], []
    for molecules in (2,) if bench.quick else WATERS:
        run = _waters(bench, molecules)
        if not (row := failed(head, [molecules], run)):
            first, pairs, clusters, memory, _ = _profile(run)
            measured.append([molecules, first, pairs + clusters, memory])
            row = [molecules, *_cells(run)]
        rows.append(row)
    if len(measured) > 1:
        slopes = np.polyfit(np.log(measured)[:, 0], np.log(measured)[:, 1:], 1)[0]
        first, rest, memory = (
            f"{x:.2f} of {most}, {judged(x <= most)}"
            for x, most in zip(slopes, EXPONENTS, strict=True)
        )
        rows.append(["Exponent", first, f"Both together: {rest}", "", memory, ""])
    return table(head, rows)


def mp2(bench: Bench) -> str:
    """On one core. The errors are from the whole MP2, in the same auxiliary bases."""
    head = ["Run", "Process, s", "After the mean field, s", "Error of the correlation energy"]
    tables, runs = ice(2 if bench.quick else FOR_MP2), {}
    for label, domains in (("The whole MP2", False), ("In domains", True)):
        asked = tables | {"dmet": {"theory": "mp2", "domains": domains}}
        runs[label] = bench.measure(label, "job", tables=asked)
        if "phases" in runs[label]:
            runs[label]["after"] = runs[label]["phases"]["embedding"]["seconds"]
    if bench.psi4:
        job = {key: tables["system"][key] for key in ("atoms", "basis")}
        runs["Psi4's DLPNO-MP2"] = bench.measure("Psi4", "psi4", None, **job)
    whole = runs["The whole MP2"]
    rows = [
        failed(head, [label], run, whole)
        or [label, number(run["process"]), number(run["after"])]
        + [f"{run['correlation'] / whole['correlation'] - 1:+.3%}"]
        for label, run in runs.items()
    ]
    return table(head, rows)


def many_ranks(bench: Bench) -> str:
    """By the model of `ranks.many`. The efficiency is relative to that of two ranks."""
    head = ["Ranks", "Root alone, s", "Slowest ranks, s", "Network, s", "GB a rank"]
    head += ["Energy difference", "Efficiency"]
    molecules, many = (2, 3) if bench.quick else (FOR_MP2, MANY)
    keys: Tables = {"dmet": {"domains": True}, "solver": {"max_memory_gb": 0.8}}
    tables = changed(ice(molecules) | TRIPLES, keys)
    runs = {2: _waters(bench, molecules), many: bench.measure("many", "job", many, tables=tables)}
    if row := failed(head, [""], *runs.values()):
        return table(head, [row])
    work, rows = 2 * modelled(runs[2]), list[list[object]]()
    for ranks, run in runs.items():
        seconds = np.sum(list(map(phase_seconds, run["phases"].values())), axis=0)
        row = [ranks, *map(number, [*seconds, run["memory"] / 1e9])]
        rows.append([*row, f"{abs(run['energy'] - runs[2]['energy']):.0e}", ""])
    rows.append([f"{MOST}, extrapolated", *[""] * 6])
    gains = work / many / modelled(runs[many]), work / MOST / extrapolated(runs, MOST, MOST)
    for row, gain, target in zip(rows[1:], gains, EFFICIENCIES, strict=True):
        row[-1] = f"{gain:.0%} of {target:.0%}, {judged(gain >= target)}"
    return table(head, rows)

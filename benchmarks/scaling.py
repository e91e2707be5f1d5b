"""`dmet.theory` on large molecules: its growth with size, its domains, and what ranks gain."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.cases import Tables, alkane, changed
from benchmarks.measure import ROOT, Bench, Record
from benchmarks.ranks import CASES
from benchmarks.report import failed, judged, number
from studies.markdown import table

CARBONS = (16, 32, 64)
MEAN_FIELD = ("setup", "integrals", "mean_field")
PROFILE = ("integrals", "mean_field", "embedding", "impurities")
OF_DOMAINS = 2e-4  # the share of the correlation energy that they may change
AGREEMENT = 1e-6  # hartree, between numbers of ranks, in single precision
CAFFEINE = ROOT / "tests" / "reference" / "theory" / "caffeine.xyz"
IBUPROFEN = Path(__file__).with_name("ibuprofen.xyz")
TRIPLES: Tables = {"dmet": {"theory": "ccsd(t)", "accuracy": "normal"}}
SMALL = alkane(2) | TRIPLES


def molecule(geometry: Path) -> Tables:
    system = {"kind": "molecule", "geometry": str(geometry.absolute()), "basis": "cc-pvdz"}
    return TRIPLES | {"system": system}


def growth(bench: Bench) -> str:
    head = ["Carbons", "Domain, atoms", "Process, s", "The root alone, s"]
    head += ["Mean field, s", "After it, s", "Both ranks' peaks, GB"]
    rows, measured = [], []
    for carbons in (2,) if bench.quick else CARBONS:
        asked = {"dmet": {"theory": "ccsd(t)", "accuracy": "loose", "domains": True}}
        tables = changed(alkane(carbons, "cc-pvdz"), asked)
        run = bench.measure(f"{carbons} carbons", "job", ranks=2, tables=tables)
        if not (row := failed(head, [carbons], run)):
            first = sum(run["phases"][name]["seconds"] for name in MEAN_FIELD)
            measured.append([carbons, first, run["wall"] - first, run["all_memory"] / 1e9])
            alone = sum(each["root_alone"] for each in run["phases"].values())
            figures = run["process"], alone, *measured[-1][1:]
            row = [carbons, run["domain"], *map(number, figures)]
        rows.append(row)
    if len(measured) > 1:
        logs = np.log(measured)
        slopes = np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
        rows.append(["Exponent", "", "", "", *(f"{slope:.2f}" for slope in slopes)])
    return table(head, rows)


def domains(bench: Bench) -> str:
    head = ["Molecule", "Domain, atoms", "Integrals, s", "Mean field, s", "MP2, s", "Clusters, s"]
    head += ["Both ranks' peaks, GB", "Correlation energy", "Bar", "Change of the energy"]
    cases = {path.stem: molecule(path) for path in bench.molecules or [CAFFEINE]}
    rows = []
    for name, tables in ({"H8": SMALL} if bench.quick else cases).items():
        whole, local = (
            bench.measure(f"{name}, {x}", "job", 2, tables=changed(tables, {"dmet": x}))
            for x in ({"domains": False}, {"domains": True})
        )
        if row := failed(head, [name], whole, local):
            rows.append(row)
            continue
        share = abs((local["energy"] - whole["energy"]) / whole["correlation"])
        rows.append([name, "no domains", *_profile(whole), ""])
        verdict = f"{share:.3%}, {judged(share < OF_DOMAINS)}"
        rows.append(["", local["domain"], *_profile(local), verdict])
    return table(head, rows)


def _profile(run: Record) -> list[str]:
    figures = [*(run["phases"][name]["seconds"] for name in PROFILE), run["all_memory"] / 1e9]
    return [*map(number, figures), f"{run['correlation']:.6f}", f"{run['bar']:.4f}"]


def two_ranks(bench: Bench) -> str:
    """Two unrelated jobs are timed only where a target is missed, as they may explain that."""
    head = ["Work", "1 rank, s", "2 ranks, s", "Energy difference", "Speed-up"]
    head += ["That of two unrelated jobs", "Target", "Result"]
    cases = {
        "Ibuprofen, `loose`": (changed(molecule(IBUPROFEN), {"dmet": {"accuracy": "loose"}}), 1.75),
        "Hexadecane in impurities": (CASES["Hexadecane, one shot"], 1.75),
    }
    rows = []
    for name, (tables, target) in ({"H8": (SMALL, 0.0)} if bench.quick else cases).items():
        jobs = {f"-n {n}": {"task": "job", "ranks": n, "tables": tables} for n in (1, 2)}
        one, two = bench.side_by_side(name, jobs, "process", long=60).values()
        gain, both = one.get("process", 0) / two.get("process", 1), []
        if 0 < gain < target:
            with ThreadPoolExecutor() as threads:
                both = [threads.submit(bench.measure, name, **jobs["-n 1"]) for _ in range(2)]
        unrelated = [each.result() for each in both]
        if row := failed(head, [name], one, two, *unrelated):
            rows.append(row)
            continue
        limit = sum(one["process"] / each["process"] for each in unrelated)
        difference = abs(one["energy"] - two["energy"])
        verdict = judged(gain >= target or gain >= 0.95 * limit)
        row = [name, number(one["process"]), number(two["process"]), f"{difference:.0e}"]
        row += [number(gain), number(limit) if limit else "", target]
        rows.append([*row, verdict if difference <= AGREEMENT else "**other energy**"])
    return table(head, rows)

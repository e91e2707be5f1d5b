"""`dmet.theory` on large molecules: its growth with size, its domains, and what ranks gain."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.cases import NO_SYMMETRY, ONE_SHOT, PROPANOL, Tables, alkane, changed
from benchmarks.measure import ROOT, Bench, Record
from benchmarks.ranks import modelled, phase_seconds
from benchmarks.report import failed, gigabytes, judged, number
from studies.markdown import table

CARBONS = (16, 32, 64)
MANY, EFFICIENCY = 32, 0.75  # ranks, and the target for them
LONGEST, MOST = 100, 256  # the carbons and the ranks that the alkanes are extrapolated to
MEAN_FIELD = ("setup", "integrals", "mean_field")
PROFILE = ("integrals", "mean_field", "embedding", "impurities")
OF_DOMAINS = 3e-4  # the share of the correlation energy that they may change
AGREEMENT = 1e-6  # hartree, between numbers of ranks, in single precision
CAFFEINE = ROOT / "tests" / "reference" / "theory" / "caffeine.xyz"
TRIPLES: Tables = {"dmet": {"theory": "ccsd(t)", "accuracy": "normal"}}
SMALL = alkane(2) | TRIPLES
WHOLE: Tables = {"fragments": {"atoms_per_fragment": 12}, "solver": {"method": "ccsd"}}


def molecule(geometry: Path) -> Tables:
    system = {"kind": "molecule", "geometry": str(geometry.absolute()), "basis": "cc-pvdz"}
    return TRIPLES | {"system": system}


def growth(bench: Bench) -> str:
    head = ["Carbons", "Domain, atoms", "Process, s", "The root alone, s"]
    head += ["Mean field, s", "After it, s", "Both ranks' peaks, GB"]
    rows, measured, work = [], [], []
    for carbons in (2,) if bench.quick else CARBONS:
        asked = {"dmet": {"theory": "ccsd(t)", "accuracy": "loose", "domains": True}}
        tables = changed(alkane(carbons, "cc-pvdz"), asked)
        run = bench.measure(f"{carbons} carbons", "job", ranks=2, tables=tables)
        if not (row := failed(head, [carbons], run)):
            first = sum(run["phases"][name]["seconds"] for name in MEAN_FIELD)
            measured.append([carbons, first, run["wall"] - first, run["all_memory"] / 1e9])
            work.append([carbons, *_cpu_seconds(run)])
            figures = run["process"], work[-1][1], *measured[-1][1:]
            row = [carbons, run["domain"], *map(number, figures)]
        rows.append(row)
    if len(measured) > 1:
        logs = np.log(measured)
        slopes = np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
        rows.append(["Exponent", "", "", "", *(f"{slope:.2f}" for slope in slopes)])
    return table(head, rows) + (f"\n\n{_extrapolated(np.log(work[-2:]))}" if work[1:] else "")


def _cpu_seconds(run: Record) -> tuple[float, float, float]:
    """Those of the root alone, and what the ranks share in the mean field and after it."""
    phases = run["phases"]
    shared = {name: sum(each["cpu_seconds"]) - each["root_alone"] for name, each in phases.items()}
    first = sum(shared[name] for name in MEAN_FIELD)
    return sum(each["root_alone"] for each in phases.values()), first, sum(shared.values()) - first


def _extrapolated(logs: np.ndarray) -> str:
    """Amdahl's law on powers of the length. The mean field can use a rank for each carbon, and the
    rest one for each domain that symmetry leaves."""
    slopes, offsets = np.polyfit(logs[:, 0], logs[:, 1:], 1)
    alone, first, rest = np.exp(offsets) * LONGEST**slopes
    seconds = alone + first / min(MOST, LONGEST) + rest / min(MOST, LONGEST // 2)
    gain = (alone + first + rest) / seconds
    return (
        f"Extrapolated from the last two rows, C{LONGEST}H{2 * LONGEST + 2} takes {seconds:.0f} s "
        f"on {MOST} ranks, of which the root works alone on one core for {alone:.0f} s. That is "
        f"{number(gain)} times as fast as one rank, or {gain / MOST:.0%} efficient."
    )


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
        "Caffeine, `normal`": (molecule(CAFFEINE), 1.8),
        "Propanol, `exact`: one cluster": (
            changed(PROPANOL | TRIPLES, {"dmet": {"accuracy": "exact"}}),
            1.6,
        ),
        "Propanol as one CCSD impurity": (PROPANOL | ONE_SHOT | WHOLE, 1.6),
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


def many_ranks(bench: Bench) -> str:
    """By the model of `ranks.many`."""
    head = ["Ranks", "CPU, min", "Root alone, s", "Slowest ranks, s", "Network, s", "GB a rank"]
    head += ["Energy difference", "Speed-up", "Efficiency", "Target"]
    keys: Tables = NO_SYMMETRY | {"bath": {"threshold": 1e-4}}
    large = changed(alkane(32, "cc-pvdz") | TRIPLES, keys)
    tables, counts = (SMALL, (1, 2)) if bench.quick else (large, (1, MANY))
    # The ranks peak at 19 GB together. The estimate is half as much again, and would refuse 24 GB.
    limits = {1: tables, counts[1]: changed(tables, {"solver": {"max_memory_gb": 1.5}})}
    runs = [bench.measure(f"-n {n}", "job", n, tables=limits[n]) for n in counts[::-1]][::-1]
    if row := failed(head, [""], *runs):
        return table(head, [row])
    rows = []
    for ranks, run in zip(counts, runs, strict=True):
        gain, phases = modelled(runs[0]) / modelled(run), run["phases"].values()
        figures = sum(_cpu_seconds(run)) / 60, *np.sum(list(map(phase_seconds, phases)), axis=0)
        row = [ranks, *map(number, figures), gigabytes(run)]
        row += [
            f"{abs(run['energy'] - runs[0]['energy']):.0e}",
            number(gain),
            f"{gain / ranks:.0%}",
        ]
        verdict = f"{EFFICIENCY:.0%}, {judged(gain / ranks >= EFFICIENCY)}"
        rows.append([*row, verdict if ranks == MANY else ""])
    return table(head, rows)

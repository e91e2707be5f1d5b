"""Two ranks against one by the clock; many ranks by the CPU time and the traffic of real jobs."""

import math
from collections.abc import Mapping

from benchmarks import solids
from benchmarks.cases import (
    DENSITY_FITTING,
    NO_SYMMETRY,
    ONE_SHOT,
    Tables,
    accurate,
    alkane,
    changed,
    lattice,
)
from benchmarks.measure import Bench, Record
from benchmarks.report import failed, gigabytes, judged, number, seconds
from studies.markdown import table

GROUPS: Tables = {"fragments": {"automatic": "groups"}, "solver": {"method": "ccsd"}}
ONE_SOLVE: Tables = ONE_SHOT | {"dmet": {"chemical_potential": False}}
RING: Tables = ONE_SOLVE | {
    "system": {"kind": "hubbard", "shape": [42], "U": 4.0},
    "mean_field": {"method": "uhf"},
    "fragments": {"shape": [7]},
    "solver": {"tolerance": 1e-5},
}
FOURTEEN, LONG = "One impurity of 14 orbitals", "C32H66, STO-3G, `normal`, no symmetry"
DIAMOND = "Diamond, 3x3x3, `loose`"
CASES = {
    "6x6, no symmetry": changed(lattice(6), NO_SYMMETRY),
    "Hexadecane, one shot": changed(alkane(16), DENSITY_FITTING | ONE_SHOT | GROUPS),
    "Octane, `normal`": accurate(alkane(8), "normal"),
    FOURTEEN: RING,
    DIAMOND: solids.example("diamond"),
    LONG: accurate(changed(alkane(32, "sto-3g"), DENSITY_FITTING | NO_SYMMETRY), "normal"),
}
FOUR_BY_TWO = changed(
    lattice(8), ONE_SOLVE | {"fragments": {"shape": [4, 2]}, "solver": {"tolerance": 1e-3}}
)
# The ranks that the impurities can use, and the efficiency that is asked for at so many ranks.
MANY = {FOURTEEN: (58, 8, 0.6), LONG: (32, 32, 0.75)}
COUNTS, EXTRAPOLATED = (1, 2, 4, 8, 16, 32), 256
SOLVES = ("impurities", "error_estimate")
TARGET, CRYSTAL_TARGET, AGREEMENT = 1.7, 1.6, 1e-8
BANDWIDTH, LATENCY = 5e9, 1e-5  # bytes a second and rank; seconds for each step of a collective


def phase_seconds(phase: Record) -> tuple[float, float, float]:
    """On cores of their own: the root alone, the slowest rank of each call, and the network."""
    steps = phase["exchanges"] * math.log2(len(phase["cpu_seconds"]))
    network = max(phase["bytes_sent"]) / BANDWIDTH + steps * LATENCY
    return phase["root_alone"], phase["slowest"], network


def modelled(run: Record) -> float:
    return sum(sum(phase_seconds(phase)) for phase in run["phases"].values())


def extrapolated(runs: Mapping[int, Record], useful: int, ranks: int) -> float:
    """Each phase's slowest rank as a + b / P through the two largest jobs, with P at most `useful`
    in the solves. The root's time stays, and the network's grows as log P."""
    (few, first), (many, last), total = *list(runs.items())[-2:], 0.0
    for name, phase in last["phases"].items():
        root, slowest, network = phase_seconds(phase)
        slope = (first["phases"][name]["slowest"] - slowest) / (1 / few - 1 / many)
        reach = max(min(ranks, useful), many) if name in SOLVES else ranks
        slowest -= min(max(slope, 0), slowest * many) * (1 / many - 1 / reach)
        total += root + slowest + network * math.log(ranks, many)
    return total


def measured(bench: Bench) -> str:
    head = ["Work", "1 rank, s", "2 ranks, s", "Energy difference", "GB a rank, 1 and 2"]
    head += ["The run on 2, s", "Its model, s", "Speed-up", "Target", "Result"]
    rows = []
    for name in list(CASES)[:1] if bench.quick else list(CASES)[1:]:
        jobs = {f"-n {n}": {"task": "job", "ranks": n, "tables": CASES[name]} for n in (1, 2)}
        one, two = bench.side_by_side(name, jobs, "process", long=math.inf).values()
        if row := failed(head, [name], one, two):
            rows.append(row)
            continue
        speed_up, difference = one["process"] / two["process"], abs(one["energy"] - two["energy"])
        row = [name, seconds(one, "process"), seconds(two, "process"), f"{difference:.0e}"]
        row += [f"{gigabytes(one)}, {gigabytes(two)}", number(two["wall"]), number(modelled(two))]
        target = CRYSTAL_TARGET if name == DIAMOND else TARGET
        verdict = judged(speed_up >= target) if difference <= AGREEMENT else "**other energy**"
        rows.append([*row, number(speed_up), target, verdict])
    return table(head, rows)


def many(bench: Bench) -> str:
    head = ["Work", "Ranks", "Root alone, s", "Slowest ranks, s", "Network, s", "MB sent a rank"]
    head += ["GB a rank", "Energy difference", "Speed-up", "Efficiency", "Target"]
    rows: list[list[object]] = []
    for name, (useful, at, target) in (
        {next(iter(CASES)): (9, 2, 0)} if bench.quick else MANY
    ).items():
        runs = {
            ranks: bench.measure(f"{name}, -n {ranks}", "job", ranks, tables=CASES[name])
            for ranks in COUNTS[: 2 if bench.quick else None]
        }
        if row := failed(head, [name], *runs.values()):
            rows.append(row)
            continue
        for ranks, run in runs.items():
            phases, gain = run["phases"].values(), modelled(runs[1]) / modelled(run)
            times = (f"{sum(each):.2f}" for each in zip(*map(phase_seconds, phases), strict=True))
            sent = max(map(sum, zip(*(phase["bytes_sent"] for phase in phases), strict=True)))
            row = [name * (ranks == 1), ranks, *times, f"{sent / 1e6:.0f}", gigabytes(run)]
            row += [f"{abs(run['energy'] - runs[1]['energy']):.0e}", number(gain)]
            verdict = f"{target:.0%}, {judged(gain / ranks >= target)}" * (ranks == at)
            rows.append([*row, f"{gain / ranks:.0%}", verdict])
        gain = modelled(runs[1]) / extrapolated(runs, useful, EXTRAPOLATED)
        label, efficiency = f"{EXTRAPOLATED}, extrapolated", f"{gain / EXTRAPOLATED:.0%}"
        rows.append(["", label, *[""] * 6, number(gain), efficiency, ""])
    return table(head, rows)


def large_impurity(bench: Bench) -> str:
    head = ["Solver", "Ranks", "Wall time, s", "GB a rank", "Energy a site", "Double occupancy"]
    tables = changed(FOUR_BY_TWO, {"fragments": {"shape": [2, 2]}} if bench.quick else {})
    dmrg: Tables = {"solver": {"method": "dmrg", "bond_dimension": 600, "tolerance": 1e-5}}
    rows = []
    for name, ranks, changes in bench.choose([("FCI", 2, {}), ("DMRG, 600 states", 1, dmrg)]):
        run = bench.measure(name, "job", ranks=ranks, tables=changed(tables, changes))
        if not (row := failed(head, [name, ranks], run)):
            row = [name, ranks, number(run["wall"]), gigabytes(run)]
            row += [f"{run['energy']:.6f}", f"{run['double_occupancy']:.6f}"]
        rows.append(row)
    return table(head, rows)

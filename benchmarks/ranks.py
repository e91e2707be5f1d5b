"""Two ranks against one, measured; many ranks, predicted from measured task times."""

import math
from collections.abc import Sequence

from benchmarks import sizes
from benchmarks.cases import NO_SYMMETRY, ONE_SHOT, Tables, chain, changed, lattice
from benchmarks.measure import Bench, Record
from benchmarks.report import failed, judged, number, seconds
from dmet_mpi.parallel.pool import balance, makespan
from studies.docs import table

CASES = {
    "6x6, no symmetry": changed(lattice(6), NO_SYMMETRY),
    "H36, size 3": chain(36, 3),
    "H36, size 9, no symmetry, one-shot": changed(chain(36, 9), NO_SYMMETRY | ONE_SHOT),
}
TARGET = 1.8
AGREEMENT = 1e-9
MANY = (16, 64, 256)
TWELVE_ORBITALS: Tables = {
    "system": {"shape": [18, 12], "electrons": 216},
    "fragments": {"shape": [3, 2], "symmetry": False},
}
LARGE_IMPURITIES = {"18x12, 3x2 fragments, no symmetry": changed(lattice(12), TWELVE_ORBITALS)}


def serial_seconds(run: Record) -> float:
    """The wall time of a one-rank run outside its impurities' tasks."""
    return float(run["wall"] - sum(sum(c.values()) for c in _costs(run)))


def predicted_seconds(run: Record, ranks: int) -> float:
    """The serial time, and each iteration's busiest rank under the pool's own assignment."""
    solves = sum(makespan(costs, balance(costs, ranks)) for costs in _costs(run))
    return float(serial_seconds(run) + solves)


def _costs(run: Record) -> list[dict[int, float]]:
    return [
        {each["fragment"]: each["seconds"] for each in iteration["impurities"]}
        for iteration in run["iterations"]
    ]


def measured(bench: Bench) -> str:
    head = ["Work", "Impurities", "1 rank, s", "2 ranks, s", "Energy difference", "Serial share"]
    head += ["Model's speed-up", "Machine's limit", "Speed-up", "Target", "Result"]
    rows = []
    for name in bench.choose(list(CASES)):
        jobs = {f"-n {n}": {"task": "dmet", "ranks": n, "tables": CASES[name]} for n in (1, 2)}
        jobs["two copies"] = jobs["-n 2"] | {"copies": True}
        one, two, copies = bench.side_by_side(name, jobs, "wall", long=math.inf).values()
        if row := failed(head, [name], one, two, copies):
            rows.append(row)
            continue
        speed_up, difference = one["wall"] / two["wall"], abs(one["energy"] - two["energy"])
        same = one["converged"] and two["converged"] and difference <= AGREEMENT
        rows.append(
            [
                name,
                sizes.impurities(one),
                seconds(one, "wall"),
                seconds(two, "wall"),
                f"{difference:.0e}",
                f"{serial_seconds(one) / one['wall']:.1%}",
                number(one["wall"] / predicted_seconds(one, 2)),
                number(2 * one["wall"] / copies["wall"]),
                number(speed_up),
                TARGET,
                judged(speed_up >= TARGET) if same else "**not at equal accuracy**",
            ]
        )
    return table(head, rows)


def predicted(bench: Bench) -> str:
    return _predictions(bench, bench.choose((sizes.PLAIN_LATTICES, sizes.CHAINS)))


def predicted_for_large_impurities(bench: Bench) -> str:
    return _predictions(bench, [CASES if bench.quick else LARGE_IMPURITIES])


def _predictions(bench: Bench, all_series: Sequence[dict[str, Tables]]) -> str:
    head = ["Work", "Impurities", "1 rank, s (measured)", "Serial share (measured)"]
    head += [f"Predicted efficiency (speed-up), {ranks} ranks" for ranks in MANY]
    rows = []
    for series in all_series:
        name = bench.choose(list(series))[-1]
        run = bench.once(name, "dmet", tables=series[name])
        if row := failed(head, [name], run):
            rows.append(row)
            continue
        gains = {ranks: run["wall"] / predicted_seconds(run, ranks) for ranks in MANY}
        share = f"{serial_seconds(run) / run['wall']:.1%}"
        cells = [f"{gain / ranks:.0%} ({number(gain)})" for ranks, gain in gains.items()]
        rows.append([name, sizes.impurities(run), number(run["wall"]), share, *cells])
    return table(head, rows)

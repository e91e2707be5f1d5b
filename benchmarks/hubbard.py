"""The square Hubbard lattice beside the data of LeBlanc et al. (PRX 5, 041041), and its spectrum.

The file of `--hubbard` has a row for each model, with the columns t_prime, U, filling, energy (of
the infinite lattice), energy_error, and energy_2x2, moment_2x2 and pairing_2x2 (of their DMET).
"""

import csv
from statistics import median

from benchmarks.cases import Tables
from benchmarks.measure import Bench
from benchmarks.report import failed, judged, number
from studies.markdown import table

MODEL = ("t_prime", "U", "filling")
NAMES = ["t'", "U", "Filling"]
# The bar was calibrated without these. They have each U and each filling twice, and both t'.
HELD_OUT = [(-0.2, 2, 1), (0, 2, 0.8), (-0.2, 4, 0.875), (0, 4, 0.6)]
HELD_OUT += [(0, 6, 1), (-0.2, 6, 0.8), (0, 8, 0.875), (-0.2, 8, 0.6)]
ALLOWED = {"energy": 0.003, "moment": 0.015, "pairing": 0.015}


def _rows(bench: Bench) -> list[dict[str, float]]:
    lines = bench.hubbard.read_text(encoding="utf-8").splitlines() if bench.hubbard else []
    return [{key: float(cell) for key, cell in row.items()} for row in csv.DictReader(lines)]


def _model(row: dict[str, float], **more: object) -> Tables:
    return {"system": {"kind": "hubbard"} | {key: row[key] for key in MODEL} | more}


def paired(bench: Bench) -> str:
    """On 40x40 sites. The table has the rows that differ by more than is allowed."""
    head, rows, every = (
        [*NAMES, *(f"{key.title()}, ours and theirs" for key in ALLOWED)],
        [],
        _rows(bench),
    )
    for row in bench.choose(every):
        tables = _model(row, shape=[40, 40]) | {"mean_field": {"pairing": "d"}}
        names = [f"{row[key]:g}" for key in MODEL]
        run = bench.measure(
            ", ".join(names), "job", tables=tables | {"fragments": {"shape": [2, 2]}}
        )
        if lost := failed(head, names, run):
            rows.append(lost)
        elif not run["converged"] or any(
            abs(run[k] - row[f"{k}_2x2"]) > x for k, x in ALLOWED.items()
        ):
            rows.append(names + [f"{run[key]:.4f}, {row[f'{key}_2x2']:.4f}" for key in ALLOWED])
    count = len(bench.choose(every))
    return f"{count - len(rows)} of {count} models agree. These do not:\n\n{table(head, rows)}"


def limit(bench: Bench) -> str:
    head, rows, bars, held = [*NAMES, "`normal`", "Published", "Held", "Minutes"], [], [], 0
    for row in bench.choose([x for x in _rows(bench) if tuple(x[k] for k in MODEL) in HELD_OUT]):
        names = [f"{row[key]:g}" for key in MODEL]
        run = bench.measure(
            ", ".join(names), "job", 2, tables=_model(row) | {"dmet": {"accuracy": "normal"}}
        )
        if not (cells := failed(head, names, run)):
            bars.append(run["limit_error"])
            held += (holds := abs(run["energy"] - row["energy"]) <= bars[-1])
            cells = [*names, f"{run['energy']:.4f} ± {bars[-1]:.4f}"]
            cells += [f"{row['energy']:.4f} ± {row['energy_error']:.4f}", "yes" if holds else "no"]
            cells.append(number(run["process"] / 60))
        rows.append(cells)
    middle = median(bars or [1.0])
    return (
        f"{table(head, rows)}\n\nThe bar holds {held} times, {judged(held >= 7)}. "
        f"Its median is {middle:.4f}, {judged(middle < 0.015)}."
    )


def spectrum(bench: Bench) -> str:
    """Whole processes on one core, at U = 8 in 2x2 fragments."""
    head, rows = ["60x60 sites", "Without `[spectra]`, s", "With it, s"], []
    cases = {"Half filled": (1.0, None), "Filling 7/8": (0.875, None), "With pairs": (0.875, "d")}
    for label, (filling, pairing) in bench.choose(list(cases.items())):
        tables = _model({"t_prime": 0, "U": 8, "filling": filling}, shape=[60, 60])
        tables |= {"fragments": {"shape": [2, 2]}, "mean_field": {"pairing": pairing}}
        tables |= {"fit": {"region": "impurity"}, "bath": {"interacting": False}}
        runs = [bench.measure(label, "job", tables=tables | more) for more in ({}, {"spectra": {}})]
        rows.append(failed(head, [label], *runs) or [label, *(number(x["process"]) for x in runs)])
    return table(head, rows)

"""Solids beside PySCF's k-point CCSD and Vayesta, with the mean field apart."""

import time
import tomllib
from typing import Any

import numpy as np

from benchmarks.cases import Tables, changed
from benchmarks.measure import ROOT, Bench, Record
from benchmarks.report import failed, number
from studies.markdown import table

FOLDER = ROOT / "inputs" / "crystals"
MEAN_FIELD = ("setup", "integrals", "mean_field")
SOLIDS = {"h-BN": "boron_nitride", "Diamond": "diamond"}
KMESH = [3, 3, 1]  # KRCCSD grows as the fourth power of the k-points
HEAD = ["Solid", "Run", "Integrals and mean field, s", "The rest, s", "Correlation, mEh", "Error"]


def example(name: str) -> Tables:
    return tomllib.loads((FOLDER / f"{name}.toml").read_text())


def mean_field(tables: Tables) -> Any:
    from pyscf.pbc import gto, scf

    system = tables["system"]
    keys = {"basis": system["basis"], "pseudo": system.get("pseudo"), "verbose": 0}
    keys |= {"fractional": system.get("fractional", False), "max_memory": 8000}
    cell = gto.M(
        a=np.multiply(system["cell"], system.get("scale", 1)), atom=system["atoms"], **keys
    )
    return scf.KRHF(cell, cell.make_kpts(system["kmesh"]), exxdiv=None).density_fit().run()


def whole(tables: Tables) -> Record:
    from pyscf.pbc import cc

    mf = mean_field(tables)
    first = time.process_time()
    energy = cc.KRCCSD(mf).run().e_corr
    return {"before": first, "after": time.process_time() - first, "correlation": energy}


def compared(bench: Bench) -> str:
    rows = []
    for solid, name in ({"H chain": "hydrogen_chain"} if bench.quick else SOLIDS).items():
        system: Record = {"exxdiv": "none"} | ({} if bench.quick else {"kmesh": KMESH})
        runs = _runs(bench, changed(example(name), {"system": system}))
        exact = next(iter(runs.values()))
        for label, run in runs.items():
            first = [solid * (run is exact), label]
            if not (row := failed(HEAD, first, run, exact)):
                row = [*first, number(run["before"]), number(run["after"])]
                row.append(f"{1e3 * run['correlation']:.2f}")
                row.append(f"{run['correlation'] / exact['correlation'] - 1:+.2%}")
            rows.append(row)
    return table(HEAD, rows)


def _runs(bench: Bench, tables: Tables) -> dict[str, Record]:
    runs = {"PySCF's KRCCSD": bench.measure("KRCCSD", "whole_crystal", tables=tables)}
    for level in bench.choose(["loose", "normal"]):
        label, asked = f"`{level}`", {"dmet": {"theory": "ccsd", "accuracy": level}}
        run = bench.measure(label, "job", 1, tables=changed(tables, asked))
        if "failure" not in run:
            before = sum(run["phases"][phase]["seconds"] for phase in MEAN_FIELD)
            run |= {"before": before, "after": run["wall"] - before}
        runs[label] = run
    if bench.peer:
        label = "Vayesta's EWF at 1e-05"
        runs[label] = bench.measure(label, "crystal_ewf", tables=tables, threshold=1e-5)
    return runs

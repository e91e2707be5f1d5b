"""A solid beside PySCF's k-point CCSD and Vayesta, with the mean field apart."""

import time
import tomllib
from typing import Any

from benchmarks.cases import Tables, changed
from benchmarks.measure import ROOT, Bench, Record
from benchmarks.report import failed, number
from studies.docs import table

FOLDER = ROOT / "inputs" / "crystals"
MEAN_FIELD = ("setup", "integrals", "mean_field")


def mean_field(tables: Tables) -> Any:
    from pyscf.pbc import gto, scf

    system = tables["system"]
    keys = {"basis": system["basis"], "pseudo": system.get("pseudo"), "verbose": 0}
    cell = gto.M(a=system["cell"], atom=system["atoms"], max_memory=8000, **keys)
    return scf.KRHF(cell, cell.make_kpts(system["kmesh"]), exxdiv=None).density_fit().run()


def whole(tables: Tables) -> Record:
    from pyscf.pbc import cc

    mf = mean_field(tables)
    first = time.process_time()
    energy = cc.KRCCSD(mf).run().e_corr
    return {"before": first, "after": time.process_time() - first, "correlation": energy}


def compared(bench: Bench) -> str:
    name = "hydrogen_chain" if bench.quick else "boron_nitride"
    tables = tomllib.loads((FOLDER / f"{name}.toml").read_text())
    tables = changed(tables, {"system": {"exxdiv": "none"}})
    runs = {"PySCF's KRCCSD": bench.measure("KRCCSD", "whole_crystal", tables=tables)}
    for level, ranks in bench.choose([("loose", 1), ("normal", 1), ("normal", 2)]):
        label = f"`{level}`" + f", {ranks} ranks" * (ranks > 1)
        run = bench.measure(
            label, "job", ranks, tables=changed(tables, {"dmet": {"accuracy": level}})
        )
        if "failure" not in run:
            before = sum(run["phases"][phase]["seconds"] for phase in MEAN_FIELD)
            run |= {"before": before, "after": run["wall"] - before}
        runs[label] = run
    if bench.peer:
        label = "Vayesta's EWF at 1e-05"
        runs[label] = bench.measure(label, "crystal_ewf", tables=tables, threshold=1e-5)
    head = ["Run", "Integrals and mean field, s", "The rest, s", "Correlation energy, mEh", "Error"]
    exact, rows = runs["PySCF's KRCCSD"], []
    for label, run in runs.items():
        if not (row := failed(head, [label], run, exact)):
            row = [
                label,
                number(run["before"]),
                number(run["after"]),
                f"{1e3 * run['correlation']:.2f}",
            ]
            row.append(f"{run['correlation'] / exact['correlation'] - 1:+.1%}")
        rows.append(row)
    return table(head, rows)

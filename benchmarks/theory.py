"""`dmet.theory`: time against error beside PySCF and the local codes, and the kernels' rates."""

import time
from importlib.util import find_spec
from typing import Any

import numpy as np

import dmet_mpi
from benchmarks.cases import Tables, chain, changed
from benchmarks.measure import ROOT, Bench, Record
from benchmarks.report import failed, judged, number
from dmet_mpi.common import silent
from dmet_mpi.solvers.factorized.ccsd import Equations
from dmet_mpi.solvers.factorized.problem import Channel, Problem
from dmet_mpi.solvers.factorized.triples import triples_energy
from studies.markdown import table

MOLECULES = ("ethyl_acetate", "propanol")
LEVELS = ("loose", "normal", "tight")
LNO_THRESHOLDS = (1e-4, 1e-5)  # of the occupied orbitals; that of the virtual ones is a tenth
EWF_THRESHOLDS = (1e-6, 1e-7)
HEAD = [
    "Molecule",
    "Run",
    "Process, s",
    "CCSD error, mEh",
    "(T) error, mEh",
    "Times faster than the first",
]


def against_error(bench: Bench) -> str:
    rows = []
    for name in ["H6"] if bench.quick else MOLECULES:
        atoms = str(ROOT / "tests" / "reference" / "theory" / f"{name}.xyz")
        given = {"atoms": chain(6, 1)["system"]["atoms"]} if bench.quick else {"geometry": atoms}
        tables: Tables = {"system": {"kind": "molecule", "basis": "cc-pvdz", **given}}
        runs = {
            "PySCF's fitted CCSD(T)": bench.measure(
                f"{name}, PySCF", "whole_triples", tables=tables
            )
        }
        runs |= {f"`{x}`": _ours(bench, tables, "ccsd(t)", x) for x in bench.choose(LEVELS)}
        for threshold in LNO_THRESHOLDS if name == MOLECULES[-1] and find_spec("pyscf.lno") else ():
            label = f"LNO-CCSD(T) at {threshold:g}"
            runs[label] = bench.measure(label, "lno", tables=tables, threshold=threshold)
        rows += _rows(name.replace("_", " ").capitalize(), runs)
    if bench.peer:  # Vayesta has no frozen core, and no triples
        tables = changed(tables, {"system": {"frozen_core": False}})
        runs = {f"`{x}`": _ours(bench, tables, "ccsd", x) for x in ("exact", "loose", "normal")}
        for threshold in EWF_THRESHOLDS:
            label = f"Vayesta's EWF at {threshold:g}"
            runs[label] = bench.measure(label, "fitted_ewf", tables=tables, threshold=threshold)
        rows += _rows("The same, CCSD with all electrons", runs)
    return table(HEAD, rows)


def _ours(bench: Bench, tables: Tables, theory: str, level: str) -> Record:
    asked = changed(tables, {"dmet": {"theory": theory, "accuracy": level}})
    return bench.measure(f"{theory}, {level}", "theory", tables=asked)


def _rows(name: str, runs: dict[str, Record]) -> list[list[object]]:
    whole, rows = next(iter(runs.values())), []
    for label, run in runs.items():
        first = [name if run is whole else "", label]
        rows.append(failed(HEAD, first, run, whole) or [*first, *_of(run, whole)])
    return rows


def _of(run: Record, whole: Record) -> list[object]:
    errors = [
        f"{1e3 * (run[k] - whole[k]):+.2f}" if run.get(k) else "" for k in ("ccsd", "triples")
    ]
    return [number(run["process"]), *errors, number(whole["process"] / run["process"])]


def ours(tables: Tables) -> Record:
    return dict(dmet_mpi.run(tables, output="run").correlation_energies)


def mean_field(tables: Tables) -> Any:
    """PySCF's with JK fitting, which then holds the RI fitting for whatever follows."""
    from pyscf import df, gto, lib

    lib.misc.ASYNC_IO = False
    system = tables["system"]
    atoms = system.get("atoms") or system["geometry"]
    mol = gto.M(atom=atoms, basis=system["basis"], verbose=0, max_memory=12000)
    mf = mol.RHF().density_fit().run()
    veff = mf.get_veff()
    mf.with_df = df.DF(mol, df.make_auxbasis(mol, mp2fit=True)).build()
    mf.get_veff = lambda *_, **__: veff
    return mf


def whole_triples(tables: Tables) -> Record:
    from pyscf import cc

    ccsd = cc.CCSD(mean_field(tables)).set_frozen().set(async_io=False)
    eris = ccsd.ao2mo()
    return {"ccsd": ccsd.kernel(eris=eris)[0], "triples": ccsd.ccsd_t(eris=eris)}


def lno(tables: Tables, threshold: float) -> Record:
    """pyscf-forge's, on Pipek-Mezey orbitals and with its MP2 correction."""
    from pyscf import lo, mp
    from pyscf.data.elements import chemcore
    from pyscf.lno import LNOCCSD_T

    mf = mean_field(tables)
    frozen = chemcore(mf.mol)
    local = lo.PipekMezey(mf.mol, mf.mo_coeff[:, frozen : mf.mol.nelec[0]]).kernel()
    solver = LNOCCSD_T(mf, local, [[k] for k in range(local.shape[1])], frozen=frozen)
    solver.lno_thresh = [threshold, threshold / 10]
    solver.kernel()
    mp2 = mp.MP2(mf, frozen=frozen).kernel(with_t2=False)[0]
    ccsd = solver.e_corr_ccsd_pt2corrected(mp2)
    return {"ccsd": ccsd, "triples": solver.e_corr_ccsd_t_pt2corrected(mp2) - ccsd}


def kernels(bench: Bench) -> str:
    o, v = (4, 20) if bench.quick else (15, 100)
    run, head = (
        bench.measure("kernels", "rates", o=o, v=v),
        ["Kernel", "CPU, s", "Share of sgemm", "Half"],
    )
    if row := failed(head, ["all"], run):
        return table(head, [row])
    rows = [[k, number(s), f"{x:.0%}", judged(x >= 0.5)] for k, (s, x) in run["kernels"].items()]
    return f"{table(head, rows)}\n\nsgemm ran at {run['sgemm'] / 1e9:.0f} GFLOP/s."


def rates(o: int, v: int) -> Record:
    """On random factors. Only the operations of the leading matrix products are counted."""
    n, naux, rng = o + v, 3 * (o + v), np.random.default_rng(0)
    factors, square = (
        0.002 * rng.standard_normal((naux, n, n), np.float32),
        rng.random((1500, 1500), np.float32),
    )
    problem = Problem(
        (Channel(-1 - rng.random(o), 1 + rng.random(v), factors + factors.mT, np.eye(o) / 2),)
    )
    start, equations, sgemm = problem.first_order(), Equations(problem, silent), []

    def seconds(work: Any) -> float:
        first = time.process_time()
        for _ in range(10):
            square @ square
        sgemm.append(20 * len(square) ** 3 / ((second := time.process_time()) - first))
        work()
        return time.process_time() - second

    step = (o * n * v) ** 2 / 2 + 8 * (o * v) ** 3 + 5 * naux * (o * v) ** 2 + 2 * o**4 * v**2
    work = {
        "CCSD, 7 steps": (
            lambda: [equations.residuals(start) for _ in range(7)],
            7 * step + naux * (n * v) ** 2,
        ),
        "(T) with a projector": (
            lambda: triples_energy(problem, start, 0, silent),
            2 * n * (o * v) ** 3,
        ),
    }
    times = {name: seconds(each) for name, (each, _) in work.items()}
    seconds(lambda: None)
    rate = float(np.mean(sgemm))
    return {"sgemm": rate, "kernels": {k: (t, work[k][1] / t / rate) for k, t in times.items()}}

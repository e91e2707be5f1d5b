"""Whole runs on one core, beside the plain settings, the paper's fit, Vayesta and libDMET."""

from dataclasses import dataclass
from typing import Any

from benchmarks.cases import GRADIENT, PLAIN, Tables, chain, changed, lattice, paired_lattice
from benchmarks.measure import Bench, Record
from benchmarks.report import failed, iterations, judged, number, seconds
from studies.markdown import table

HEAD = ["Work", "Run", "CPU, s", "Iterations", "Energy", "Difference (allowed)", "Time over ours"]
HEAD += ["Target", "Result"]
OURS = "dmet_mpi"
SIZES = (3, 1, 2, 4)
LATTICE_AGREEMENT = 1e-6  # t a site
DOPED_AGREEMENT = 5e-6  # as in tests/reference/cases/expected.json
PAIRED_AGREEMENT = 2e-3  # as in tests/reference/orders/expected.json
CHAIN_AGREEMENT = 1e-5  # hartree; likewise
PEER_CHAIN_AGREEMENT = 1e-3  # Vayesta's CCSD impurities are not quite ours; see the docs


@dataclass(frozen=True)
class Rival:
    job: Record  # the arguments of `Bench.measure`
    agreement: float  # how far its energy may be from ours for the times to be comparable
    target: float | None = None  # how many times slower than ours it should be


def half_filled(bench: Bench) -> str:
    tables = lattice(6)
    rivals = {"plain settings": Rival(_ours(changed(tables, PLAIN)), LATTICE_AGREEMENT)}
    if bench.peer:
        rivals["Vayesta, stock"] = Rival(_vayesta(tables, False), LATTICE_AGREEMENT, 4)
        rivals["Vayesta, tuned"] = Rival(_vayesta(tables, True), LATTICE_AGREEMENT, 10)
    return _report({"6x6, half filled": _race(bench, "6x6", tables, rivals, LATTICE_AGREEMENT)})


def chains(bench: Bench) -> str:
    races, atoms = {}, 12 if bench.quick else 36
    for size in bench.choose(SIZES):
        name, tables = f"H{atoms}, size {size}", chain(atoms, size)
        rivals = {"plain settings": Rival(_ours(changed(tables, PLAIN)), CHAIN_AGREEMENT)}
        if bench.peer and size in bench.stock_sizes:
            rivals["Vayesta, stock"] = Rival(_vayesta(tables, False), PEER_CHAIN_AGREEMENT, 15)
        if bench.peer:
            rivals["Vayesta, tuned"] = Rival(_vayesta(tables, True), PEER_CHAIN_AGREEMENT, 5)
        races[name] = _race(bench, name, tables, rivals, CHAIN_AGREEMENT)
    return _report(races)


def doped(bench: Bench) -> str:
    name, tables = f"6x6, {36 if bench.quick else 32} electrons", lattice(6, doped=not bench.quick)
    baseline = Rival(_ours(changed(tables, GRADIENT)), DOPED_AGREEMENT, 20)
    rivals = {"`alm-gradient` without DIIS": baseline}
    return _report({name: _race(bench, name, tables, rivals, DOPED_AGREEMENT)})


def paired(bench: Bench) -> str:
    length = 12 if bench.quick else 60
    name, tables = f"{length}x{length}, d-wave", paired_lattice(length)
    job = {"task": "libdmet", "tables": tables}
    rivals = {"libDMET": Rival(job, PAIRED_AGREEMENT, 10)} if bench.libdmet else {}
    return _report({name: _race(bench, name, tables, rivals, LATTICE_AGREEMENT)})


def _ours(tables: Tables, files: bool = False) -> Record:
    return {"task": "dmet", "tables": tables, "files": files}


def _vayesta(tables: Tables, tuned: bool) -> Record:
    return {"task": "vayesta", "tables": tables, "tuned": tuned}


def _race(
    bench: Bench, label: str, tables: Tables, rivals: dict[str, Rival], agreement: float
) -> dict[str, tuple[Rival, Record]]:
    field = {
        OURS: Rival(_ours(tables), agreement),
        f"{OURS}, with checkpoints": Rival(_ours(tables, files=True), agreement),
        **rivals,
    }
    runs = bench.side_by_side(label, {name: each.job for name, each in field.items()}, "cpu")
    return {name: (field[name], runs[name]) for name in field}


def _report(races: dict[str, dict[str, tuple[Rival, Record]]]) -> str:
    rows, notes = [], []
    for work, race in races.items():
        ours = race[OURS][1]
        for name, (rival, run) in race.items():
            names = [work if name == OURS else "", name]
            rows.append(failed(HEAD, names, run, ours) or names + compare(rival, run, ours))
            if "failure" not in run:
                notes += _notes(name, run)
    return f"{table(HEAD, rows)}\n\n{' '.join(dict.fromkeys(notes))}".strip()


def compare(rival: Rival, run: Record, ours: Record) -> list[Any]:
    """A ratio meets its target only if both runs converged, and to the same energy."""
    cells: list[Any] = [seconds(run, "cpu"), iterations(run), f"{run['energy']:.7f}"]
    if run is ours:
        return [*cells, "", "", "converged", judged(ours["converged"])]
    difference, ratio = abs(run["energy"] - ours["energy"]), run["cpu"] / ours["cpu"]
    cells += [f"{difference:.1e} ({rival.agreement:.0e})", number(ratio), rival.target or ""]
    if not (run["converged"] and ours["converged"] and difference <= rival.agreement):
        return [*cells, "**not at equal accuracy**"]
    return [*cells, judged(ratio >= rival.target) if rival.target else ""]


def _notes(name: str, run: Record) -> list[str]:
    """The tolerances as the run itself states them, and any import that the warm-up missed."""
    notes = []
    if name == OURS:
        stated = {
            f"{section}.{key}": value
            for section, keys in run["input"].items()
            for key, value in keys.items()
            if key.endswith("tolerance")
        }
        notes.append(f"Tolerances of {OURS}: {_listed(stated)}.")
    if "version" in run:
        notes.append(f"Of Vayesta {run['version']}: {_listed(run['tolerances'])}.")
    if run.get("imported"):
        notes.append(f"The time of '{name}' includes importing {', '.join(run['imported'][:3])}.")
    return notes


def _listed(tolerances: dict[str, float]) -> str:
    return ", ".join(f"`{key}` {value:.0e}" for key, value in tolerances.items())

"""Dipoles from the clusters, and excited states."""

from math import dist, hypot

from ase import Atoms
from ase.build import molecule

from benchmarks.cases import Tables, changed
from benchmarks.measure import Bench
from benchmarks.report import failed, judged, number
from dmet_mpi.report.theory_text import ELECTRON_VOLTS
from studies.complexes import chain
from studies.markdown import table

# Of the G2 set, each with its basis and its spin. The method was chosen on four others.
POLAR = {
    "Methanol": ("CH3OH", "aug-cc-pvdz", 0),
    "Acetone": ("CH3COCH3", "cc-pvdz", 0),
    "Nitromethane": ("CH3NO2", "cc-pvdz", 0),
    "Pyrrole": ("C4H4NH", "cc-pvdz", 0),
    "Ethoxy radical": ("CH3CH2O", "cc-pvdz", 1),
}
DEBYE, SLOWER = 0.03, 2.5
# The basis, and the lowest singlet and triplet in eV: the best estimates in aug-cc-pVTZ of the
# QUEST database of Loos, Jacquemin and co-workers (CC BY-SA 4.0).
QUEST = {
    "QUEST_water": ("aug-cc-pvtz", 7.626, 7.248),
    "QUEST_formaldehyde": ("aug-cc-pvdz", 3.966, 3.572),
    "QUEST_ethylene": ("aug-cc-pvdz", 7.367, 4.545),
    "QUEST_acetone": ("aug-cc-pvdz", 4.468, 4.128),
    "QUEST_butadiene": ("aug-cc-pvdz", 6.222, 3.362),
}
CLOSE, CARBONS = 0.25, (4, 16)


def _system(atoms: Atoms, basis: str, spin: int = 0) -> Tables:
    text = "; ".join(f"{each.symbol} {each.x} {each.y} {each.z}" for each in atoms)
    return {"system": {"kind": "molecule", "atoms": text, "basis": basis, "spin": spin}}


def dipoles(bench: Bench) -> str:
    head = ["Molecule", "Whole CCSD, debye", "Mean field's error", "Error at `normal`"]
    head, rows = [*head, "Time over the energy's"], []
    for name, (formula, basis, spin) in bench.choose(list(POLAR.items())):
        system = _system(molecule(formula), "6-31g" if bench.quick else basis, spin)
        levels: list[Tables] = [
            {"dmet": {"merge": False}},
            {"dmet": {"merge": False, "density": True}},
            {"dmet": {"accuracy": "exact", "density": True}, "solver": {"tolerance": 1e-4}},
        ]
        base = system | {"dmet": {"theory": "ccsd"}}
        runs = [bench.measure(name, "job", tables=changed(base, each)) for each in levels]
        if not (row := failed(head, [name], *runs)):
            plain, ours, whole = (each["dipole"] for each in runs)
            error, ratio = dist(ours, whole), runs[1]["wall"] / runs[0]["wall"]
            row = [name, f"{hypot(*whole):.3f}", f"{dist(plain, whole):.3f}"]
            row += [f"{error:.3f}, {judged(error <= DEBYE)}"]
            row += [f"{ratio:.2f}, {judged(ratio <= SLOWER)}"]
        rows.append(row)
    return table(head, rows)


def excitations(bench: Bench) -> str:
    head, rows = ["Molecule", "Basis", "State", "Ours, eV", "Error from the best estimate", "s"], []
    for path in (each for each in bench.molecules if each.stem in QUEST):
        basis, *published = QUEST[path.stem]
        system = {"kind": "molecule", "geometry": str(path.absolute()), "basis": basis}
        for state, spin, best in zip(("Singlet", "Triplet"), (0, 2), published, strict=True):
            tables: Tables = {"system": system, "excited": {"roots": 1, "spin": spin}}
            names = [path.stem.removeprefix("QUEST_").capitalize(), basis, state]
            run = bench.measure(f"{path.stem}, {state}", "job", tables=tables)
            if not (row := failed(head, names, run)):
                energy, bar = (ELECTRON_VOLTS * each for each in run["excitation"])
                error = f"{energy - best:+.2f}, {judged(abs(energy - best) <= CLOSE)}"
                row = [*names, f"{energy:.3f} ± {bar:.3f}", error, number(run["wall"])]
            rows.append(row)
    return table(head, rows)


def ketone(carbons: int) -> Atoms:
    """A straight alkan-2-one, whose oxygen stands between the hydrogens that it replaces."""
    atoms, first = chain(f"H{'C' * carbons}H", [180] * (carbons - 1)), carbons + 4
    outward = atoms.positions[first : first + 2].mean(axis=0) - atoms.positions[2]
    del atoms[first : first + 2]
    return atoms + Atoms("O", [atoms.positions[2] + 1.22 * outward / hypot(*outward)])


def chromophore(bench: Bench) -> str:
    head, rows = ["Carbons", "Lowest singlet, eV", "Cluster", "Mean field, s", "The rest, s"], []
    for carbons in bench.choose(CARBONS):
        tables = _system(ketone(carbons), "sto-3g" if bench.quick else "cc-pvdz")
        run = bench.measure(f"C{carbons}", "job", 2, tables=tables | {"excited": {"roots": 1}})
        if not (row := failed(head, [carbons], run)):
            energy, bar = (ELECTRON_VOLTS * each for each in run["excitation"])
            rest = sum(run["phases"][name]["seconds"] for name in ("embedding", "impurities"))
            row = [carbons, f"{energy:.3f} ± {bar:.3f}", "{} + {}".format(*run["excited_cluster"])]
            row += [number(run["wall"] - rest), number(rest)]
        rows.append(row)
    return table(head, rows)

"""`dmet.theory` on molecules that played no part in choosing its thresholds and exponents.

The reference is `accuracy = "exact"`, which the tests hold to PySCF's CCSD(T).
"""

from functools import partial

import numpy as np
from ase import Atoms
from ase.build import molecule

from studies import markdown
from studies.molecule_set import Molecule, g2, linear_complex
from studies.runner import Folder, Report, Study, Task, dmet

PROMISES = {"loose": 5e-3, "normal": 1e-3, "tight": 3e-4}  # shares of the correlation energy
PARTS = {"ccsd": "CCSD", "triples": "(T)"}


def acetate() -> Atoms:
    """Acetic acid without its proton."""
    atoms = molecule("CH3COOH")
    oxygens = [atom.index for atom in atoms if atom.symbol == "O"]
    del atoms[
        min(
            (a.index for a in atoms if a.symbol == "H"),
            key=lambda h: atoms.get_distances(h, oxygens).min(),
        )
    ]
    return atoms


MOLECULES = {
    "benzene": g2("C6H6", "cc-pvdz"),
    "furan": g2("C4H4O", "cc-pvdz"),
    "thiophene": g2("C4H4S", "def2-svp"),
    "pyrrole": g2("C4H4NH", "def2-svp"),
    "isobutane": g2("isobutane", "cc-pvdz"),
    "trimethylamine": g2("C3H9N", "cc-pvdz"),
    "tert-butyl radical": g2("C3H9C", "def2-svp", spin=1),
    "ethoxy radical": g2("CH3CH2O", "cc-pvdz", spin=1),
    "acetate": Molecule(acetate, "aug-cc-pvdz", charge=-1),
    "dimethylzinc": Molecule(partial(linear_complex, "Zn", "C", 1.93, 1.09), "def2-svp"),
    "ethanol": g2("CH3CH2OH", "cc-pvtz"),
    "acetonitrile": g2("CH3CN", "cc-pvtz"),
    "nitromethane": g2("CH3NO2", "def2-tzvp"),
    "acetone": g2("CH3COCH3", "def2-tzvp"),
    "chloroethane": g2("CH3CH2Cl", "def2-tzvp"),
}


def _task(name: str, each: Molecule, level: str) -> Task:
    keys = [f"system.{key}={value!r}" for key, value in each.system().items()]
    keys += ["solver.tolerance=2e-5"] if level == "exact" else []  # good to 1e-6, in half the time
    folder = "".join(letter if letter.isalnum() else "_" for letter in f"theory {name} {level}")
    return dmet(folder, "propanol", *keys, f"dmet.accuracy={level}")


TASKS = {
    (n, level): _task(n, m, level) for level in ("exact", *PROMISES) for n, m in MOLECULES.items()
}


def report(folder: Folder) -> Report:
    def values(level: str, key: str) -> np.ndarray:
        return np.array([[folder[TASKS[n, level]][key][part] for part in PARTS] for n in MOLECULES])

    exact = values("exact", "correlation_energies")
    total, summary, columns = -exact.sum(axis=1, keepdims=True), [], []
    for level, promise in PROMISES.items():
        errors, bars = (
            values(level, "correlation_energies") - exact,
            values(level, "error_estimates"),
        )
        counts = [len(folder[TASKS[name, level]]["clusters"]) for name in MOLECULES]
        is_whole = [
            len(set(map(str, folder[TASKS[n, level]]["clusters"][0]["orbitals"]))) == 1 and c == 1
            for n, c in zip(MOLECULES, counts, strict=True)
        ]
        columns.append(
            [
                f"{a:+.3f}, {b:+.3f}{' *' if whole else ''}"
                for (a, b), whole in zip(100 * errors / total, is_whole, strict=True)
            ]
        )
        for name, error, bar in zip(PARTS.values(), np.abs(errors.T), bars.T, strict=True):
            share = error / total[:, 0]
            summary.append(
                (
                    f"`{level}`, {name}",
                    f"{np.median(share):.3%}",
                    f"{share.max():.3%}",
                    f"{np.sum(share <= promise)}",
                    f"{np.sum(error <= bar)}",
                    f"{np.median(bar) / np.median(error):.1f}",
                )
            )
    head = ["Level", "Median error", "Largest", f"Promise kept, of {len(MOLECULES)}", "Bar holds"]
    rows = [
        (n, m.basis, *cells) for (n, m), *cells in zip(MOLECULES.items(), *columns, strict=True)
    ]
    tables = {
        "theory": markdown.table([*head, "Median bar over median error"], summary),
        "theory-molecules": markdown.table(("Molecule", "Basis", *PROMISES), rows),
    }
    return Report(tables, {})


STUDY = Study(list(TASKS.values()), report)

"""The inputs that are timed, as the tables that `dmet_mpi.run` takes."""

from itertools import product
from typing import Any

import numpy as np

Tables = dict[str, dict[str, Any]]

NO_SYMMETRY: Tables = {"fragments": {"symmetry": False}}
NO_DIIS: Tables = {"dmet": {"acceleration": "none"}}
PLAIN: Tables = NO_SYMMETRY | NO_DIIS | {"solver": {"warm_start": False}}
GRADIENT: Tables = NO_DIIS | {"fit": {"method": "alm-gradient"}}
ONE_SHOT: Tables = {"fit": {"method": "none"}}
DENSITY_FITTING: Tables = {"system": {"density_fitting": True}}


def lattice(length: int, doped: bool = False) -> Tables:
    """The square Hubbard lattice at U = 8 in 2x2 tiles, half filled or at 8/9 of that."""
    electrons = 2 * round(length**2 * 4 / 9) if doped else length**2
    return {
        "system": {"kind": "hubbard", "shape": [length, length], "U": 8.0, "electrons": electrons},
        "mean_field": {"method": "uhf"} | ({"smearing_beta": 100.0} if doped else {}),
        "fragments": {"shape": [2, 2]},
        "solver": {"method": "fci"},
        "dmet": {"stability": False},  # which the codes that it is compared with do not test
    }


def paired_lattice(length: int) -> Tables:
    """The same at a filling of 7/8, with singlet d-wave pairs and the bare bath."""
    changes: Tables = {"system": {"electrons": length**2 * 7 // 8}, "mean_field": {"pairing": "d"}}
    return changed(lattice(length), changes | {"fit": {"triplet_pairs": False}})


def chain(atoms: int, size: int) -> Tables:
    """Hydrogen atoms 1 angstrom apart along z, `size` of them to a fragment."""
    geometry = "\n".join(f"H 0 0 {z}" for z in range(atoms))
    return {
        "system": {"kind": "molecule", "atoms": geometry, "basis": "sto-6g"},
        "mean_field": {"method": "rhf"},
        "fragments": {"atoms_per_fragment": size},
        "solver": {"method": "ccsd"},
    }


def alkane(carbons: int, basis: str = "6-31g") -> Tables:
    """The all-trans chain with tetrahedral angles, and bonds of 1.53 and 1.09 angstrom."""
    along, across = (2 / 3) ** 0.5, (1 / 3) ** 0.5
    atoms = []
    for i in range(carbons):
        side = (-1) ** i
        x, y = 1.53 * along * i, 1.53 * across * side / 2
        atoms += [("C", x, y, 0.0)]
        atoms += [("H", x, y + 1.09 * across * side, 1.09 * along * z) for z in (1, -1)]
        for end in [-1] * (i == 0) + [1] * (i == carbons - 1):
            atoms += [("H", x + 1.09 * along * end, y - 1.09 * across * side, 0.0)]
    geometry = "\n".join(f"{symbol} {x:.10f} {y:.10f} {z:.10f}" for symbol, x, y, z in atoms)
    return {"system": {"kind": "molecule", "atoms": geometry, "basis": basis}}


def ice(molecules: int) -> Tables:
    """A ball of cubic ice, with the oxygens 2.76 angstrom apart. Its chains of hydrogen bonds
    point in turn one way and the other, so it has no large dipole."""
    bonds = np.array([[1, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]])
    cells = [x for x in product(range(-12, 13, 2), repeat=3) if sum(x) % 4 == 0]
    oxygens = [(np.add(x, k), (1 - 2 * k) * bonds) for x in cells for k in (0, 1)]
    oxygens.sort(key=lambda each: np.linalg.norm(each[0] - (0.3, 0.5, 0.8)))
    lines = []
    for place, towards in oxygens[:molecules]:
        given = [x for x in towards if (x[0] > 0) == (2 * place[2] + x[2]) // 4 % 2]
        points = [2.76 * place, *(2.76 * place + 0.96 * x for x in given)] / np.sqrt(3)
        lines += [
            f"{s} {x:.8f} {y:.8f} {z:.8f}" for s, (x, y, z) in zip("OHH", points, strict=True)
        ]
    return {"system": {"kind": "molecule", "atoms": "\n".join(lines), "basis": "cc-pvdz"}}


def accurate(tables: Tables, level: str) -> Tables:
    return changed(tables, {"dmet": {"accuracy": level}, "bath": {"method": "mp2"}})


def changed(tables: Tables, changes: Tables) -> Tables:
    return {name: tables.get(name, {}) | changes.get(name, {}) for name in tables | changes}


def warm_up(tables: Tables) -> Tables:
    """A small run that imports what `tables` needs, on impurities of another size than theirs."""
    if tables["system"]["kind"] == "hubbard":
        small: Tables = {
            "system": {"shape": [6, 6], "electrons": 36},
            "fragments": {"shape": [1, 2]},
        }
    elif "atoms_per_fragment" not in tables.get("fragments", {}):
        small = {"system": {"atoms": chain(8, 1)["system"]["atoms"], "basis": "sto-3g"}}
    else:
        size = 1 if tables["fragments"]["atoms_per_fragment"] == 2 else 2
        small = {
            "system": {"atoms": chain(8, size)["system"]["atoms"]},
            "fragments": {"atoms_per_fragment": size},
        }
    return changed(tables, small | {"dmet": {"max_iterations": 2}, "fit": {"max_outer": 10}})

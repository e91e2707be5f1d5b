"""The molecules on which `dmet.accuracy` is judged, and their whole-system CCSD from PySCF alone.

Geometries of named molecules are those of the G2 set (Curtiss et al.) and the S22 set (Jurecka et
al.), as ASE ships them. `python -m studies.molecule_set` computes the references that are missing.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.collections import s22
from pyscf import cc, gto, scf

REFERENCES = Path(__file__).with_suffix(".json")


@dataclass(frozen=True)
class Molecule:
    build: Callable[[], Atoms]
    basis: str = "6-31g"
    charge: int = 0
    spin: int = 0

    def system(self) -> dict[str, Any]:
        """The [system] table."""
        rows = (f"{a.symbol} {a.x:.8f} {a.y:.8f} {a.z:.8f}" for a in self.build())
        keys = {"basis": self.basis, "charge": self.charge, "spin": self.spin}
        return {"kind": "molecule", "atoms": "; ".join(rows), **keys}


def g2(name: str, basis: str = "6-31g", spin: int = 0) -> Molecule:
    return Molecule(partial(molecule, name), basis, spin=spin)


def linear_complex(metal: str, donor: str, bond: float, to_hydrogen: float) -> Atoms:
    """A metal between two tetrahedral XH3 groups."""
    atoms = Atoms(metal)
    for side in (1, -1):
        atoms += Atoms(donor, [(0, 0, side * bond)])
        for angle in 2 * np.pi * np.arange(3) / 3:
            direction = np.array([8**0.5 * np.cos(angle), 8**0.5 * np.sin(angle), 1]) / 3
            atoms += Atoms("H", [side * (to_hydrogen * direction + (0, 0, bond))])
    return atoms


def water_dimer(distance: float | None = None) -> Atoms:
    """With the oxygens `distance` angstrom apart; by default at equilibrium."""
    atoms = s22["Water_dimer"]
    if distance:
        atoms.set_distance(0, 3, distance, fix=0, indices=[3, 4, 5])
    return atoms


def butane(torsion: float) -> Atoms:
    """One ethyl group turned rigidly about the central bond, to this dihedral angle in degrees."""
    atoms = molecule("trans-butane")
    ethyl = [a.index for a in atoms if atoms.get_distances(a.index, [2, 3]).min() < 1.2]
    atoms.set_dihedral(0, 1, 2, 3, torsion, indices=ethyl)
    return atoms


MOLECULES = {
    "propane": g2("C3H8"),
    "ethanol": g2("CH3CH2OH"),
    "dimethyl ether": g2("CH3OCH3"),
    "acetone": g2("CH3COCH3"),
    "acetic acid": g2("CH3COOH"),
    "acetamide": g2("CH3CONH2"),
    "acetonitrile": g2("CH3CN"),
    "nitromethane": g2("CH3NO2"),
    "chloroethane": g2("CH3CH2Cl"),
    "dimethyl sulfoxide": g2("C2H6SO"),
    "butadiene": g2("butadiene"),
    "isobutane": g2("isobutane"),
    "furan": g2("C4H4O"),
    "benzene": g2("C6H6"),
    "isopropyl radical": g2("C3H7", spin=1),
    "ethoxy radical": g2("CH3CH2O", spin=1),
    "acetyl radical": g2("CH3CO", spin=1),
    "dimethylzinc": Molecule(partial(linear_complex, "Zn", "C", 1.93, 1.09)),
    "diamminecopper(I)": Molecule(partial(linear_complex, "Cu", "N", 1.90, 1.02), charge=1),
    "formic acid dimer": Molecule(lambda: s22["Formic_acid_dimer"]),
    "water dimer": Molecule(water_dimer, "cc-pvdz"),
    "methanol": g2("CH3OH", "cc-pvdz"),
    "formic acid": g2("HCOOH", "cc-pvdz"),
}
DISTANCES, TORSIONS = (2.6, 2.8, 3.0, 3.3, 3.8, 4.5, 6.0), (180, 150, 120, 90, 60, 30, 0)
CURVES = {
    **{f"water dimer, {r}": Molecule(partial(water_dimer, r), "cc-pvdz") for r in DISTANCES},
    **{f"butane, {angle}": Molecule(partial(butane, angle)) for angle in TORSIONS},
}


def whole_ccsd(system: dict[str, Any]) -> dict[str, float]:
    """On the Hartree-Fock solution at which PySCF's stability analysis ends, for an open shell."""
    keys = {key: system[key] for key in ("basis", "charge", "spin")}
    mf = scf.HF(gto.M(atom=system["atoms"], verbose=0, **keys)).run(conv_tol=1e-11, max_cycle=200)
    while system["spin"] and not (found := mf.stability(return_status=True))[2]:
        mf.run(mf.make_rdm1(found[0], mf.mo_occ))
    ccsd = cc.CCSD(mf).run(conv_tol=1e-8, conv_tol_normt=1e-5, max_cycle=200)
    assert mf.converged and ccsd.converged
    return {"hartree_fock": round(mf.e_tot, 8), "ccsd": round(ccsd.e_tot, 8)}


def references() -> dict[str, dict[str, float]]:
    return json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}


if __name__ == "__main__":
    known = references()
    for name, each in (MOLECULES | CURVES).items():
        if name not in known:
            known[name] = whole_ccsd(each.system())
            REFERENCES.write_text(json.dumps(known, indent=1) + "\n")

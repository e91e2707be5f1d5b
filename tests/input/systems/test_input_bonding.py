"""Automatic fragments, against groups that are read off each structure's formula."""

from collections import Counter

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.collections import s22
from ase.units import Bohr

from dmet_mpi.systems.geometry.bonding import bonded_groups


def hydrogens(*heights):
    return Atoms(f"H{len(heights)}", [(0, 0, z) for z in heights])


STRUCTURES = {
    "ethanol": (molecule("CH3CH2OH"), ["CH3", "CH2", "HO"]),
    "benzene": (molecule("C6H6"), ["CH"] * 6),
    "hydrogen bonds": (s22["Formic_acid_dimer"], ["CH", "HO", "O"] * 2),
    "a solvated ion": (molecule("H2O") + Atoms("Na", [(0, 0, 2.4)]), ["H2O", "Na"]),
    "a hydride": (Atoms("HZnH", [(0, 0, -1.5), (0, 0, 0), (0, 0, 1.5)]), ["H2Zn"]),
    "a shared proton": (Atoms("FHF", [(0, 0, -1.14), (0, 0, 0), (0, 0, 1.14)]), ["HF", "F"]),
    "a stretched bond": (Atoms("FH", [(0, 0, 0), (0, 0, 2.2)]), ["HF"]),
    "hydrogen beside water": (molecule("H2O") + hydrogens(2.6, 3.34), ["H2O", "H2"]),
    "a chain": (hydrogens(*range(10)), ["H3", "H3", "H4"]),
    "a dimerised chain": (hydrogens(0, 0.7, 2, 2.7, 4, 4.7, 6, 6.7), ["H4", "H4"]),
    "distant hydrogen": (hydrogens(0, 0.74, 30, 30.74, 60), ["H2", "H2", "H"]),
    "one atom": (Atoms("He"), ["He"]),
}


def groups(atoms):
    labels = bonded_groups(atoms.numbers, atoms.positions / Bohr)
    return [atoms[labels == label] for label in range(labels.max() + 1)]


@pytest.mark.parametrize("name", STRUCTURES)
def test_groups_follow_the_bonds_in_any_order_of_the_atoms(name):
    atoms, formulas = STRUCTURES[name]
    assert Counter(str(g.symbols.formula.convert("hill")) for g in groups(atoms)) == Counter(
        Atoms(each).get_chemical_formula() for each in formulas
    )
    orders = (np.random.default_rng(seed).permutation(len(atoms)) for seed in range(5))
    found = {
        frozenset(frozenset(map(tuple, group.positions)) for group in groups(atoms[order]))
        for order in orders
    }
    assert len(found) == 1

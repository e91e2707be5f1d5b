"""Orbitals as Molden and cube files, through PySCF."""

import re
from dataclasses import dataclass
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.common import Array

SPACING, MARGIN = 0.25, 4.0  # of a cube's grid, and around its atoms, in bohr
HIGHEST_MOLDEN_SHELL = 4  # the format ends with g functions


@dataclass(frozen=True)
class OrbitalSet:
    """The orbitals of one spin, or of both together."""

    orbitals: Array  # (nao, n), over the basis functions
    occupations: Array
    energies: Array


def write_molden(path: Path, mol: Any, sets: list[OrbitalSet]) -> None:
    from pyscf.tools import molden

    molden.header(mol, header := StringIO(), ignore_h=False)
    with open(path, "w", encoding="ascii") as file:
        # The format's name for a centre without a nucleus is X.
        file.write(re.sub(r"(?m)^(GHOST|X)-\w+", "X", header.getvalue()))
        for spin, each in zip(("Alpha", "Beta"), sets, strict=False):
            keys = {"ene": each.energies, "occ": each.occupations, "ignore_h": False}
            molden.orbital_coeff(mol, file, each.orbitals, spin=spin, **keys)


def write_cube(path: Path, mol: Any, orbital: Array) -> None:
    """`mol` may be a crystal's cell, whose Gamma-point orbital then fills that cell."""
    from pyscf.tools import cubegen

    if hasattr(mol, "lattice_vectors"):
        # PySCF would count the points from the cell's diagonal, which may be zero or negative.
        counts = np.ceil(np.linalg.norm(mol.lattice_vectors(), axis=1) / SPACING).astype(int)
        cubegen.orbital(mol, str(path), orbital, *counts, resolution=None)
    else:
        cubegen.orbital(mol, str(path), orbital, resolution=SPACING, margin=MARGIN)

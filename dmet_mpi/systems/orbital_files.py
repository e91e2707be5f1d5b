"""Orbitals as Molden and cube files, through PySCF."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmet_mpi.common import Array

SPACING, MARGIN = 0.25, 4.0  # of a cube's grid, and around its atoms, in bohr


@dataclass(frozen=True)
class OrbitalSet:
    """The orbitals of one spin, or of both together."""

    orbitals: Array  # (nao, n), over the basis functions
    occupations: Array
    energies: Array


def write_molden(path: Path, mol: Any, sets: list[OrbitalSet]) -> None:
    from pyscf.tools import molden

    with open(path, "w", encoding="ascii") as file:
        molden.header(mol, file, ignore_h=False)
        for spin, each in zip(("Alpha", "Beta"), sets, strict=False):
            keys = {"ene": each.energies, "occ": each.occupations, "ignore_h": False}
            molden.orbital_coeff(mol, file, each.orbitals, spin=spin, **keys)


def write_cube(path: Path, mol: Any, orbital: Array) -> None:
    """`mol` may be a crystal's cell, whose Gamma-point orbital then fills that cell."""
    from pyscf.tools import cubegen

    margin = 0.0 if hasattr(mol, "lattice_vectors") else MARGIN
    cubegen.orbital(mol, str(path), orbital, resolution=SPACING, margin=margin)

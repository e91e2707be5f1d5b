"""Harmonic vibrations, and the thermal terms of an ideal gas of rigid rotors, by PySCF."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from pyscf import gto
from pyscf.hessian import thermo
from scipy.constants import atm

from dmet_mpi.common import Array
from dmet_mpi.report.theory_text import BOLTZMANN
from dmet_mpi.symmetry import point_group
from dmet_mpi.systems.records import MoleculeData

# Bohr. An optimiser leaves atoms this close to their symmetric places, even along soft modes.
NEARLY = 0.05


def straightened(coordinates: Array) -> Array:
    """Atoms that nearly lie on a line are put on it, as the molecule then has another vibration."""
    centre = coordinates.mean(axis=0)
    axis = np.linalg.svd(coordinates - centre)[2][0]
    on_line = centre + np.outer((coordinates - centre) @ axis, axis)
    return on_line if 1e-9 < np.abs(on_line - coordinates).max() < NEARLY / 2 else coordinates


def symmetry_number(symbols: tuple[str, ...], coordinates: Array) -> int:
    """The number of ways in which a rotation exchanges equal atoms."""
    kinds = np.unique(symbols, return_inverse=True)[1]
    ways = {
        tuple(images.tolist())
        for rotation, images in point_group.geometric_operations(coordinates, kinds, NEARLY)
        if np.linalg.det(rotation) > 0
        and point_group.mismatch(coordinates, rotation, images) < NEARLY
    }
    return len(ways | {tuple(range(len(symbols)))})


@dataclass(frozen=True)
class Vibrations:
    mol: gto.Mole
    frequencies: Array  # 1 / cm and rising; an imaginary one is negative
    in_atomic_units: Array
    modes: Array  # (mode, natom, 3)

    @classmethod
    def of(cls, data: MoleculeData, coordinates: Array, hessian: Array) -> Self:
        # Labels keep PySCF from seeking a point group, and only the nuclei and the spin count.
        atoms = [
            (f"{s}{k}", x) for k, (s, x) in enumerate(zip(data.symbols, coordinates, strict=True))
        ]
        keys = {"charge": data.charge, "spin": abs(data.spin), "verbose": 0}
        mol, n = gto.M(atom=atoms, unit="bohr", basis=[[0, [1.0, 1.0]]], **keys), len(atoms)
        if n == 1:
            return cls(mol, np.zeros(0), np.zeros(0), np.zeros((0, 1, 3)))
        blocks = hessian.reshape(n, 3, n, 3).swapaxes(1, 2)
        found = thermo.harmonic_analysis(mol, blocks, imaginary_freq=False)
        return cls(mol, found["freq_wavenumber"], found["freq_au"], found["norm_mode"])

    def thermal(
        self, energy: float, is_saddle: bool, temperature: float, pressure: float
    ) -> dict[str, Any]:
        """The key `thermo` of the results, for this electronic energy. The `pressure` is in atm.

        The entropy of a mode below about 100 / cm turns into that of a free rotor (Grimme, Chem.
        Eur. J. 18, 9955). A mode that only noise has made imaginary counts as real.
        """
        model, real = SimpleNamespace(mol=self.mol, e_tot=energy), np.abs(self.in_atomic_units)
        found = thermo.thermo(model, real[is_saddle:], temperature, atm * pressure, qrrho=True)
        found = {name: value for name, (value, _) in found.items()}
        symbols = tuple(map(self.mol.atom_pure_symbol, range(self.mol.natm)))
        number = symmetry_number(symbols, self.mol.atom_coords())
        entropy = float(found["S_tot"] - BOLTZMANN * np.log(number / found["sym_number"]))
        return {
            "temperature": temperature,
            "pressure": pressure,
            "frequencies": self.frequencies.tolist(),
            "symmetry_number": number,
            "zero_point_energy": float(found["ZPE"]),
            "enthalpy": float(found["H_tot"]),
            "entropy": entropy,
            "free_energy": float(found["H_tot"]) - temperature * entropy,
        }

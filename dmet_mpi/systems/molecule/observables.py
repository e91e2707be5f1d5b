"""The observables of a molecule."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.nist import AU2DEBYE

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.systems.molecule.two_body import MoleculeTwoBody
from dmet_mpi.systems.observables import Observables


@dataclass(frozen=True)
class MoleculeObservables(Observables):
    mol: gto.Mole
    two_body: MoleculeTwoBody  # which keeps the overlap
    orbital_sites: Array

    def sites_label(self, orbitals: Array) -> str:
        return " ".join(map(self.mol.atom_pure_symbol, np.unique(self.orbital_sites[orbitals])))

    def spin_overlaps(self, mean_field: MeanField, basis: Array) -> Array:
        orbitals = mean_field.local_orbitals
        if orbitals is None or orbitals.ndim == 2:
            return basis
        return orbitals[::-1].mT @ (self.two_body.overlap.matrix @ (orbitals @ basis))

    def basis_functions(self, mean_field: MeanField) -> tuple[Any, Array]:
        assert mean_field.local_orbitals is not None
        return self.mol, mean_field.local_orbitals

    @property
    def basis_set(self) -> Any:
        return self.mol

    def overlaps_with(self, mean_field: MeanField, functions: Any) -> Array:
        orbitals = self.basis_functions(mean_field)[1]
        orbitals = orbitals.reshape(-1, *orbitals.shape[-2:]).mean(axis=0)
        return orbitals.T @ gto.intor_cross("int1e_ovlp", self.mol, functions)

    def nuclear_charges(self) -> Array:
        return self.mol.atom_charges()

    def dipole(self, mean_field: MeanField, rdm1: Array) -> list[float]:
        """mu = sum_A Z_A R_A - Tr r D, about the origin of the coordinates. That origin matters
        for ions."""
        electrons = mean_field.spins.total(mean_field.basis_density(rdm1))
        with self.mol.with_common_origin((0, 0, 0)):
            positions = self.mol.intor_symmetric("int1e_r")
        nuclear = self.mol.atom_charges() @ self.mol.atom_coords()
        return (AU2DEBYE * (nuclear - np.tensordot(positions, electrons))).tolist()

"""The observables of a crystal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.symmetry.torus import Torus
from dmet_mpi.systems.bands import band_record
from dmet_mpi.systems.crystal.basis import BlochBasis
from dmet_mpi.systems.observables import Observables


@dataclass(frozen=True)
class CrystalObservables(Observables):
    basis: BlochBasis
    torus: Torus
    sites: Array  # the atom of each local orbital of one cell

    def sites_label(self, orbitals: Array) -> str:
        cells, within = np.divmod(orbitals, self.torus.width)
        atoms = np.unique([cells, self.sites[within]], axis=1)[1]
        return " ".join(map(self.basis.cell.atom_pure_symbol, atoms))

    def spin_overlaps(self, mean_field: MeanField, basis: Array) -> Array:
        mesh, orbitals = self.basis.mesh, self.basis.local_orbitals(mean_field)
        overlap = np.array([each.matrix for each in self.basis.overlaps])
        return mesh.from_k(orbitals[::-1].conj().mT @ overlap @ orbitals @ mesh.to_k(basis))

    def basis_functions(self, mean_field: MeanField) -> tuple[Any, Array]:
        return self.basis.cell, self.basis.local_orbitals(mean_field)[:, 0].real

    @property
    def basis_set(self) -> Any:
        return self.basis.cell

    def nuclear_charges(self) -> Array:
        return self.basis_set.atom_charges()

    def overlaps_with(self, mean_field: MeanField, functions: Any) -> Array:
        from pyscf.pbc import gto

        basis, lattice = self.basis, self.basis.cell.lattice_vectors()
        other = gto.M(atom=functions._atom, basis=functions._basis, a=lattice, unit="B", verbose=0)
        cross = gto.intor_cross("int1e_ovlp", basis.cell, other, kpts=basis.kpts)
        cross = np.reshape(cross, (len(basis.mesh), basis.cell.nao, -1))
        return basis.mesh.from_k(basis.local_orbitals(mean_field).mean(axis=0).conj().mT @ cross)

    def geometry(self) -> dict[str, Any]:
        system = self.basis.system
        arrays = {"vectors": system.vectors, "positions": system.coordinates, "sites": self.sites}
        return {name: array.tolist() for name, array in arrays.items()}

    def bands(self, mean_field: MeanField, one_body: Array, density: Array) -> dict[str, Any]:
        vectors = self.basis.system.vectors
        return band_record(self.torus, vectors, mean_field.translations, one_body, density)

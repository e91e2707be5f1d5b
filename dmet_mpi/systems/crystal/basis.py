"""The Bloch sums of a crystal's basis functions, on its mesh of k-points."""

from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.orbitals.overlap import Overlap
from dmet_mpi.symmetry.k_mesh import Mesh


class BlochBasis:
    def __init__(self, system: CrystalSystem) -> None:
        self.system, self.mesh, self.cell = system, Mesh(system.kmesh), system.cell()

    @cached_property
    def kpts(self) -> Array:
        return self.cell.make_kpts(self.mesh.shape)

    @cached_property
    def overlaps(self) -> list[Overlap]:
        """S(k) at each k-point. A basis that is dependent at any of them is refused."""
        overlaps = list(map(Overlap, self.mesh.real(self.one_body("int1e_ovlp"))))
        max(overlaps, key=lambda each: each.amplification).check()
        return overlaps

    def one_body(self, name: str) -> Array:
        """The blocks (k, nao, nao) of one of PySCF's one-electron integrals."""
        blocks = self.cell.pbc_intor(name, hermi=1, kpts=self.kpts)
        return np.reshape(blocks, (len(self.mesh), self.cell.nao, -1)).astype(complex)

    def local_orbitals(self, mean_field: MeanField) -> Array:
        """The coefficients (nspin, k, nao, n) of the mean field's local orbitals."""
        assert mean_field.local_orbitals is not None
        return self.mesh.to_k(mean_field.local_orbitals)

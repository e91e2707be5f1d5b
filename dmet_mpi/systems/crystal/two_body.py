"""A crystal's integrals over its local orbitals, which are evaluated in k-space."""

from functools import cached_property

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.cluster import ClusterIntegrals
from dmet_mpi.integrals.periodic.bloch import BlochIntegrals
from dmet_mpi.integrals.periodic.tensors import Tensors
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.team import Team
from dmet_mpi.systems.crystal.basis import BlochBasis
from dmet_mpi.systems.molecule.two_body import QUICK
from dmet_mpi.systems.two_body import OrbitalPairs, TwoBody

BUILDING = 1.5e8  # bytes that PySCF's lattice sums take for a small cell
PLANE_WAVE_COPIES = 3.7  # measured, on boxes with edges of up to 30 angstrom


class CrystalTwoBody(TwoBody):
    def __init__(self, basis: BlochBasis, tensors: Tensors) -> None:
        self.basis, self.mesh, self.tensors = basis, basis.mesh, tensors
        self.integrals = BlochIntegrals(tensors)

    @property
    def is_sliced(self) -> bool:
        return True

    def veff(self, mean_field: MeanField, density: Array, progress: Progress) -> Array:
        mesh = self.mesh
        cells = mean_field.translations
        orbitals = self.basis.local_orbitals(mean_field)[:, None]
        offsets = mesh.couplings(cells)
        shifted = orbitals[:, 0][:, [mesh.plus(g) for g in offsets]]
        blocks = orbitals @ mesh.blocks(cells, density, offsets) @ shifted.conj().mT
        veff = self.integrals.veff_blocks(blocks, offsets, progress)
        return mesh.stored(cells, orbitals.conj().mT @ veff @ shifted, offsets)

    def cluster(self, mean_field: MeanField, basis: Array, progress: Progress) -> ClusterIntegrals:
        functions = self.mesh.from_k(self.basis.local_orbitals(mean_field) @ self.mesh.to_k(basis))
        return self.integrals.transform(functions, progress)

    def ovov(
        self, mean_field: MeanField, spins: tuple[int, int], pairs: OrbitalPairs, progress: Progress
    ) -> Array:
        orbitals = self.basis.local_orbitals(mean_field)
        (i, a), (j, b) = (
            [self.mesh.from_k(orbitals[spin] @ self.mesh.to_k(c)) for c in pair]
            for spin, pair in zip(spins, pairs, strict=True)
        )
        four = (i, a, i, a) if spins[0] == spins[1] else (i, a, j, b)
        return self.integrals.ao2mo(four, progress).reshape([c.shape[1] for c in four])

    def three_index(
        self, mean_field: MeanField, spin: int, pair: tuple[Array, Array], progress: Progress
    ) -> Array:
        orbitals = self.basis.local_orbitals(mean_field)[spin]
        left, right = (self.mesh.from_k(orbitals @ self.mesh.to_k(each)) for each in pair)
        return self.integrals.half((left, right), progress)

    @property
    def n_auxiliary(self) -> int:
        return 2 * len(self.mesh.transfers) * self.tensors.layout().naux

    def memory(self, ranks: int = 1) -> float:
        if len(self.mesh) * self.basis.cell.nao <= 4 * QUICK:
            _ = self.basis.overlaps  # a dependent basis is refused before any work
        # On one rank, PySCF's work space is counted with the mean field.
        building = self.building_bytes if ranks > 1 and self.tensors.in_batches(ranks) else 0.0
        return self.tensors.memory(ranks) + building

    def keep_within(self, size: float) -> None:
        self.tensors.room = size

    def scratch_bytes(self, ranks: int = 1) -> float:
        return self.tensors.scratch_bytes(ranks)

    def spills(self, ranks: int = 1) -> bool:
        return self.tensors.spilled_bytes(ranks) > 0

    def transform_memory(self, nspin: int, size: int, other: int | None = None) -> float:
        factors = 8.0 * self.n_auxiliary * size * (other or size / 2)
        half = self.tensors.layout().piece_bytes * size / self.basis.cell.nao
        return factors * (1 + nspin) + half

    @cached_property
    def building_bytes(self) -> float:
        """PySCF's work space. It holds the auxiliary functions in plane waves, whose number grows
        with the cell's volume. The cutoff is its builder's own guess."""
        from pyscf.pbc.df import df, rsdf_builder

        cell = df.make_auxcell(self.basis.cell, self.basis.system.auxiliary_basis)
        cutoff = 20 * (cell.nao * len(self.mesh) / 25) ** (-1 / 3)
        if widest := [cell.bas_exp(k).min() for k in range(cell.nbas) if cell.bas_angular(k)]:
            omega = 2 * np.sqrt(min(widest))
            cutoff = min(cutoff, rsdf_builder.estimate_ke_cutoff_for_omega(cell, omega))
        return BUILDING + PLANE_WAVE_COPIES * 16.0 * cell.nao * np.prod(cell.cutoff_to_mesh(cutoff))

    def share(self, team: Team) -> None:
        self.integrals.share(team)

    def serve(self, progress: Progress) -> None:
        self.integrals.serve(progress)

    def prepare(self, progress: Progress) -> None:
        self.integrals.prepare(progress)

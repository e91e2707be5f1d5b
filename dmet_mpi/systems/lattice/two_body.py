"""A lattice's integrals. No four-index array of the whole lattice is ever formed."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.cluster import (
    BLOCK,
    ClusterIntegrals,
    DenseIntegrals,
    GeneralIntegrals,
    OnSiteIntegrals,
)
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.systems.lattice.interaction import Interaction
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.two_body import OrbitalPairs, TwoBody


@dataclass(frozen=True)
class LatticeTwoBody(TwoBody):
    model: Model
    interaction: Interaction

    @property
    def is_on_site(self) -> bool:
        return self.model.is_on_site

    def veff(self, mean_field: MeanField, density: Array, progress: Progress) -> Array:
        return self.interaction.stored_veff(mean_field.translations, density)

    def cluster(self, mean_field: MeanField, basis: Array, progress: Progress) -> ClusterIntegrals:
        rows, spins = np.flatnonzero(basis.any(axis=(0, 2))), mean_field.spins
        is_general = spins.is_generalized or self.model.is_complex
        rows = np.unique(rows // 2) if spins.is_generalized else rows
        if self.is_on_site and not is_general:
            return OnSiteIntegrals(self.interaction.U[rows], basis[:, rows])
        blocks = [
            self.interaction.collinear.integrals(
                (basis[s], basis[s]),
                (basis[t], basis[t]),
                block == spins.opposite_block,
                rows,
                spins.charges or (1,),
            )
            for block, (s, t) in enumerate(spins.pairs)
        ]
        eri = np.array(blocks)
        return GeneralIntegrals(eri, spins) if is_general else DenseIntegrals(eri)

    def ovov(
        self, mean_field: MeanField, spins: tuple[int, int], pairs: OrbitalPairs, progress: Progress
    ) -> Array:
        return self.interaction.integrals(*pairs, with_u=True)

    def memory(self, ranks: int = 1) -> float:
        return 5.0 * self.interaction.V.nbytes

    def transform_memory(self, nspin: int, size: int, other: int | None = None) -> float:
        return 8.0 * 4 * min(len(self.interaction.U) * size * (other or size), BLOCK)

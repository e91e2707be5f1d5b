"""The integrals over local orbitals that are combinations of a finite set of basis functions."""

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.base import Integrals
from dmet_mpi.integrals.cluster import ClusterIntegrals
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.team import Team
from dmet_mpi.numerics.tensors import symmetrized
from dmet_mpi.systems.two_body import OrbitalPairs, TwoBody


class BasisTwoBody(TwoBody):
    def __init__(self, integrals: Integrals, nao: int) -> None:
        self.integrals, self.nao = integrals, nao

    def veff(self, mean_field: MeanField, density: Array, progress: Progress) -> Array:
        if (orbitals := mean_field.local_orbitals) is None:
            return self.integrals.veff(density, progress)
        veff = self.integrals.veff(product(orbitals, density, orbitals.mT), progress)
        return symmetrized(product(orbitals.mT, veff, orbitals))

    def cluster(self, mean_field: MeanField, basis: Array, progress: Progress) -> ClusterIntegrals:
        return self.integrals.transform(mean_field.in_integral_basis(basis), progress)

    def ovov(
        self, mean_field: MeanField, spins: tuple[int, int], pairs: OrbitalPairs, progress: Progress
    ) -> Array:
        both = [mean_field.in_integral_basis(c[None]) for pair in pairs for c in pair]
        i, a, j, b = (c[-spin] for c, spin in zip(both, np.repeat(spins, 2), strict=True))
        orbitals = (i, a, i, a) if spins[0] == spins[1] else (i, a, j, b)
        shape = [c.shape[1] for c in orbitals]
        return self.integrals.ao2mo(orbitals, progress).reshape(shape)

    def memory(self, ranks: int = 1) -> float:
        return self.integrals.memory(ranks) + 8.0 * 6 * self.nao**2  # hcore, overlap and roots

    def transform_memory(self, nspin: int, size: int, other: int | None = None) -> float:
        return 8.0 * self._half_rows() * nspin * size * (other or size / 2)

    def _half_rows(self) -> float:
        """The rows of the integrals with one index pair transformed, their copies included."""
        return self.nao**2 / 2

    def prepare(self, progress: Progress) -> None:
        self.integrals.prepare(progress)

    def share(self, team: Team) -> None:
        self.integrals.share(team)

    def serve(self, progress: Progress) -> None:
        self.integrals.serve(progress)

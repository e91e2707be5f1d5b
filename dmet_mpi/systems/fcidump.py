"""The Hamiltonian of a FCIDUMP file, whose orbitals are taken as the local ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.settings.calculation import FcidumpData
from dmet_mpi.settings.model import MeanFieldSettings
from dmet_mpi.systems.base import MeanField
from dmet_mpi.systems.integrals import PackedIntegrals, pair_index
from dmet_mpi.systems.model import ModelSystem

# Bounds on (ij|ij) / sqrt((ii|ii) (jj|jj)), which is 0 for orbitals that lie apart, 0.01 for
# bonded atoms, up to 0.3 within an atom or among molecular orbitals, and 1 for plane waves.
SAME_REGION = 0.03
SAME_SHAPE = 0.45
# Below this share of the density matrix off its diagonal, the orbitals are the mean field's own.
DIAGONAL = 0.05

DELOCALISED = (
    "the FCIDUMP file's orbitals look delocalised (molecular orbitals, or plane waves), so "
    "fragments made of them mean little; write the file in localised orbitals"
)


class FcidumpSystem(ModelSystem):
    def __init__(self, data: FcidumpData) -> None:
        packed = PackedIntegrals(data.eri)
        super().__init__(data.hcore, packed, data.nelec, data.constant)
        self._sharing = _typical_sharing(packed.eri, self.norb)

    def guesses(self) -> list[Array]:
        """Files in molecular orbitals mostly list the occupied ones first."""
        if self._sharing < SAME_REGION:
            return super().guesses()
        filling = np.mean([np.arange(self.norb) < n for n in self.nelec], axis=0)
        return [*super().guesses(), np.diag(filling)]

    def mean_field(
        self, settings: MeanFieldSettings, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        result = super().mean_field(settings, fragments, progress)
        if self._looks_delocalised(result.density):
            return replace(result, warnings=(*result.warnings, DELOCALISED))
        return result

    def _looks_delocalised(self, density: Array) -> bool:
        diagonal = np.sum(np.diagonal(density, axis1=1, axis2=2) ** 2)
        canonical = diagonal > (1 - DIAGONAL) * np.sum(density**2)
        return self._sharing > (SAME_REGION if canonical else SAME_SHAPE)


def _typical_sharing(eri: Array, norb: int) -> float:
    """The median over the orbitals of their largest scaled exchange integral with another."""
    pairs = pair_index(*np.indices((norb, norb)))
    exchange = np.abs(eri[pair_index(pairs, pairs)])
    own = np.sqrt(np.outer(np.diag(exchange), np.diag(exchange)))
    scaled = np.divide(exchange, own, out=np.zeros_like(own), where=own > 0)
    np.fill_diagonal(scaled, 0)
    return float(np.median(scaled.max(axis=1)))

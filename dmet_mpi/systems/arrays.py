"""Hamiltonians that are given as arrays, as in a FCIDUMP file, with no geometry behind them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.base import Integrals, PackedIntegrals
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.numerics.tensors import pair_index
from dmet_mpi.orbitals.overlap import Overlap
from dmet_mpi.systems.basis_symmetry import RingSymmetry
from dmet_mpi.systems.basis_two_body import BasisTwoBody
from dmet_mpi.systems.dense import DenseHamiltonian
from dmet_mpi.systems.fingerprint import digest
from dmet_mpi.systems.symmetry import SystemSymmetry

# Bounds on (ij|ij) / sqrt((ii|ii) (jj|jj)), which is 0 for orbitals that lie apart, 0.01 for
# bonded atoms, up to 0.3 within an atom or among molecular orbitals, and 1 for plane waves.
SAME_REGION = 0.03
SAME_SHAPE = 0.45
# Below this share of the density matrix off its diagonal, the orbitals are the mean field's own.
DIAGONAL = 0.05


class ArrayHamiltonian(DenseHamiltonian):
    """Each function is a site unless `sites` groups them. The local orbitals are the functions
    themselves, or their Lowdin orbitals if there is an `overlap`."""

    def __init__(
        self,
        hcore: Array,
        integrals: Integrals,
        nelec: tuple[int, int],
        constant: float,
        overlap: Array | None = None,
        sites: tuple[Array, Sequence[str]] | None = None,
    ) -> None:
        self.hcore, self.nelec, self.constant = hcore, nelec, constant
        self._two_body = BasisTwoBody(integrals, len(hcore))
        self.orthonormal, order = overlap is None, np.arange(len(hcore))
        self.overlap = Overlap(np.eye(len(hcore)) if overlap is None else overlap)
        self.orbital_sites, self.site_names = sites or (order, list(map(str, order)))

    def describe(self) -> str:
        return "Hamiltonian from given integrals"

    def fingerprint(self) -> str:
        arrays = [self.orbital_sites, self.hcore, self.overlap.matrix, self._two_body_sample()]
        return digest(["model", self.nelec, self.constant, *arrays])

    def guesses(self) -> list[Array]:
        """The electrons spread evenly."""
        lowdin = self.overlap.inverse_root
        return [lowdin @ lowdin * sum(self.nelec) / (2 * self.norb)]

    def local_orbitals(self, density: Array) -> Array | None:
        return None if self.orthonormal else self.overlap.inverse_root

    @property
    def two_body(self) -> BasisTwoBody:
        return self._two_body

    @property
    def symmetry(self) -> SystemSymmetry:
        return RingSymmetry(self)


class Fcidump(ArrayHamiltonian):
    """Integrals with 8-fold symmetry from a file, whose orbitals may not be local at all."""

    def __init__(self, hcore: Array, eri: Array, nelec: tuple[int, int], constant: float) -> None:
        super().__init__(hcore, PackedIntegrals(eri), nelec, constant)
        pairs = pair_index(*np.indices(hcore.shape))
        exchange = np.abs(eri[pair_index(pairs, pairs)])
        own = np.sqrt(np.outer(np.diag(exchange), np.diag(exchange)))
        scaled = np.divide(exchange, own, out=np.zeros_like(own), where=own > 0)
        np.fill_diagonal(scaled, 0)
        self._sharing = float(np.median(scaled.max(axis=1)))

    def guesses(self) -> list[Array]:
        """Files in molecular orbitals mostly list the occupied ones first."""
        filling = np.mean([np.arange(self.norb) < n for n in self.nelec], axis=0)
        return super().guesses() + ([np.diag(filling)] if self._sharing >= SAME_REGION else [])

    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        result = super().mean_field(options, fragments, progress)
        diagonal = np.sum(np.diagonal(result.density, axis1=1, axis2=2) ** 2)
        canonical = diagonal > (1 - DIAGONAL) * np.sum(result.density**2)
        if self._sharing <= (SAME_REGION if canonical else SAME_SHAPE):
            return result
        warning = (
            "the FCIDUMP file's orbitals look delocalised (molecular orbitals, or plane waves), so "
            "fragments made of them mean little; write the file in localised orbitals"
        )
        return replace(result, warnings=(*result.warnings, warning))

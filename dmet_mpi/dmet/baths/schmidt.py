"""The bath of DMET: the environment orbitals that D entangles with the fragment."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.baths.base import Bath, EmbeddingBasis
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.numerics.tensors import adjoint
from dmet_mpi.symmetry.translations import Translations

# The least singular value of a bath orbital. Its vector has a relative error of 1e-16 over the
# value, so that far below this an impurity would no longer hold a whole number of electrons.
ENTANGLED = 1e-9


@dataclass(frozen=True)
class SchmidtBath(Bath):
    """The left singular vectors of D[environment, fragment]."""

    fill: bool = True

    def basis(
        self, low_level: LowLevel, fragment: Array, saved: Saved, progress: Progress
    ) -> EmbeddingBasis:
        density, cells = low_level.density, low_level.cells
        nspin, norb = density.shape[:2]
        environment = np.setdiff1d(np.arange(norb), fragment)
        baths = [_bath(spin[:, cells.column[fragment]], environment) for spin in density]
        largest = max(baths, key=lambda bath: bath.shape[1])
        n_filled = len(environment) - largest.shape[1] if self._fills(len(fragment), norb) else 0
        if self._fills(len(fragment), norb):
            baths = [largest := np.eye(norb)[:, environment]] * nspin
        basis = np.zeros((nspin, norb, len(fragment) + largest.shape[1]), density.dtype)
        basis[:, fragment, np.arange(len(fragment))] = 1
        for spin, bath in enumerate(baths):
            if bath.shape[1] < largest.shape[1]:
                bath = _complete(bath, largest, density[spin], cells, fragment)
            basis[spin, :, len(fragment) :] = bath
        return EmbeddingBasis(basis, n_filled=n_filled)

    def log_label(self) -> str:
        return "dmet"

    def expected_size(
        self, n_fragment: int, norb: int, nelec: tuple[int, int]
    ) -> tuple[int, tuple[int, int]]:
        if self._fills(n_fragment, norb):
            return norb, nelec
        return super().expected_size(n_fragment, norb, nelec)

    def _fills(self, n_fragment: int, norb: int) -> bool:
        return self.fill and norb <= 2 * n_fragment


def _bath(columns: Array, environment: Array) -> Array:
    vectors, values, _ = np.linalg.svd(columns[environment], full_matrices=False)
    vectors = vectors[:, values > ENTANGLED]
    bath = np.zeros((len(columns), vectors.shape[1]), vectors.dtype)
    bath[environment] = vectors
    return bath


def _complete(
    bath: Array, other: Array, density: Array, cells: Translations, fragment: Array
) -> Array:
    """Enlarge one spin's bath to the size of the other's, which the solvers require.

    The added orbitals are wholly occupied or wholly empty, so that the impurity keeps a whole
    number of electrons, and among those are the closest to the other spin's bath.
    """

    def outside(vectors: Array) -> Array:
        vectors = vectors - bath @ (adjoint(bath) @ vectors)
        vectors[fragment] = 0
        return vectors

    missing = outside(other)
    occupied = outside(cells.multiply(density, missing))
    parts = [np.linalg.svd(x, full_matrices=False)[:2] for x in (occupied, missing - occupied)]
    vectors, overlaps = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    closest = np.argsort(-overlaps.round(9), kind="stable")[: other.shape[1] - bath.shape[1]]
    return np.hstack([bath, np.linalg.qr(outside(vectors[:, closest]))[0]])

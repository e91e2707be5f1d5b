"""The embedding basis of a fragment: its own orbitals, then the bath entangled with them."""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.systems import Translations

ENTANGLED = 1e-9  # H36 in halves needs singular values this small


def embedding_basis(
    density: Array, cells: Translations, fragment: Array, previous: Array | None
) -> Array:
    """B (nspin, norb, nfragment + nbath) for a fragment of the first cell.

    The bath is the left singular vectors of D[environment, fragment]. It is turned to lie as close
    to `previous` as it can, so that the last wave function is a good guess.
    """
    nspin, norb = density.shape[:2]
    environment = np.setdiff1d(np.arange(norb), fragment)
    baths = [_bath(spin[:, cells.column[fragment]], environment) for spin in density]
    largest = max(baths, key=lambda bath: bath.shape[1])
    basis = np.zeros((nspin, norb, len(fragment) + largest.shape[1]))
    basis[:, fragment, np.arange(len(fragment))] = 1
    for spin, bath in enumerate(baths):
        if bath.shape[1] < largest.shape[1]:
            bath = _complete(bath, largest, density[spin], cells, fragment)
        if previous is not None and previous.shape == basis.shape:
            left, _, right = np.linalg.svd(bath.T @ previous[spin, :, len(fragment) :])
            bath = bath @ left @ right
        basis[spin, :, len(fragment) :] = bath
    return basis


def _bath(columns: Array, environment: Array) -> Array:
    if len(environment) <= columns.shape[1]:
        vectors = np.eye(len(environment))
    else:
        vectors, values, _ = np.linalg.svd(columns[environment], full_matrices=False)
        vectors = vectors[:, values > ENTANGLED]
    bath = np.zeros((len(columns), vectors.shape[1]))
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
        vectors = vectors - bath @ (bath.T @ vectors)
        vectors[fragment] = 0
        return vectors

    missing = outside(other)
    occupied = outside(cells.multiply(density, missing))
    parts = [np.linalg.svd(x, full_matrices=False)[:2] for x in (occupied, missing - occupied)]
    vectors, overlaps = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    closest = np.argsort(-overlaps.round(9), kind="stable")[: other.shape[1] - bath.shape[1]]
    return np.hstack([bath, np.linalg.qr(outside(vectors[:, closest]))[0]])


def expected_size(
    n_fragment: int, norb: int, nelec: tuple[int, int]
) -> tuple[int, tuple[int, int]]:
    """The orbitals and electrons of an impurity, before its bath is known."""
    if norb <= 2 * n_fragment:
        return norb, nelec
    size = n_fragment + max(min(n_fragment, n, norb - n) for n in nelec)
    alpha, beta = (max(min(n_fragment, n), size - (norb - n)) for n in nelec)
    return size, (alpha, beta)

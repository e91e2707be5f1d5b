"""The one interface of all baths."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.numerics.tensors import nearest_orthogonal
from dmet_mpi.systems.base import Hamiltonian


@dataclass(frozen=True)
class EmbeddingBasis:
    """A fragment's own orbitals, then its bath. D must not couple their span to the rest."""

    orbitals: Array  # B (nspin, norb, m), orthonormal
    saved: Saved = field(default_factory=dict)
    n_filled: int = 0  # orbitals that are there only because a small environment was taken whole


class Bath(ABC):
    """The root sends it to every rank, and each builds the baths of its own impurities."""

    can_grow = False  # whether impurities may be larger than `expected_size`
    fill = False  # whether an environment that is no larger than the fragment is taken whole

    @abstractmethod
    def basis(
        self, low_level: LowLevel, fragment: Array, saved: Saved, progress: Progress
    ) -> EmbeddingBasis:
        """For a fragment of the first cell. `saved` is that of its last basis, or empty."""

    def coarser(self, basis: EmbeddingBasis) -> Array | None:
        """A part of `basis`, whose energy tells how far that of the whole is off."""
        return None

    def memory(self, hamiltonian: Hamiltonian, n_fragment: int, nspin: int) -> float:
        """The bytes of work space for one fragment's basis."""
        return 8.0 * hamiltonian.norb * n_fragment * 12 * nspin

    def expected_size(
        self, n_fragment: int, norb: int, nelec: tuple[int, int]
    ) -> tuple[int, tuple[int, int]]:
        """The orbitals and electrons of an impurity, before its bath is known."""
        size = n_fragment + max(min(n_fragment, norb - n_fragment, n, norb - n) for n in nelec)
        alpha, beta = (max(min(n_fragment, n), size - (norb - n)) for n in nelec)
        return size, (alpha, beta)


def aligned(basis: Array, previous: Array, n_fragment: int) -> Array:
    """`basis` with its bath turned to lie as close to that of `previous` as it can.

    The last wave function is then a good guess, and a saved one fits a bath that another machine
    builds again in another gauge.
    """
    if basis.shape != previous.shape:
        return basis
    own, bath = np.split(basis, [n_fragment], axis=2)
    turn = nearest_orthogonal(bath.mT @ previous[:, :, n_fragment:])
    return np.concatenate([own, bath @ turn], axis=2)

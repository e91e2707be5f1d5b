"""The one interface of all baths."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from inspect import getattr_static, ismemberdescriptor
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.numerics.tensors import adjoint, nearest_orthogonal
from dmet_mpi.systems.base import Hamiltonian


@dataclass(frozen=True)
class EmbeddingBasis:
    """The orbitals of a cluster: first its fragment's own, and then the bath.

    D must not couple their span to the rest of the system.
    """

    orbitals: Array  # B (nspin, norb, m), orthonormal
    saved: Saved = field(default_factory=dict)
    n_filled: int = 0  # orbitals that are there only because a small environment was taken whole


class Bath(ABC):
    """The root sends it to every rank, and each builds the baths of its own impurities."""

    can_grow = False  # whether impurities may be larger than `expected_size`
    size_key: str | None = None  # the input key that messages name; a lower value enlarges the bath
    fill = False  # whether an environment that is no larger than the fragment is taken whole

    @abstractmethod
    def basis(
        self, low_level: LowLevel, fragment: Array, saved: Saved, progress: Progress
    ) -> EmbeddingBasis:
        """For a fragment of the first cell. `saved` is that of its last basis, or empty."""

    def coarser(self, basis: EmbeddingBasis) -> Array | None:
        """A part of `basis`, whose energy tells how far that of the whole is off."""
        return None

    @property
    def has_error_estimate(self) -> bool:
        return type(self).coarser is not Bath.coarser

    def log_label(self) -> str:
        """Words for the log."""
        return type(self).__name__

    def restart_parameters(self) -> dict[str, Any]:
        """What a restart must find unchanged in a user's bath: by default, all its attributes."""
        classes = type(self).__mro__[: type(self).__mro__.index(Bath)]
        names = {name for owner in (*classes, self) for name in getattr(owner, "__dict__", ())}
        found = {name: getattr_static(self, name) for name in names if "__" not in name}
        found |= {name: getattr(self, name) for name in found if ismemberdescriptor(found[name])}
        own = getattr(self, "__dict__", ())
        return {
            name: value
            for name, value in found.items()
            if not name.startswith("_abc") and (name in own or not hasattr(value, "__get__"))
        }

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
    turn = nearest_orthogonal(adjoint(bath) @ previous[:, :, n_fragment:])
    return np.concatenate([own, bath @ turn], axis=2)

"""Two-electron integrals over `nao` real functions: the interface, and given ones."""

from abc import ABC, abstractmethod
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from pyscf import ao2mo, scf

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.cluster import ClusterIntegrals, DenseIntegrals
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.team import Team
from dmet_mpi.numerics.tensors import pair_index, symmetrized

Orbitals = tuple[Array, Array, Array, Array]


class Integrals(ABC):
    storage: str  # for the log
    gradient_noise = 0.0  # the orbital gradient below which converging a mean field gains nothing

    def memory(self, ranks: int = 1) -> float:
        """The bytes of integrals that were given, which every rank holds whole."""
        return 0.0

    @abstractmethod
    def get_jk(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        """J and K of each symmetric matrix in `density`, all (n, nao, nao)."""

    @abstractmethod
    def ao2mo(self, orbitals: Orbitals, progress: Progress) -> Array:
        """(pq|rs) in four sets of orbitals, with the pairs of two equal sets packed as by PySCF."""

    def prepare(self, progress: Progress) -> None:  # noqa: B027
        """Compute what is kept in memory, if that was not done yet."""

    def share(self, team: Team) -> None:  # noqa: B027
        """See `TwoBody.share`."""

    def serve(self, progress: Progress) -> None:  # noqa: B027
        """See `TwoBody.serve`."""

    def refine(self, density: Array, progress: Progress) -> None:  # noqa: B027
        """Make a `get_jk` that has a `gradient_noise` accurate near this density (nspin, nao,
        nao), which is nearly that of the mean field."""

    def energy_error(self, density: Array, progress: Progress) -> float:
        """By how much Tr(V D) / 2 is too high, if the integrals were refined at another density."""
        return 0.0

    def veff(self, density: Array, progress: Progress) -> Array:
        """J[both spins] - K[same spin] of a density per spin, both (nspin, nao, nao)."""
        coulomb, exchange = self.get_jk(symmetrized(density), progress)
        return SpinSpace.of(density).total(coulomb) - exchange

    def transform(self, basis: Array, progress: Progress) -> ClusterIntegrals:
        """The integrals over the orbitals `basis` (nspin, nao, m)."""
        pairs = combinations_with_replacement(basis, 2)
        blocks = (self.ao2mo((left, left, right, right), progress) for left, right in pairs)
        return DenseIntegrals(np.array([ao2mo.restore(1, b, basis.shape[-1]) for b in blocks]))


class PackedIntegrals(Integrals):
    """Integrals that are given in full, packed with 8-fold symmetry."""

    storage = "in core"

    def __init__(self, eri: Array) -> None:
        self.eri = np.ascontiguousarray(eri, dtype=float)

    def memory(self, ranks: int = 1) -> float:
        return self.eri.nbytes

    def get_jk(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        return scf.hf.dot_eri_dm(self.eri, density, hermi=1)

    def ao2mo(self, orbitals: Orbitals, progress: Progress) -> Array:
        return ao2mo.incore.general(self.eri, orbitals)


def without_files(mf: Any) -> Any:
    """A new SCF object holds a temporary file, which a kill would leave behind."""
    vars(mf).pop("_chkfile", None)
    mf.chkfile = None
    return mf


def generic_matrix(size: int) -> Array:
    """A fixed symmetric matrix with no other structure: a linear map that takes it to zero is,
    but for a coincidence, zero."""
    # Not from a random generator, whose stream may change between releases and alter fingerprints.
    return np.sin((pair_index(*np.indices((size, size))) + 1.0) ** 2)

"""The one interface of all Hamiltonians, and the mean field that DMET starts from."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from dmet_mpi.common import Array, Progress
from dmet_mpi.settings.model import MeanFieldSettings
from dmet_mpi.systems.translations import Translations


@dataclass(frozen=True)
class MeanField:
    """A Hartree-Fock solution in the orthonormal local orbitals. Densities are per spin.

    Matrices hold the columns of one cell of `translations`; for molecules that is all of them.
    """

    hcore: Array  # (norb, ncell)
    fock: Array  # (nspin, norb, ncell): hcore + potential[density]
    density: Array  # (nspin, norb, ncell)
    energy: float  # total, with the constant and without the smearing's entropy
    converged: bool
    iterations: int
    translations: Translations
    local_orbitals: Array | None = None  # (nao, norb), where the integrals are in another basis
    warnings: tuple[str, ...] = ()


class System(ABC):
    """A Hamiltonian. The root builds it and sends it to every rank, so it pickles small: whatever
    is large or slow is computed on first use.

    Local orbitals are numbered site by site, a site being a lattice site, an atom, or an orbital
    of a FCIDUMP file.
    """

    nelec: tuple[int, int]
    constant: float
    orbital_sites: Array  # (norb,): the site of each local orbital
    site_names: Sequence[str]
    lattice_shape: tuple[int, ...] | None = None
    coordinates: Array | None = None  # (natom, 3) in bohr, for molecules

    @property
    def norb(self) -> int:
        return len(self.orbital_sites)

    @abstractmethod
    def describe(self) -> str:
        """One line for the log."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A hash of the data that define the Hamiltonian, the same on every machine."""

    @abstractmethod
    def memory(self) -> float:
        """The bytes that a rank needs for the integrals."""

    @abstractmethod
    def mean_field(
        self, settings: MeanFieldSettings, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        """Solve Hartree-Fock, or raise `MeanFieldError`.

        The result's translations are those that map `fragments` onto each other as well, with a
        first cell made of whole fragments. With `fragments=None` there are none.
        """

    @abstractmethod
    def potential(self, mean_field: MeanField, density: Array) -> Array:
        """The Coulomb and exchange potential of a density, both (nspin, norb, ncell)."""

    @abstractmethod
    def two_electron(self, basis: Array, progress: Progress) -> Array:
        """The integrals (1 or 3, m, m, m, m), for (aa, ab, bb), in a basis (nspin, nao, m).

        The basis is over the system's own orbitals: `local_orbitals @ B` where those are set.
        """

    def expected_cells(self, settings: MeanFieldSettings, fragments: Sequence[Array]) -> int:
        """The number of translations that `mean_field` is likely to keep."""
        return 1

    def point_operations(self, mean_field: MeanField) -> list[Array]:
        """Orthogonal matrices (norb, norb) that move sites and leave the Hamiltonian unchanged.

        Whether they also leave the fragments and the density unchanged is for the caller to test.
        """
        return []

    def dipole(self, mean_field: MeanField, rdm1: Array) -> Array | None:
        """The dipole (3,) in debye of a global 1-RDM (nspin, norb, norb), if there is one."""
        return None

    def integral_share(self, rank: int, size: int, progress: Progress) -> Array | None:
        """This rank's part of the integrals that every rank keeps, if there are such."""
        return None

    def take_integrals(self, shares: Sequence[Array]) -> None:
        """Adopt the `integral_share` of all ranks, in rank order, instead of computing them."""
        raise NotImplementedError

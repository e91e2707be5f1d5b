"""The one interface of all Hamiltonians."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from dmet_mpi.common import Array, Cache, Progress
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.numerics.team import Team
from dmet_mpi.symmetry.torus import Torus

OrbitalPairs = tuple[tuple[Array, Array], tuple[Array, Array]]


class Hamiltonian(ABC):
    """The root builds it and sends it to every rank, so it pickles small: whatever is large or slow
    is computed on first use.

    Local orbitals are numbered site by site, a site being a lattice site, an atom, or an orbital
    of a FCIDUMP file.
    """

    nelec: tuple[int, int]
    constant: float
    orbital_sites: Array  # (norb,): the site of each local orbital
    site_names: Sequence[str]
    n_sites: int | None = None  # set where energies are quoted and converged per site
    per = 1  # energies are those of the whole system over this: a crystal's cells
    valence: Array | None = None  # (norb,): marks the orbitals that span D, if some do not
    cache = Cache()
    has_atoms = False
    torus: Torus | None = None  # where the orbitals lie in equal cells
    frozen_electrons: Array | int = 0  # of each site

    @property
    def norb(self) -> int:
        return len(self.orbital_sites)

    @property
    def is_sliced(self) -> bool:
        """Whether any use of the two-electron integrals needs all ranks."""
        return False

    @abstractmethod
    def describe(self) -> str:
        """One line for the log."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A hash of the data that define the Hamiltonian, the same on every machine."""

    @abstractmethod
    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        """Solve Hartree-Fock, or raise `MeanFieldError`.

        The result's translations are those that map `fragments` onto each other as well, with a
        first cell made of whole fragments. With `fragments=None` there are none.
        """

    @abstractmethod
    def veff(self, mean_field: MeanField, density: Array, progress: Progress) -> Array:
        """The Coulomb and exchange potential of a density, both (nspin, norb, ncell)."""

    @abstractmethod
    def eri(self, mean_field: MeanField, basis: Array, progress: Progress) -> Array:
        """The integrals (1 or 3, m, m, m, m), for (aa, ab, bb), in a basis (nspin, norb, m)."""

    @abstractmethod
    def ovov(
        self, mean_field: MeanField, spins: tuple[int, int], pairs: OrbitalPairs, progress: Progress
    ) -> Array:
        """(ia|jb) for the orbitals ((i, a), (j, b)), each (norb, any), of these two spins."""

    def memory(self, ranks: int = 1) -> float:
        """The bytes that each of so many ranks needs for the integrals."""
        return 0.0

    def mean_field_memory(self, nspin: int) -> float:
        """The bytes that the root needs for Hartree-Fock."""
        return 0.0

    def transform_memory(self, nspin: int, size: int, other: int | None = None) -> float:
        """The bytes of work space for `eri` in `size` orbitals, or for `ovov` in `size` and
        `other`."""
        return 0.0

    def keep_within(self, size: float) -> None:  # noqa: B027
        """Compute the integrals anew for each use, if they take more bytes over all ranks."""

    def prepare(self, progress: Progress) -> None:  # noqa: B027
        """Compute the integrals that are kept."""

    def share(self, team: Team) -> None:  # noqa: B027
        """If it `is_sliced`: hold only this rank's slice of the integrals from now on."""

    def serve(self, progress: Progress) -> None:  # noqa: B027
        """Answer the team's requests for integrals, until no member has any left."""

    def expected_cells(self, options: MeanFieldOptions, fragments: Sequence[Array]) -> int:
        """The number of translations that `mean_field` is likely to keep."""
        return 1

    def point_operations(self, mean_field: MeanField) -> list[Any]:
        """Sparse orthogonal matrices (norb, norb) that move sites and keep the Hamiltonian.

        Whether they also keep the fragments and the density is for the caller to test.
        """
        return []

    def spin_flip(self, mean_field: MeanField, owners: Array) -> Any:
        """A sparse signed permutation that, with the spins exchanged, keeps the Hamiltonian, the
        mean field and the fragments; or None. `owners` has the fragment of each orbital."""
        return None

    def geometry(self) -> dict[str, Any] | None:
        """With a `torus`: the cell's `vectors`, the sites' `positions`, the orbitals' `sites`."""
        return None

    def dipole(self, mean_field: MeanField, rdm1: Array) -> list[float] | None:
        """The dipole in debye of a global 1-RDM (nspin, norb, norb), if there is one."""
        return None

    def staggered_magnetization(self, moments: Array) -> float | None:
        """The Neel order parameter of the sites' n_alpha - n_beta, if there is one."""
        return None

    def order_parameter(self, populations: Array, moments: Array) -> float | None:
        """That of the order that the mean field started from, if there is one."""
        return None

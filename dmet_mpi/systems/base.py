"""The one interface of all systems.

A Hamiltonian knows its orbitals and electrons, and solves its mean field. The rest is split by who
asks: the embedding uses `two_body`, the fragmentation `symmetry`, and the results `observables`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from dmet_mpi.common import Array, Cache, Progress
from dmet_mpi.errors import InputError
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.systems.observables import Observables
from dmet_mpi.systems.symmetry import SystemSymmetry
from dmet_mpi.systems.two_body import OrbitalPairs, TwoBody


class Hamiltonian(ABC):
    """The root builds it and sends it to every rank, so it pickles small: whatever is large or slow
    is computed on first use.

    Local orbitals are numbered site by site. A site is a lattice site, an atom, or an orbital of a
    FCIDUMP file.
    """

    nelec: tuple[int, int]
    constant: float
    orbital_sites: Array  # (norb,): the site of each local orbital
    site_names: Sequence[str]
    frozen_electrons: Array | int = 0  # of each site
    valence: Array | None = None  # (norb,): marks the IAOs, if the fit may keep to them
    n_sites: int | None = None  # set where energies are also quoted, and converged, per site
    n_unit_cells = 1  # energies are those of the whole system divided by this number
    # Whether a good low-level density lies near Hartree-Fock. Strong correlation takes it far away.
    stays_near_mean_field = True
    # A model's mean on-site energy. Where a chemical potential has met the number of electrons,
    # what remains of the error is noise, and is removed at this level instead of the Fermi level.
    zero_of_potential: float | None = None
    library_memory = 4.5e7  # the bytes that importing PySCF takes, where it is needed
    is_complex = False
    more_accurate = 'bath.method = "mp2"'  # the input that warnings advise for a better energy

    @property
    def norb(self) -> int:
        return len(self.orbital_sites)

    @property
    @abstractmethod
    def two_body(self) -> TwoBody: ...

    @property
    def symmetry(self) -> SystemSymmetry:
        return SystemSymmetry()

    @property
    def observables(self) -> Observables:
        return Observables()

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

    def add_terms(self, terms: Sequence[Term]) -> None:
        """Add a user's terms to the mean field, before the fingerprint is taken."""
        if terms:
            raise InputError(
                'terms: they need system.kind = "molecule", whose mean field the run solves '
                f"itself, and this system is: {self.describe()}"
            )

    def valence_shells(self) -> list[list[str]]:
        """For each atom, the names of its first local orbitals if those are IAOs, as in "3dxy"."""
        return []

    def counts(self, spins: SpinSpace) -> Array:
        """The fermions of each of `spins.species`."""
        return spins.counts(self.nelec)

    def start(self, mean_field: MeanField, fragments: Sequence[Array]) -> tuple[Array, Array]:
        """The first low-level density, and the one-body matrix whose levels it fills."""
        return mean_field.density, mean_field.fock

    def other_mean_fields(self, spins: SpinSpace) -> list[str]:
        """Inputs to try first if a run in this spin space stalls."""
        return []

    def mean_field_memory(self, nspin: int) -> float:
        """The bytes that the root needs for Hartree-Fock."""
        return 0.0

    @property
    def gap_shifts(self) -> tuple[float, float]:
        """What is added to e_a - e_i in the denominators of MP2, and in those of (T)."""
        return 0.0, 0.0

    @property
    def correlation_two_body(self) -> TwoBody:
        """The integrals for `dmet.theory`, which may be fitted in another auxiliary basis."""
        return self.two_body

    def stream_integrals(self, is_streamed: bool) -> None:  # noqa: B027
        """Whether a molecule's fitted integrals go through memory in blocks, with the exchange of
        its mean field fitted locally. That is for `dmet.theory` alone."""

    def begin_correlation(self) -> None:  # noqa: B027
        """From now on, `two_body` is `correlation_two_body`; the mean field's is let go."""

    def use_cache(self, cache: Cache) -> None:  # noqa: B027
        """Keep in `cache` whatever a restart should not have to compute again."""

    # Baths, updates and energies, ours and those of users, reach the integrals by these names.

    def veff(self, mean_field: MeanField, density: Array, progress: Progress) -> Array:
        return self.two_body.veff(mean_field, density, progress)

    def eri(self, mean_field: MeanField, basis: Array, progress: Progress) -> Array:
        return self.two_body.cluster(mean_field, basis, progress).dense()

    def ovov(
        self, mean_field: MeanField, spins: tuple[int, int], pairs: OrbitalPairs, progress: Progress
    ) -> Array:
        return self.two_body.ovov(mean_field, spins, pairs, progress)

    def transform_memory(self, nspin: int, size: int, other: int | None = None) -> float:
        return self.two_body.transform_memory(nspin, size, other)

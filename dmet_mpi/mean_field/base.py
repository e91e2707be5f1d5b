"""The options of Hartree-Fock, and the solution that DMET starts from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.spin import NONCOLLINEAR, PAIRED, SpinSpace
from dmet_mpi.symmetry.translations import Translations


@dataclass(frozen=True)
class MeanFieldOptions:
    spins: SpinSpace
    smearing_beta: float | None = None
    max_iterations: int = 200
    allow_unconverged: bool = False
    smeared_low_level: bool = False  # whether the fit's D may be an ensemble, and no determinant
    is_rohf: bool = False  # whether the two spins have the same orbitals
    # A molecule's only start, if it must stay in the state of a nearby geometry: (nspin, nao, nao).
    start: Array | None = None
    moments: Sequence[float] | None = None  # of a molecule's atoms, if they are its only start
    tolerance: float = 0.0  # of the orbital gradient, if less than full precision is needed
    functional: str | None = None  # whose orbitals a molecule takes, with Hartree-Fock's energy

    @property
    def restricted(self) -> bool:
        return self.spins.is_restricted

    def unconverged(self, fault: str, advice: str) -> tuple[str, ...]:
        """The warning for a mean field with this fault; an error unless that is allowed."""
        if not self.allow_unconverged:
            raise MeanFieldError(
                f"{fault}. {advice}, or set mean_field.allow_unconverged = true to use it as it is."
            )
        return (f"{fault}; it is used as it is",)


@dataclass(frozen=True)
class MeanField:
    """A Hartree-Fock solution in the orthonormal local orbitals. Densities are per spin.

    Matrices hold the columns of one cell of `translations`; for molecules that is all of them.
    """

    hcore: Array  # (norb, ncell)
    fock: Array  # (nspin, norb, ncell): hcore + veff[density]
    density: Array  # (nspin, norb, ncell)
    energy: float  # total, with the constant and without the smearing's entropy
    converged: bool
    iterations: int
    translations: Translations
    local_orbitals: Array | None = None  # (nao, norb), where the integrals are in another basis
    warnings: tuple[str, ...] = ()
    # With a frozen core, `hcore` and `local_orbitals` lead with a spin axis. So does `hcore` with
    # a term that acts differently on the two spins.
    core_orbitals: Array | None = None  # (nspin, nao, ncore)
    core_energy: float = 0.0  # of all that is frozen into `hcore`: the core, and the terms
    charges: Array | None = None  # those of a generalised `SpinSpace`
    core_levels: Array | None = None  # (nspin, ncore): the Fock matrix's diagonal in the core

    @property
    def spins(self) -> SpinSpace:
        if self.charges is None:
            return SpinSpace.of(self.density)
        return PAIRED if -1 in self.charges else NONCOLLINEAR

    def energy_by_column(self, density: Array, veff: Array) -> Array:
        """E = Tr (h + v / 2) D over all electrons, for any density, split by column as (ncell,)."""
        return self.spins.total(np.sum((self.hcore + veff / 2) * density.conj(), axis=1).real)

    def basis_density(self, density: Array) -> Array:
        """A molecule's density (nspin, norb, norb) over its basis, with the frozen core."""
        assert self.local_orbitals is not None
        valence = product(self.local_orbitals, density, self.local_orbitals.mT)
        core = self.core_orbitals
        return valence if core is None else valence + core @ core.mT

    def in_integral_basis(self, orbitals: Array) -> Array:
        """(nspin, nao, m) for orbitals (nspin, norb, m) over the local ones."""
        return orbitals if self.local_orbitals is None else product(self.local_orbitals, orbitals)

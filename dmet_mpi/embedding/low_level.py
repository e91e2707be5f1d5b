"""The low-level state of one iteration, which every rank holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import adjoint, symmetrized
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.base import Hamiltonian


@dataclass(frozen=True)
class LowLevel:
    hamiltonian: Hamiltonian
    mean_field: MeanField
    iteration: int  # counted from 1
    density: Array  # (nspin, norb, ncell): D
    fock: Array  # the same shape: hcore + veff[D], without a correlation potential
    model: Array | None = None  # f + u, whose orbitals make up D; only if it is asked for

    @property
    def cells(self) -> Translations:
        return self.mean_field.translations

    @property
    def spins(self) -> SpinSpace:
        return self.mean_field.spins

    @cached_property
    def energy(self) -> float:
        """The Hartree-Fock energy of D, counted as the mean field's is."""
        mean_field = self.mean_field
        now, first = (
            mean_field.energy_by_column(each.density, each.fock - mean_field.hcore).sum()
            for each in (self, mean_field)
        )
        cells = self.cells.n_cells / self.hamiltonian.n_unit_cells
        return mean_field.energy + cells * float(now - first)

    def project(self, matrices: Array, basis: Array) -> Array:
        """B^H M B (nspin, m, m) of stored matrices, one for each spin or one for both."""
        spins = zip(np.broadcast_to(matrices, self.density.shape), basis, strict=True)
        return symmetrized(np.array([adjoint(b) @ self.cells.multiply(m, b) for m, b in spins]))

    def nelec(self, basis: Array) -> tuple[int, int]:
        """The electrons of each spin within a basis (nspin, norb, m)."""
        return self.spins.nelec(self.project(self.density, basis))

    def pairing_potential(self) -> Array:
        """-mu q, as a diagonal (norb,), where q is the charge and mu the lattice's chemical
        potential under pairing. It is the part along q of what the model has beyond f."""
        assert self.model is not None
        charges = self.spins.orbital_charges(self.density.shape[1])
        return charges * np.mean(charges * self.cells.diagonal(self.model - self.fock))

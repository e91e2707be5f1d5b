"""A molecule whose core orbitals keep their Hartree-Fock form, and so leave the embedding."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import InputError
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.numerics.team import Team
from dmet_mpi.numerics.tensors import symmetrized
from dmet_mpi.orbitals.core import outside_core
from dmet_mpi.orbitals.overlap import orthonormalized
from dmet_mpi.systems.base import Hamiltonian, OrbitalPairs
from dmet_mpi.systems.dense import digest


class FrozenCore(Hamiltonian):
    """The lowest orbitals of each spin are frozen. Under UHF the local orbitals, which span the
    rest, and hcore, which has the core's potential, so differ between the spins."""

    has_atoms = True

    def __init__(self, whole: Hamiltonian, cores: Sequence[int]) -> None:
        """`cores` has the number of core orbitals on each atom."""
        self.whole, self.cores = whole, np.array(cores)
        self.constant, self.site_names = whole.constant, whole.site_names
        sizes = np.bincount(whole.orbital_sites, minlength=len(cores)) - self.cores
        self.nelec = whole.nelec[0] - sum(cores), whole.nelec[1] - sum(cores)
        if min(*self.nelec, sum(self.nelec) - 1, *sizes) < 0:
            raise InputError(
                f"system.frozen_core: the electrons or the basis do not fill the {sum(cores)} core "
                "orbitals and leave one to correlate; set it to false"
            )
        self.orbital_sites, self.frozen_electrons = (
            np.repeat(range(len(cores)), sizes),
            2 * self.cores,
        )

    @property
    def is_sliced(self) -> bool:
        return self.whole.is_sliced

    def describe(self) -> str:
        return f"{self.whole.describe()}, frozen core of {2 * self.cores.sum()} electrons"

    def fingerprint(self) -> str:
        return digest([self.whole.fingerprint(), self.cores])

    def memory(self, ranks: int = 1) -> float:
        return self.whole.memory(ranks)

    def mean_field_memory(self, nspin: int) -> float:
        return self.whole.mean_field_memory(nspin)

    def transform_memory(self, nspin: int, size: int, other: int | None = None) -> float:
        return self.whole.transform_memory(nspin, size, other)

    def keep_within(self, size: float) -> None:
        self.whole.keep_within(size)

    def share(self, team: Team) -> None:
        self.whole.share(team)

    def serve(self, progress: Progress) -> None:
        self.whole.serve(progress)

    def prepare(self, progress: Progress) -> None:
        self.whole.prepare(progress)

    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        whole = self.whole.mean_field(options, None, progress)
        # Among the occupied orbitals alone, which matters for ROHF and after smearing.
        filling, natural = np.linalg.eigh(whole.density)
        core = np.empty((len(natural), self.whole.norb, self.cores.sum()))
        for spin, vectors in enumerate(natural):
            occupied = vectors[:, filling[spin] > 0.5]
            core[spin] = (
                occupied
                @ np.linalg.eigh(occupied.T @ whole.fock[spin] @ occupied)[1][:, : core.shape[2]]
            )
        valence = self._valence(core)
        veff = self.whole.veff(whole, core @ core.mT, progress)
        hcore, fock, density = (
            symmetrized(valence.mT @ m @ valence)
            for m in (whole.hcore + veff, whole.fock, whole.density)
        )
        return replace(
            whole,
            hcore=hcore,
            fock=fock,
            density=density,
            translations=whole.translations.identity(self.norb),
            local_orbitals=whole.in_integral_basis(valence),
            core_orbitals=whole.in_integral_basis(core),
            core_energy=float(np.vdot(2 * whole.hcore + veff, core @ core.mT)) / len(core),
        )

    def _valence(self, core: Array) -> Array:
        """(nspin, all local orbitals, norb): those nearest to them outside the core."""
        rest = outside_core((core @ core.mT).mean(axis=0), self.whole.orbital_sites, self.cores)
        return np.array([orthonormalized(rest - c @ (c.T @ rest)) for c in core])

    def veff(self, mean_field: MeanField, density: Array, progress: Progress) -> Array:
        return self.whole.veff(mean_field, density, progress)

    def eri(self, mean_field: MeanField, basis: Array, progress: Progress) -> Array:
        return self.whole.eri(mean_field, basis, progress)

    def ovov(
        self, mean_field: MeanField, spins: tuple[int, int], pairs: OrbitalPairs, progress: Progress
    ) -> Array:
        return self.whole.ovov(mean_field, spins, pairs, progress)

    def point_operations(self, mean_field: MeanField) -> list[Any]:
        return self.whole.point_operations(mean_field)

    def dipole(self, mean_field: MeanField, rdm1: Array) -> list[float] | None:
        return self.whole.dipole(mean_field, rdm1)

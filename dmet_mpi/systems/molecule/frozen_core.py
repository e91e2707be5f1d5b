"""A molecule whose core orbitals keep their Hartree-Fock form, and so leave the embedding."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array, Cache, Progress
from dmet_mpi.errors import InputError
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.subspace import spectrum
from dmet_mpi.numerics.tensors import symmetrized
from dmet_mpi.orbitals.core import core_among, outside_core
from dmet_mpi.orbitals.overlap import orthonormalized
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.fingerprint import digest
from dmet_mpi.systems.molecule.hamiltonian import Molecule
from dmet_mpi.systems.molecule.observables import MoleculeObservables
from dmet_mpi.systems.observables import Observables
from dmet_mpi.systems.symmetry import SystemSymmetry
from dmet_mpi.systems.two_body import TwoBody


class FrozenCore(Hamiltonian):
    """Each atom's lowest orbitals of each spin are frozen. The local orbitals span the rest, and
    hcore includes the core's potential, so under UHF both differ between the spins."""

    more_accurate = Molecule.more_accurate

    def __init__(self, whole: Molecule, cores: Sequence[int]) -> None:
        """`cores` has the number of core orbitals on each atom."""
        self.whole, self.cores = whole, np.array(cores)
        self.constant, self.site_names = whole.constant, whole.site_names
        sizes = np.bincount(whole.orbital_sites, minlength=len(cores)) - self.cores
        self.nelec = whole.nelec[0] - sum(cores), whole.nelec[1] - sum(cores)
        if min(*self.nelec, *sizes, sizes.sum() - 1) < 0:
            raise InputError(
                f"system.frozen_core: the electrons or the basis do not fill the {sum(cores)} core "
                "orbitals; set it to false"
            )
        self.orbital_sites = np.repeat(range(len(cores)), sizes)
        self.frozen_electrons = 2 * self.cores

    @property
    def two_body(self) -> TwoBody:
        return self.whole.two_body

    @property
    def correlation_two_body(self) -> TwoBody:
        return self.whole.correlation_two_body

    def add_terms(self, terms: Sequence[Term]) -> None:
        self.whole.add_terms(terms)

    def stream_integrals(self, is_streamed: bool) -> None:
        self.whole.stream_integrals(is_streamed)

    def use_cache(self, cache: Cache) -> None:
        self.whole.use_cache(cache)

    def begin_correlation(self) -> None:
        self.whole.begin_correlation()

    @property
    def symmetry(self) -> SystemSymmetry:
        return self.whole.symmetry

    @property
    def observables(self) -> Observables:
        return MoleculeObservables(self.whole.mol, self.whole.two_body, self.orbital_sites)

    def valence_shells(self) -> list[list[str]]:
        return self.whole.valence_shells(self.cores)

    def describe(self) -> str:
        return f"{self.whole.describe()}, frozen core of {2 * self.cores.sum()} electrons"

    def fingerprint(self) -> str:
        return digest([self.whole.fingerprint(), self.cores])

    def mean_field_memory(self, nspin: int) -> float:
        return self.whole.mean_field_memory(nspin)

    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        whole = self.whole.mean_field(options, None, progress)
        # Among the occupied orbitals alone, which matters for ROHF and after smearing.
        densities, levels = whole.density, whole.fock
        if options.is_rohf:  # one core for both spins, from the doubly occupied orbitals
            densities, levels = densities[[int(np.argmin(self.nelec))] * 2], levels + levels[::-1]
        core = np.empty((len(densities), self.whole.norb, self.cores.sum()))
        for spin, (filling, natural) in enumerate(map(spectrum, densities)):
            occupied = natural[:, filling > 0.5]
            canonical = occupied @ np.linalg.eigh(product(occupied.T, levels[spin], occupied))[1]
            core[spin] = core_among(canonical, self.whole.orbital_sites, self.cores)
        valence = self._valence(core)
        veff = self.veff(whole, core @ core.mT, progress)
        hcore, fock, density = (
            symmetrized(product(valence.mT, m, valence))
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
            core_levels=np.sum(core * (whole.fock @ core), axis=1),
            core_energy=whole.core_energy + whole.energy_by_column(core @ core.mT, veff).sum(),
        )

    def _valence(self, core: Array) -> Array:
        """The orbitals (nspin, all, norb) outside the core that are nearest to the local ones."""
        rest = outside_core((core @ core.mT).mean(axis=0), self.whole.orbital_sites, self.cores)
        return np.array([orthonormalized(rest - product(c, c.T @ rest)) for c in core])


def with_core(system: Hamiltonian) -> Molecule:
    """A molecule's Hamiltonian for all its electrons."""
    whole = system.whole if isinstance(system, FrozenCore) else system
    assert isinstance(whole, Molecule)
    return whole

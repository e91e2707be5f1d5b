"""What molecules and Hamiltonians from arrays share: dense one-body matrices and `Integrals`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Cache, Progress, silent, without_cached
from dmet_mpi.errors import InputError, MeanFieldError
from dmet_mpi.integrals.base import Integrals, generic_matrix
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.mean_field.hartree_fock import (
    ScfProblem,
    continue_hartree_fock,
    polarized,
    refine_hartree_fock,
    solve_hartree_fock,
)
from dmet_mpi.mean_field.moments import lost_moments
from dmet_mpi.mean_field.occupation import require_gap
from dmet_mpi.mean_field.open_shell import solve_rohf
from dmet_mpi.mean_field.saved_steps import SavedSteps
from dmet_mpi.mean_field.terms import CoulombExchange, Term, TermSum
from dmet_mpi.numerics.dense import product
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import symmetrized
from dmet_mpi.orbitals.overlap import NEARLY_DEPENDENT, Overlap
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.systems.basis_two_body import BasisTwoBody
from dmet_mpi.systems.fingerprint import digest

SMEARED = 1e-6  # a density that is further from idempotent has fractional occupations
ALIKE = 1e-10  # hartree; the potentials of two spins differ by more unless rounding is the cause


@dataclass(frozen=True)
class GivenMeanField:
    """The solution of a user's PySCF object."""

    density: Array  # (nspin, nao, nao)
    converged: bool
    iterations: int
    is_rohf: bool


class DenseHamiltonian(Hamiltonian):
    """A Hamiltonian over functions that need not be orthogonal, one for each local orbital.

    Cached properties are left out of the pickle, and each rank computes those that it needs.
    """

    hcore: Array  # (nao, nao)
    overlap: Overlap
    doubtful_overlap = NEARLY_DEPENDENT  # the eigenvalue below which the run warns
    given: GivenMeanField | None = None
    cache = Cache()

    @property
    @abstractmethod
    def two_body(self) -> BasisTwoBody: ...

    @property
    def integrals(self) -> Integrals:
        return self.two_body.integrals

    @abstractmethod
    def guesses(self) -> list[Array]:
        """Densities (nao, nao) of one spin to start Hartree-Fock from, the likeliest first."""

    @abstractmethod
    def local_orbitals(self, density: Array) -> Array | None:
        """(nao, norb) for a mean field (nspin, nao, nao); None if the functions are those."""

    def __getstate__(self) -> dict[str, Any]:
        return without_cached(self)

    def use_cache(self, cache: Cache) -> None:
        self.cache = cache

    def mean_field_memory(self, nspin: int) -> float:
        """Most of it is the history of DIIS, and the search for an instability."""
        return 8.0 * self.norb**2 * (15 + (10 if self.given else 45) * nspin)

    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        warnings, lowdin = self.overlap.check(self.doubtful_overlap), self.overlap.inverse_root
        hcore = symmetrized(product(lowdin, self.hcore, lowdin))
        terms, frozen = self.terms(progress), 0.0
        density, fock, converged, steps, more = (
            self._take_given(hcore, options, progress)
            if self.given
            else self._solve(hcore, terms, options, progress)
        )
        spins = SpinSpace.of(density)
        if terms:  # from here on, their potential is a fixed part of hcore
            frozen, potential = self._frozen(terms, density)
            if options.is_rohf and potential.ndim == 3 and np.ptp(potential, axis=0).max() > ALIKE:
                raise InputError(
                    "terms: under ROHF a term must have one potential for both spins; set "
                    'mean_field.method = "uhf"'
                )
            hcore = hcore + potential
        energy = (
            spins.occupancy * float(np.vdot(hcore + fock, density)) / 2 + self.constant + frozen
        )
        basis_density = product(lowdin, density, lowdin)
        energy -= self.integrals.energy_error(basis_density, progress)
        orbitals = self.local_orbitals(basis_density)
        rotation = np.eye(self.norb) if orbitals is None else product(self.overlap.root, orbitals)
        hcore, fock, density = (
            symmetrized(product(rotation.T, m, rotation)) for m in (hcore, fock, density)
        )
        solution = energy, converged, steps, Translations.identity(self.norb), orbitals
        return MeanField(hcore, fock, density, *solution, warnings + more, core_energy=frozen)

    def terms(self, progress: Progress = silent) -> list[Term]:
        """Those of the mean field besides Coulomb and exchange, ready to be evaluated."""
        return []

    def _frozen(self, terms: Sequence[Term], density: Array) -> tuple[float, Array]:
        """The constant and the potential that stand for the terms near this density."""
        lowdin = self.overlap.inverse_root
        for term in terms:
            term.check(lowdin @ density @ lowdin)
        energy, potential = TermSum(terms, lowdin).evaluate(density)
        counted = SpinSpace.of(density).occupancy * float(np.sum(potential * density))
        return energy - counted, potential

    def magnetic_starts(
        self, guess: Array, hcore: Array, moments: Sequence[float] | None = None
    ) -> list[Array]:
        """Further starts of UHF, from one spin's `guess`; all in the Lowdin orbitals. Given the
        sites' `moments`, there is just the one that has them."""
        return []

    def _solve(
        self,
        hcore: Array,
        terms: Sequence[Term],
        options: MeanFieldOptions,
        progress: Progress,
    ) -> tuple[Array, Array, bool, int, tuple[str, ...]]:
        """In the Lowdin orbitals: density, Fock matrix, whether converged, steps and warnings."""
        root, lowdin, size = self.overlap.root, self.overlap.inverse_root, np.abs(hcore).max()
        guesses = self.guesses() if options.start is None else list(options.start)
        if size < 1:
            size = max(size, np.abs(self.integrals.veff(guesses[0][None], progress)).max()) or 1.0
        unit = min(size, 1.0)
        total = plain = TermSum(
            [CoulombExchange(self.integrals.veff, progress), *terms], lowdin, unit
        )
        if options.functional:
            from dmet_mpi.mean_field import kohn_sham

            own = self.observables.basis_set, options.functional, self.integrals, progress
            total = replace(plain, terms=[kohn_sham.KohnSham(*own), *terms])
            options = replace(options, tolerance=max(options.tolerance, kohn_sham.GRADIENT))
        noise = np.finfo(float).eps * size / unit * (20 + 2 * self.overlap.amplification)
        noise = max(noise, options.tolerance)
        scaled = replace(
            options, smearing_beta=options.smearing_beta and options.smearing_beta * unit
        )
        saved = SavedSteps(self.cache, digest([repr(replace(options, max_iterations=0))])[:8])
        coarse = max(noise, self.integrals.gradient_noise)
        problem = ScfProblem(hcore / unit, total, self.nelec, scaled, coarse, progress, saved)
        starts = [product(root, guess, root) for guess in guesses]
        for term in terms:  # the starts see the one-body matrix with all its constant parts
            if term.is_linear and not options.restricted:
                bare = term.bare_potential(np.zeros((2, *hcore.shape))).reshape(-1, *hcore.shape)
                hcore = hcore + symmetrized(lowdin @ bare.mean(axis=0) @ lowdin)
        if options.start is not None:
            found, warnings = continue_hartree_fock(problem, np.array(starts))
        elif options.moments:
            (start,) = self.magnetic_starts(starts[0], hcore, options.moments)
            found, warnings = continue_hartree_fock(problem, start)
            moments = np.bincount(self.orbital_sites, np.diag(found.density[0] - found.density[1]))
            warnings += lost_moments(options.moments, moments, self.nelec[0] - self.nelec[1])
        else:
            polarised = []
            if not options.restricted:
                alternating = polarized(starts[0], self.orbital_sites, hcore, self.nelec)
                polarised = [alternating, *self.magnetic_starts(starts[0], hcore)]
            found, warnings = solve_hartree_fock(problem, starts, polarised)
        if options.is_rohf:
            found, warnings = solve_rohf(problem, found)
        if self.integrals.gradient_noise:
            density = product(lowdin, found.density, lowdin)
            self.integrals.refine(density, progress)
            for term in terms:
                term.refine(density)
            problem = replace(problem, noise=max(noise, self.integrals.gradient_noise))
            found, more = (solve_rohf if options.is_rohf else refine_hartree_fock)(problem, found)
            warnings = tuple(dict.fromkeys(warnings + more))
        fock = found.fock if total is plain else problem.hcore + plain.evaluate(found.density)[1]
        return found.density, unit * fock, found.converged, found.iterations, warnings

    def _take_given(
        self, hcore: Array, options: MeanFieldOptions, progress: Progress
    ) -> tuple[Array, Array, bool, int, tuple[str, ...]]:
        given, lowdin, root = self.given, self.overlap.inverse_root, self.overlap.root
        assert given is not None
        if options.smearing_beta is not None:
            raise InputError(
                "mean_field.smearing_beta cannot change the solution of a PySCF object; leave it "
                "out, and set the object up as you want it"
            )
        progress("mean field, taken from PySCF")
        fock = hcore + lowdin @ self.integrals.veff(given.density, progress) @ lowdin
        density, warnings = root @ given.density @ root, tuple[str, ...]()
        if not given.converged:
            warnings = options.unconverged(
                "the PySCF mean field is not converged",
                "Raise its max_cycle (its own max_iterations) or run its newton()",
            )
        elif (
            not (given.is_rohf or options.functional)
            and np.abs(density @ density - density).max() <= SMEARED
        ):
            try:
                for mo_energy, n in zip(np.linalg.eigvalsh(fock), self.nelec, strict=False):
                    require_gap(mo_energy, 1.0, n)
            except MeanFieldError as error:
                raise MeanFieldError(
                    f"{error} For a PySCF object, that is pyscf.scf.addons.smearing(mf, "
                    "sigma=1 / smearing_beta, fix_spin=True)."
                ) from None
        return density, fock, given.converged, given.iterations, warnings

    def _two_body_sample(self) -> Array:
        """For a fingerprint: it depends on every integral, but has few numbers to round."""
        return self.integrals.veff(generic_matrix(self.norb)[None], silent)

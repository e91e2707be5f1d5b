"""What molecules and Hamiltonians from arrays share: dense one-body matrices and `Integrals`."""

import hashlib
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array, Progress, silent
from dmet_mpi.errors import InputError, MeanFieldError
from dmet_mpi.integrals.base import Integrals, generic_matrix
from dmet_mpi.mean_field.base import MeanField, MeanFieldOptions
from dmet_mpi.mean_field.hartree_fock import ScfProblem, solve_hartree_fock
from dmet_mpi.mean_field.occupation import require_gap
from dmet_mpi.numerics.team import Team
from dmet_mpi.numerics.tensors import symmetrized
from dmet_mpi.orbitals.overlap import Overlap
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.base import Hamiltonian, OrbitalPairs

SYMMETRIC = 1e-7  # an operation keeps a matrix to this; coordinates to 8 decimals meet it
ROUNDING = 1e-13  # smaller elements of an operation are zeros
SMEARED = 1e-6  # a density that is further from idempotent has fractional occupations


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
    integrals: Integrals
    given: GivenMeanField | None = None

    @abstractmethod
    def guesses(self) -> list[Array]:
        """Densities (nao, nao) of one spin to start Hartree-Fock from, the likeliest first."""

    @abstractmethod
    def local_orbitals(self, density: Array) -> Array | None:
        """(nao, norb) for a mean field (nspin, nao, nao); None if the functions are those."""

    def __getstate__(self) -> dict[str, Any]:
        return without_cached(self)

    def memory(self, ranks: int = 1) -> float:
        return self.integrals.memory(ranks) + 8.0 * 6 * self.norb**2  # hcore, overlap and roots

    def mean_field_memory(self, nspin: int) -> float:
        """Most of it is the history of DIIS, and the search for an instability."""
        return 8.0 * self.norb**2 * (15 + (10 if self.given else 45) * nspin)

    def transform_memory(self, nspin: int, size: int, other: int | None = None) -> float:
        return 8.0 * self._half_rows() * nspin * size * (other or size / 2)

    def _half_rows(self) -> float:
        """Of the integrals with one pair of indices transformed, and their copies."""
        return self.norb**2 / 2

    def share(self, team: Team) -> None:
        self.integrals.share(team)

    def serve(self, progress: Progress) -> None:
        self.integrals.serve(progress)

    def prepare(self, progress: Progress) -> None:
        self.integrals.prepare(progress)

    def mean_field(
        self, options: MeanFieldOptions, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        warnings, lowdin = self.overlap.check(), self.overlap.inverse_root
        hcore = symmetrized(lowdin @ self.hcore @ lowdin)
        solve = self._take_given if self.given else self._solve
        density, fock, converged, steps, more = solve(hcore, options, progress)
        energy = float(np.vdot(hcore + fock, density)) / len(density) + self.constant
        orbitals = self.local_orbitals(lowdin @ density @ lowdin)
        rotation = np.eye(self.norb) if orbitals is None else self.overlap.root @ orbitals
        hcore, fock, density = (
            symmetrized(rotation.T @ m @ rotation) for m in (hcore, fock, density)
        )
        cells = Translations.identity(self.norb)
        return MeanField(
            hcore, fock, density, energy, converged, steps, cells, orbitals, warnings + more
        )

    def magnetic_starts(self, guess: Array, hcore: Array) -> list[Array]:
        """Further starts of UHF, from one spin's `guess`; all in the Lowdin orbitals."""
        return []

    def _solve(
        self, hcore: Array, options: MeanFieldOptions, progress: Progress
    ) -> tuple[Array, Array, bool, int, tuple[str, ...]]:
        """In the Lowdin orbitals: density, Fock matrix, whether converged, steps and warnings."""
        root, lowdin, size = self.overlap.root, self.overlap.inverse_root, np.abs(hcore).max()
        guesses = self.guesses()
        if size < 1:
            size = max(size, np.abs(self.integrals.veff(guesses[0][None], progress)).max()) or 1.0
        unit = min(size, 1.0)

        def get_jk(density: Array) -> tuple[Array, Array]:
            progress("mean field, Coulomb and exchange")
            j, k = self.integrals.get_jk(symmetrized(lowdin @ density @ lowdin), progress)
            return symmetrized(lowdin @ j @ lowdin) / unit, symmetrized(lowdin @ k @ lowdin) / unit

        noise = np.finfo(float).eps * size / unit * (20 + 2 * self.overlap.amplification)
        scaled = replace(
            options, smearing_beta=options.smearing_beta and options.smearing_beta * unit
        )
        problem = ScfProblem(hcore / unit, get_jk, self.nelec, scaled, noise, progress)
        starts = [root @ guess @ root for guess in guesses]
        magnetic = [] if options.restricted else self.magnetic_starts(starts[0], hcore)
        found, warnings = solve_hartree_fock(problem, starts, self.orbital_sites, magnetic)
        return found.density, unit * found.fock, found.converged, found.iterations, warnings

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
        elif not given.is_rohf and np.abs(density @ density - density).max() <= SMEARED:
            try:
                for mo_energy, n in zip(np.linalg.eigvalsh(fock), self.nelec, strict=False):
                    require_gap(mo_energy, 1.0, n)
            except MeanFieldError as error:
                raise MeanFieldError(
                    f"{error} For a PySCF object, that is pyscf.scf.addons.smearing(mf, "
                    "sigma=1 / smearing_beta, fix_spin=True)."
                ) from None
        return density, fock, given.converged, given.iterations, warnings

    def veff(self, mean_field: MeanField, density: Array, progress: Progress) -> Array:
        if (orbitals := mean_field.local_orbitals) is None:
            return self.integrals.veff(density, progress)
        veff = self.integrals.veff(orbitals @ density @ orbitals.mT, progress)
        return symmetrized(orbitals.mT @ veff @ orbitals)

    def eri(self, mean_field: MeanField, basis: Array, progress: Progress) -> Array:
        return self.integrals.transform(mean_field.in_integral_basis(basis), progress)

    def ovov(
        self, mean_field: MeanField, spins: tuple[int, int], pairs: OrbitalPairs, progress: Progress
    ) -> Array:
        both = [mean_field.in_integral_basis(c[None]) for pair in pairs for c in pair]
        i, a, j, b = (c[-spin] for c, spin in zip(both, np.repeat(spins, 2), strict=True))
        orbitals = (i, a, i, a) if spins[0] == spins[1] else (i, a, j, b)
        shape = [c.shape[1] for c in orbitals]
        return self.integrals.ao2mo(orbitals, progress).reshape(shape)

    def _two_body_sample(self) -> Array:
        """For a fingerprint: it depends on every integral, but has few numbers to round."""
        return self.integrals.veff(generic_matrix(self.norb)[None], silent)

    def _keeps(self, operation: Any, two_body: bool) -> bool:
        """Whether the integrals stay as they are when the functions are replaced by the columns of
        a sparse matrix. Those of two electrons are seen through one generic density."""
        one_body = (self.hcore, self.overlap.matrix)
        if not all(_agree(operation.T @ matrix @ operation, matrix) for matrix in one_body):
            return False
        if not two_body:
            return True
        probe = generic_matrix(self.norb)
        densities = np.array([probe, operation @ probe @ operation.T])
        plain, moved = self.integrals.get_jk(densities, silent)[0]
        return _agree(operation.T @ moved @ operation, plain)

    def _in_local_orbitals(self, operations: Iterable[Any], mean_field: MeanField) -> list[Any]:
        if (orbitals := mean_field.local_orbitals) is None:
            return list(operations)
        orbitals = orbitals.reshape(-1, *orbitals.shape[-2:])[0]  # the spins' move alike
        dual = (self.overlap.matrix @ orbitals).T
        matrices = (dual @ (operation @ orbitals) for operation in operations)
        return [csr_array(np.where(np.abs(matrix) > ROUNDING, matrix, 0)) for matrix in matrices]


def without_cached(owner: Any) -> dict[str, Any]:
    """The attributes to pickle."""
    return {
        name: value
        for name, value in vars(owner).items()
        if not isinstance(getattr(type(owner), name, None), cached_property)
    }


def _agree(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= SYMMETRIC * min(np.abs(second).max(), 1.0))


def digest(parts: Iterable[Any]) -> str:
    """A hash of strings and arrays of numbers that ignores the numbers' last bits."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            data = part.encode()
        else:
            # Steps of 1.5e-8, relative for large numbers. The offset keeps zero, and numbers as
            # people type them, away from the edge of a step.
            steps = np.floor(np.arcsinh(np.asarray(part, dtype=float)) * 2**26 + 0.381966)
            data = steps.astype("<i8").tobytes()
        hashed.update(len(data).to_bytes(8, "little") + data)
    return hashed.hexdigest()

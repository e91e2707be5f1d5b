"""What molecules and model Hamiltonians share: dense one-body matrices and `Integrals`."""

import hashlib
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress, silent
from dmet_mpi.errors import InputError
from dmet_mpi.settings.model import MeanFieldSettings
from dmet_mpi.systems.base import MeanField, System
from dmet_mpi.systems.integrals import Integrals, generic_matrix, symmetrized
from dmet_mpi.systems.overlap import Overlap
from dmet_mpi.systems.scf import solve_hartree_fock
from dmet_mpi.systems.scf_problem import ScfProblem, electronic_energy
from dmet_mpi.systems.translations import Translations

SYMMETRY_TOLERANCE = 1e-7


class DenseSystem(System):
    """A Hamiltonian over functions that need not be orthogonal, one for each local orbital.

    Cached properties are left out of the pickle, and each rank computes those that it needs.
    """

    @property
    @abstractmethod
    def hcore(self) -> Array:
        """(nao, nao)"""

    @property
    @abstractmethod
    def overlap(self) -> Overlap: ...

    @property
    @abstractmethod
    def integrals(self) -> Integrals: ...

    @abstractmethod
    def guesses(self) -> list[Array]:
        """Densities (nao, nao) of one spin to start Hartree-Fock from, the likeliest first."""

    @abstractmethod
    def local_orbitals(self, density: Array) -> Array | None:
        """(nao, norb) for a mean field (nspin, nao, nao); None if the functions are those."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def memory(self) -> float:
        return self.integrals.memory()

    def mean_field(
        self, settings: MeanFieldSettings, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        warnings = self.overlap.check()
        root = self.overlap.root
        guesses = [root @ guess @ root for guess in self.guesses()]
        problem = self._problem(settings, guesses[0], progress)
        run, more = solve_hartree_fock(problem, guesses, self.orbital_sites, settings, progress)
        state = run.state
        return self._localized(
            state.density, state.fock, run.converged, run.iterations, warnings + more
        )

    def _problem(self, settings: MeanFieldSettings, guess: Array, progress: Progress) -> ScfProblem:
        """Hartree-Fock in the Lowdin orbitals."""
        lowdin = self.overlap.inverse_root
        restricted = settings.method == "rhf" or (
            settings.method is None and self.nelec[0] == self.nelec[1]
        )
        if restricted and self.nelec[0] != self.nelec[1]:
            raise InputError('mean_field.method: "rhf" needs spin = 0; use "uhf"')

        def potential(density: Array) -> Array:
            progress("mean field, Coulomb and exchange")
            return self._potential(lowdin, density, progress)

        hcore = symmetrized(lowdin @ self.hcore @ lowdin)
        size = np.abs(hcore).max()
        if size < 1:
            size = max(size, np.abs(potential(guess[None])).max()) or 1.0
        return ScfProblem(
            hcore,
            potential,
            self.nelec[:1] if restricted else self.nelec,
            settings.smearing_beta,
            unit=min(size, 1.0),
            noise=np.finfo(float).eps * size * (20 + 2 * self.overlap.amplification),
        )

    def _localized(
        self, density: Array, fock: Array, converged: bool, steps: int, warnings: tuple[str, ...]
    ) -> MeanField:
        """The record of a density and its Fock matrix, both given in the Lowdin orbitals."""
        lowdin = self.overlap.inverse_root
        hcore = lowdin @ self.hcore @ lowdin
        energy = electronic_energy(hcore, fock, density) + self.constant
        orbitals = self.local_orbitals(lowdin @ density @ lowdin)
        rotation = np.eye(self.norb) if orbitals is None else self.overlap.root @ orbitals
        hcore, fock, density = (
            symmetrized(rotation.T @ matrix @ rotation) for matrix in (hcore, fock, density)
        )
        translations = Translations.identity(self.norb)
        return MeanField(
            hcore, fock, density, energy, converged, steps, translations, orbitals, warnings
        )

    def potential(self, mean_field: MeanField, density: Array) -> Array:
        return self._potential(mean_field.local_orbitals, density, silent)

    def _potential(self, orbitals: Array | None, density: Array, progress: Progress) -> Array:
        if orbitals is None:
            return self.integrals.potential(density, progress)
        potential = self.integrals.potential(orbitals @ density @ orbitals.T, progress)
        return symmetrized(orbitals.T @ potential @ orbitals)

    def two_electron(self, basis: Array, progress: Progress) -> Array:
        return self.integrals.transform(basis, progress)

    def integral_share(self, rank: int, size: int, progress: Progress) -> Array | None:
        return self.integrals.share(rank, size, progress)

    def take_integrals(self, shares: Sequence[Array]) -> None:
        self.integrals.take(shares)

    def _two_body_sample(self) -> Array:
        """For a fingerprint: it depends on every integral, but has few numbers to round."""
        return self.integrals.potential(generic_matrix(self.norb)[None], silent)

    def _keeps_one_body(self, operation: Any) -> bool:
        """Whether the overlap and hcore stay as they are when the functions are replaced by the
        columns of `operation`, a dense or sparse matrix."""
        return all(
            _agree(operation.T @ matrix @ operation, matrix)
            for matrix in (self.hcore, self.overlap.matrix)
        )

    def _keeps_two_body(self, operation: Any) -> bool:
        """The same for the two-electron integrals, as seen by one generic density."""
        probe = generic_matrix(self.norb)
        densities = np.array([probe, operation @ probe @ operation.T])
        plain, moved = self.integrals.coulomb_exchange(densities, silent)[0]
        return _agree(operation.T @ moved @ operation, plain)

    def _in_local_orbitals(self, operation: Any, mean_field: MeanField) -> Array:
        orbitals = mean_field.local_orbitals
        if orbitals is None:
            return operation @ np.eye(self.norb)
        return (self.overlap.matrix @ orbitals).T @ (operation @ orbitals)


def _agree(first: Array, second: Array) -> bool:
    scale = min(np.abs(second).max(), 1.0)
    return bool(np.abs(first - second).max() <= SYMMETRY_TOLERANCE * scale)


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

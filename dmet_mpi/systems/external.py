"""A user's PySCF mean field as a `System`: its own Hamiltonian, with its own solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto

from dmet_mpi.common import Array, Progress, silent
from dmet_mpi.errors import InputError, MeanFieldError
from dmet_mpi.settings.model import MeanFieldSettings, PyscfSettings
from dmet_mpi.systems.base import MeanField
from dmet_mpi.systems.dense import DenseSystem, digest
from dmet_mpi.systems.integrals import Integrals, generic_matrix
from dmet_mpi.systems.model import ModelSystem
from dmet_mpi.systems.molecule import GaussianSystem, atom_sites
from dmet_mpi.systems.occupation import require_gap
from dmet_mpi.systems.pyscf_object import PyscfObject, read_object, refusal
from dmet_mpi.systems.scf_problem import electronic_energy

# Above the error of PySCF's own screening, and below any physics that could have been missed.
AGREEMENT = 1e-7


@dataclass(frozen=True)
class _Solution:
    density: Array  # (nspin, nao, nao)
    converged: bool
    iterations: int
    open_shell_restricted: bool


class ExternalSystem(DenseSystem):
    """A system whose mean field is given."""

    solution: _Solution

    @property
    def method(self) -> str:
        return "rhf" if len(self.solution.density) == 1 else "uhf"

    def mean_field(
        self, settings: MeanFieldSettings, fragments: Sequence[Array] | None, progress: Progress
    ) -> MeanField:
        if settings.smearing_beta is not None or settings.method not in (None, self.method):
            raise InputError(
                "mean_field.method and mean_field.smearing_beta cannot change the solution of a "
                "PySCF object; leave them out, and set the object up as you want it"
            )
        solution, warnings = self.solution, self.overlap.check()
        if not solution.converged:
            fault = "the PySCF mean field is not converged"
            if not settings.allow_unconverged:
                raise MeanFieldError(
                    f"{fault}. Raise its max_cycle (its own max_iterations) or run its newton(), "
                    "or set mean_field.allow_unconverged = true to use it as it is."
                )
            warnings += (f"{fault}; it is used as it is",)
        progress("mean field, taken from PySCF")
        lowdin, root = self.overlap.inverse_root, self.overlap.root
        fock = lowdin @ (self.hcore + self.integrals.potential(solution.density, progress)) @ lowdin
        density = root @ solution.density @ root
        if solution.converged and not solution.open_shell_restricted:
            _require_gaps(density, fock, self.nelec)
        return self._localized(density, fock, solution.converged, solution.iterations, warnings)


def _require_gaps(density: Array, fock: Array, nelec: tuple[int, int]) -> None:
    if np.abs(density @ density - density).max() > 1e-6:
        return  # smeared
    try:
        for levels, n in zip(np.linalg.eigvalsh(fock), nelec, strict=False):
            require_gap(levels, 1.0, n)
    except MeanFieldError as error:
        raise MeanFieldError(
            f"{error} For a PySCF object, that is pyscf.scf.addons.smearing(mf, "
            "sigma=1 / smearing_beta, fix_spin=True)."
        ) from None


class _ExternalModel(ExternalSystem, ModelSystem):
    pass


class _ExternalMolecule(ExternalSystem, GaussianSystem):
    """A molecule whose hcore, and perhaps two-electron integrals, are the object's."""

    def __init__(self, mol: gto.Mole, source: PyscfObject, settings: PyscfSettings) -> None:
        super().__init__(mol, source.auxiliary, source.nelec, source.constant, settings)
        self._hcore, self._custom = source.hcore, source.integrals
        # PySCF keeps a molecule's plain integrals where users put theirs. The plain ones are not
        # worth sending to every rank.
        if self._custom is not None and _same(self._custom, self._own_integrals(), self.norb):
            self._custom = None

    @cached_property
    def hcore(self) -> Array:
        return self._hcore

    @cached_property
    def integrals(self) -> Integrals:
        return self._custom or self._own_integrals()

    def fingerprint(self) -> str:
        custom = [] if self._custom is None else [self._two_body_sample()]
        return digest([super().fingerprint(), self.hcore, self.constant, *custom])

    def _is_symmetry(self, operation: Any) -> bool:
        return super()._is_symmetry(operation) and (
            self._custom is None or self._keeps_two_body(operation)
        )


def _same(first: Integrals, second: Integrals, nao: int) -> bool:
    probe = generic_matrix(nao)[None]
    return bool(
        np.abs(first.potential(probe, silent) - second.potential(probe, silent)).max() < 1e-9
    )


def system_from_pyscf(mf: Any, settings: PyscfSettings) -> ExternalSystem:
    """The system of an RHF, UHF or ROHF object that has been run. `mf` is not changed."""
    source = read_object(mf)
    system = _hamiltonian(source, settings)
    system.solution = _Solution(
        source.density, source.converged, source.iterations, source.open_shell_restricted
    )
    system.overlap.check()
    _require_same_mean_field(system, source)
    return system


def _hamiltonian(source: PyscfObject, settings: PyscfSettings) -> ExternalSystem:
    mol, nao = source.mol, len(source.hcore)
    if mol is not None and np.allclose(source.overlap, mol.intor("int1e_ovlp"), rtol=0, atol=1e-12):
        return _ExternalMolecule(mol, source, settings)
    if source.integrals is None:
        raise refusal("its overlap is not its molecule's, but it has no `_eri` of its own")
    if settings.localization != "lowdin":
        raise InputError(
            f'localization: "{settings.localization}" needs atomic orbitals, and this PySCF object '
            'has a model Hamiltonian; use "lowdin"'
        )
    return _ExternalModel(
        source.hcore,
        source.integrals,
        source.nelec,
        source.constant,
        overlap=None if np.array_equal(source.overlap, np.eye(nao)) else source.overlap,
        sites=None if mol is None else atom_sites(mol),
    )


def _require_same_mean_field(system: DenseSystem, source: PyscfObject) -> None:
    """The last guard, against every term that an object may add and the extraction miss."""
    fock = system.hcore + system.integrals.potential(source.density, silent)
    energy = electronic_energy(system.hcore, fock, source.density) + system.constant
    errors = np.abs(fock - source.fock).max(), abs(energy - source.energy)
    if not np.max(errors) < AGREEMENT + 1e-11 * abs(energy):
        raise refusal(
            "its hcore and two-electron integrals do not give its Fock matrix and energy (off by "
            f"{errors[0]:.1e} and {errors[1]:.1e}). It has a term that is not Hartree-Fock, "
            "approximates its integrals (as with a loose direct_scf_tol), or was changed after "
            "it ran"
        )

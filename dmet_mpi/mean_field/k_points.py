"""PySCF's k-point Hartree-Fock, in the Lowdin orbitals of each k and with our J and K."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import lib

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.integrals.base import without_files
from dmet_mpi.mean_field.base import MeanFieldOptions
from dmet_mpi.mean_field.occupation import occupations
from dmet_mpi.numerics.diis import Diis
from dmet_mpi.symmetry.k_mesh import Mesh

TOLERANCE = 1e-9  # of the orbital gradient; the lattice sums are no more accurate
DAMPED_STEPS, DAMPING = 6, 0.6  # after DIIS has stalled, as it can from a poor start
PATIENCE = 25  # steps that do not halve the error
METAL = "Set mean_field.smearing_beta (100 is usual), or change system.kmesh"


@dataclass(frozen=True)
class BlochProblem:
    cell: Any
    mesh: Mesh
    hcore: Array  # (N, n, n)
    veff: Callable[[Array], Array]  # of densities (nspin, N, n, n)
    nelec: tuple[int, int]  # of the supercell
    options: MeanFieldOptions
    keep: Callable[[Array], None]  # is given the density of each step
    progress: Progress


class KPointRun(lib.diis.DIIS):
    """PySCF's object, with the hooks that it offers; see `hartree_fock` for why they are used."""

    def __init__(self, problem: BlochProblem) -> None:
        from pyscf.pbc import scf

        self.problem, self.restricted = problem, problem.options.restricted
        self.shape, self.steps, self.error = (2 - self.restricted, *problem.hcore.shape), 0, np.inf
        kind = scf.khf.KRHF if self.restricted else scf.kuhf.KUHF
        mf = self.mf = without_files(kind(problem.cell, problem.cell.make_kpts(problem.mesh.shape)))
        unit = np.broadcast_to(np.eye(self.shape[-1], dtype=complex), problem.hcore.shape).copy()
        mf.get_hcore, mf.get_ovlp = lambda *_, **__: problem.hcore, lambda *_, **__: unit
        mf.get_veff = lambda _, dm, *__, **___: self._as_pyscf(problem.veff(self._ours(dm)), 1)
        mf.get_occ, mf.diis, mf.check_convergence = self._get_occ, self, self._check
        mf.energy_tot = lambda *_, **__: 0.0  # the steps do not use it
        mf.direct_scf = mf.conv_check = False
        if not self.restricted:
            mf.nelec = problem.nelec  # PySCF would take the cell's spin for the supercell's

    @property
    def converged(self) -> bool:
        return self.error <= TOLERANCE

    def solve(self, density: Array) -> tuple[Array, tuple[str, ...]]:
        """The density (nspin, N, n, n), and warnings."""
        options, mf, self.density = self.problem.options, self.mf, density
        while not self.converged and self.steps < options.max_iterations:
            self._history, self._errors = Diis(2 * density.size, 12), list[float]()
            mf.damp, mf.diis_start_cycle = (DAMPING, DAMPED_STEPS) if self.steps else (0.0, 1)
            mf.max_cycle = options.max_iterations - self.steps
            mf.kernel(self._as_pyscf(self.density))
        uneven = np.ptp(self._filled.sum(axis=2), axis=1).any() or (self._filled % 1).any()
        if options.smearing_beta is None and uneven:
            raise MeanFieldError(
                f"the crystal is a metal on this mesh: a band crosses the Fermi level. {METAL}"
            )
        if self.converged:
            return self.density, ()
        fault = (
            f"the mean field is not converged after {self.steps} steps (gradient {self.error:.1e})"
        )
        advice = "Raise mean_field.max_iterations, or for a metal set mean_field.smearing_beta"
        return self.density, options.unconverged(fault, advice)

    def update(self, overlap: Array, dm: Array, fock: Array, *_: Any, f_prev: Array) -> Array:
        fock = np.ascontiguousarray(fock, dtype=complex)
        error = np.ascontiguousarray(self._error(fock, dm, f_prev))
        return self._history.extrapolate(fock.view(float), error.view(float)).view(complex)

    def _check(self, local: dict[str, Any]) -> bool:
        error = self._error(np.asarray(local["fock"]), local["dm"], local.get("fock_last"))
        self.density, self.error = self._ours(local["dm"]), float(np.abs(error).max())
        self.steps += 1
        self._errors.append(self.error)
        self.problem.keep(self.density)
        self.problem.progress(f"mean field, step {self.steps}, gradient {self.error:.1e}")
        return (
            self.converged or min(self._errors) > min(self._errors[:-PATIENCE], default=np.inf) / 2
        )

    def _error(self, fock: Array, dm: Any, previous: Any) -> Array:
        if self.problem.options.smearing_beta is not None:
            return fock - previous
        return (fock @ np.asarray(dm) - np.asarray(dm) @ fock) / (1 + self.restricted)

    def _get_occ(self, mo_energy: Any, mo_coeff: Any) -> Array:
        spins = zip(np.reshape(mo_energy, self.shape[:3]), self.problem.nelec, strict=False)
        beta = self.problem.options.smearing_beta
        self._filled = np.array([occupations(e, 1.0, n, beta) for e, n in spins])
        return self._as_pyscf(self._filled)

    def _as_pyscf(self, matrices: Array, restricted_factor: int = 2) -> Array:
        return restricted_factor * matrices[0] if self.restricted else matrices

    def _ours(self, dm: Any) -> Array:
        return self.problem.mesh.real(np.reshape(dm, self.shape) / (1 + self.restricted))

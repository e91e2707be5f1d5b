"""Restricted open-shell Hartree-Fock, by PySCF's second-order steps from the UHF solution."""

from typing import Any

import numpy as np
from pyscf import gto, scf

from dmet_mpi.common import Array
from dmet_mpi.integrals.base import without_files
from dmet_mpi.mean_field.hartree_fock import TOLERANCE, ScfProblem, ScfSolution

GRADIENT = 1e-9  # PySCF's steps for ROHF converge only linearly, so the last digits are dear


def solve_rohf(problem: ScfProblem, uhf: ScfSolution) -> tuple[ScfSolution, tuple[str, ...]]:
    """The UHF solution has chosen the state. Its natural orbitals are the start, and since every
    step goes downhill, their occupations never change."""
    norb, steps = len(problem.hcore), list[tuple[float, Array, Array, float]]()
    mol, tolerance = gto.M(verbose=0), max(GRADIENT, problem.noise)
    mol.nelectron, mol.spin = sum(problem.nelec), abs(problem.nelec[0] - problem.nelec[1])
    mf = without_files(scf.rohf.ROHF(mol))
    mf.get_hcore, mf.get_ovlp = lambda *_: problem.hcore, lambda *_: np.eye(norb)
    mf.get_jk = lambda mol, dm, *_, **__: problem.pyscf_jk(dm)
    filling = np.sum([np.arange(norb) < n for n in problem.nelec], axis=0, dtype=float)
    mf.get_occ, mf.direct_scf = lambda *_: filling, False

    def check_convergence(local: dict[str, Any]) -> bool:
        density, fock = np.asarray(local["dm"]), problem.hcore + np.asarray(local["vhf"])
        error = float(np.abs(np.sum(fock @ density - density @ fock, axis=0)).max())
        problem.progress(f"ROHF, step {len(steps) + 1}, gradient {error:.1e}")
        steps[:] = [(error, density, fock, local["e_tot"])] * (len(steps) + 1)
        return error <= tolerance

    newton = mf.newton()
    newton.ah_lindep = newton.ah_conv_tol = TOLERANCE**3  # by default it stalls at 1e-7
    newton.conv_tol_grad, newton.max_cycle = TOLERANCE, problem.options.max_iterations
    newton.check_convergence, newton.canonicalization = check_convergence, False
    newton.kernel(np.linalg.eigh(-uhf.density.sum(axis=0))[1], filling)
    error, density, fock, energy = steps[-1]
    order = slice(None, None, 1 if problem.nelec[0] >= problem.nelec[1] else -1)
    outcome = error, error <= tolerance, uhf.iterations + len(steps), uhf.broke_tie
    found = ScfSolution(density[order], fock[order], energy, *outcome)
    if found.converged:
        return found, ()
    return found, problem.options.unconverged(
        f"ROHF is not converged after {len(steps)} steps (gradient {error:.1e})",
        'Raise mean_field.max_iterations, set mean_field.method = "uhf"',
    )

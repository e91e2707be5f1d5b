"""Restricted open-shell Hartree-Fock, by PySCF's second-order steps from the UHF solution."""

from typing import Any

import numpy as np
from pyscf import scf

from dmet_mpi.mean_field.hartree_fock import ScfProblem, ScfSolution, second_order

GRADIENT = 1e-9  # PySCF's steps for ROHF converge only linearly, so the last digits are dear


def solve_rohf(problem: ScfProblem, uhf: ScfSolution) -> tuple[ScfSolution, tuple[str, ...]]:
    """The UHF solution has chosen the state. Its natural orbitals are the start, and since every
    step goes downhill, their occupations never change."""
    norb, tolerance, last = len(problem.hcore), max(GRADIENT, problem.noise), uhf
    order = slice(None, None, 1 if problem.nelec[0] >= problem.nelec[1] else -1)
    filling = np.sum([np.arange(norb) < n for n in problem.nelec], axis=0, dtype=float)
    mf = problem.pyscf_object(scf.rohf.ROHF, abs(problem.nelec[0] - problem.nelec[1]))
    mf.get_occ = lambda *_: filling

    def check_convergence(local: dict[str, Any]) -> bool:
        nonlocal last
        density, fock = np.asarray(local["dm"]), problem.hcore + np.asarray(local["vhf"])
        error = float(np.abs(np.sum(fock @ density - density @ fock, axis=0)).max())
        outcome = error, error <= tolerance, last.iterations + 1, uhf.broke_tie
        last = ScfSolution(density[order], fock[order], local["e_tot"], *outcome)
        problem.progress(f"ROHF, step {last.iterations - uhf.iterations}, gradient {error:.1e}")
        return last.converged

    newton = second_order(mf)
    newton.max_cycle, newton.canonicalization = problem.options.max_iterations, False
    newton.check_convergence = check_convergence
    newton.kernel(np.linalg.eigh(-uhf.density.sum(axis=0))[1], filling)
    if last.converged:
        return last, ()
    return last, problem.options.unconverged(
        f"ROHF is not converged after {last.iterations - uhf.iterations} steps "
        f"(gradient {last.error:.1e})",
        'Raise mean_field.max_iterations, set mean_field.method = "uhf"',
    )

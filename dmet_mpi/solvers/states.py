"""The lowest few states of an impurity, by FCI or DMRG.

An impurity with one channel is spin-free here. It may hold unequal numbers of alpha and beta
electrons, and its states then have the total spin S = (N_alpha - N_beta) / 2. With two channels,
only N_alpha and N_beta are kept.
"""

from math import comb
from typing import Any

import numpy as np

from dmet_mpi.common import Progress
from dmet_mpi.errors import ConvergenceError, SolverError
from dmet_mpi.solvers.base import Impurity, SolverOptions, States

PENALTIES = (0.2, 2.0, 20.0)  # on S^2, in hartree; a smaller one converges faster, if it suffices
PURE = 1e-4  # the error of <S^2> up to which a state has the spin that was asked for
ADMIXED = 1e-2  # of a generic vector in each start, which lets in the states of every symmetry
FEW = 400  # determinants, up to which DMRG leaves the work to FCI


def n_determinants(norb: int, nelec: tuple[int, int]) -> int:
    return comb(norb, nelec[0]) * comb(norb, nelec[1]) if min(nelec) >= 0 else 0


def states_memory(solver: str, norb: int, nelec: tuple[int, int], roots: int, bond: int) -> float:
    """The peak bytes. PySCF keeps 12 trial vectors with their images, and 4 more a root."""
    if solver == "fci":
        return 8.0 * (min(n_determinants(norb, nelec), 10**100) * (20 + 14 * roots) + 9 * norb**4)
    from dmet_mpi.solvers.dmrg.mps import working_memory

    return working_memory(norb, bond) * (1 + roots) / 2 + 8.0 * 27 * norb**4


def lowest_states(
    solver: str, impurity: Impurity, roots: int, options: SolverOptions, progress: Progress
) -> States:
    norb, (more, fewer) = impurity.norb, sorted(impurity.nelec, reverse=True)
    size = n_determinants(norb, impurity.nelec)
    existing = size - (n_determinants(norb, (more + 1, fewer - 1)) if impurity.restricted else 0)
    if existing < roots:
        raise SolverError(
            f"{more + fewer} electrons in {norb} orbitals have only {max(existing, 0)} states of "
            f"this spin; lower active.{'roots' if size else 'spin'}, or enlarge the region"
        )
    if solver == "dmrg" and size > FEW:
        from dmet_mpi.solvers.dmrg.states import dmrg_states

        return dmrg_states(impurity, roots, options, progress)
    return _fci_states(impurity, roots, options, progress)


def _fci_states(
    impurity: Impurity, roots: int, options: SolverOptions, progress: Progress
) -> States:
    """By PySCF's FCI. Higher spins are lifted by a penalty, which is raised until none is left."""
    from pyscf import fci

    norb, nelec, is_spin_free = impurity.norb, impurity.nelec, impurity.restricted
    integrals = (impurity.h1[0], impurity.eri[0]) if is_spin_free else (impurity.h1, impurity.eri)
    spin = abs(nelec[0] - nelec[1]) / 2
    for penalty in PENALTIES:
        solver = (fci.direct_spin1 if is_spin_free else fci.direct_uhf).FCI()
        solver.set(verbose=0, max_memory=np.inf, max_cycle=options.max_iterations, conv_tol=1e-11)
        solver.set(nroots=roots, davidson_only=True)
        if is_spin_free:
            solver = fci.addons.fix_spin(solver, penalty, spin * (spin + 1))
        energies, vectors = solver.kernel(
            *integrals,
            norb,
            nelec,
            ci0=_starts(solver, integrals, norb, nelec, roots),
            callback=lambda step: progress(f"FCI step {step['icyc'] + 1}"),
        )
        if not np.all(solver.converged):
            raise ConvergenceError(
                f"FCI did not converge in solver.max_iterations = {options.max_iterations} steps"
            )
        vectors = np.reshape(vectors, (roots, comb(norb, nelec[0]), -1))
        squares = [fci.spin_square(x, norb, nelec)[0] for x in vectors] if is_spin_free else []
        if np.allclose(squares, spin * (spin + 1), rtol=0, atol=PURE):
            rdm1s = np.array([solver.make_rdm1s(each, norb, nelec) for each in vectors])
            rdm1 = rdm1s[0].mean(axis=0, keepdims=True) if is_spin_free else rdm1s[0]
            total = rdm1s.sum(axis=(0, 1))
            return States(np.ravel(energies), np.array(squares), rdm1, [], total_rdm1=total)
    raise ConvergenceError(f"FCI found no {roots} states with S = {spin:g}; lower active.roots")


def _starts(solver: Any, integrals: Any, norb: int, nelec: tuple[int, int], roots: int) -> Any:
    """The lowest determinants, each with a little of all others, the low ones most."""
    diagonal = solver.make_hdiag(*integrals, norb, nelec).ravel()
    weights, generator = 1 / (1 + diagonal - diagonal.min()) ** 3, np.random.default_rng(0)
    starts = []
    for lowest in np.argsort(diagonal.round(8), kind="stable")[: roots + 2]:
        vector = generator.standard_normal(len(diagonal)) * weights
        vector *= ADMIXED / np.linalg.norm(vector)
        vector[lowest] += 1
        starts.append(vector)
    return starts

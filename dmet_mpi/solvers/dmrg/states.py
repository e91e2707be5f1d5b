"""The lowest few states by DMRG, which share one set of renormalised operators."""

import numpy as np

from dmet_mpi.common import Progress
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.numerics.team import ALONE
from dmet_mpi.numerics.tensors import rotate_two_body
from dmet_mpi.solvers.base import Impurity, SolverOptions, States
from dmet_mpi.solvers.dmrg.mps import open_chain
from dmet_mpi.solvers.dmrg.solver import discarded_warnings, fiedler_order, warm_up

TOLERANCE = 1e-8  # hartree, between sweeps; or else the discarded weight, if that is larger


def dmrg_states(
    impurity: Impurity, roots: int, options: SolverOptions, progress: Progress
) -> States:
    """The chain puts orbitals with a large exchange integral close together."""
    exchange = np.abs(np.einsum("pqqp->pq", impurity.eri[0]))
    chain_orbitals = np.eye(impurity.norb)[:, fiedler_order(exchange)]
    orbitals, bond = np.array([chain_orbitals] * len(impurity.h1)), options.bond_dimension
    with open_chain(impurity, bond, ALONE) as chain:
        h1 = orbitals.mT @ impurity.h1 @ orbitals
        chain.set_hamiltonian(h1, rotate_two_body(impurity.eri, orbitals))
        discarded, energies = warm_up(chain, bond, progress, roots), np.full(roots, np.inf)
        for step in range(1, options.max_iterations, 2):
            progress(f"DMRG sweep {step}")
            residual = max(discarded, TOLERANCE) ** 0.5 / 10
            discarded = max(chain.sweep(bond, 0.0, residual) for _ in range(2))
            previous, energies = energies, chain.levels()
            if np.abs(energies - previous).max() < max(discarded, TOLERANCE):
                break
        else:
            raise ConvergenceError(
                f"DMRG did not converge in solver.max_iterations = {options.max_iterations} sweeps"
            )
        rdm1s = orbitals @ np.array(chain.each_rdm1(roots)) @ orbitals.mT
    spin = abs(impurity.nelec[0] - impurity.nelec[1]) / 2
    squares = np.full(roots if impurity.restricted else 0, spin * (spin + 1))
    total = 2 * rdm1s.mean(axis=1).sum(axis=0)
    return States(energies, squares, rdm1s[0], discarded_warnings(discarded), total_rdm1=total)

"""The fit over whole impurities, for one channel:

    minimise  sum_x |fermi(B_x^H (H + du) B_x) - rho_x|^2 + du . W du  over du

H is the low-level matrix less its Fermi level, and rho_x is the correlated 1-RDM of impurity x. The
bases B_x and the Fermi level are held fixed. The `penalty` W damps the step. It vanishes with du,
so it changes the path to self-consistency and not its end.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.fitting.problem import Blocks
from dmet_mpi.numerics.fermi import fermi_function, fermi_quotients
from dmet_mpi.numerics.tensors import adjoint

MAX_STEPS = 30  # the next DMET iteration goes on from wherever these end
SHORT = 1e-4  # a step of this share of du ends the search


@dataclass(frozen=True)
class Target:
    """One impurity. Its matrices are over its m orbitals."""

    hamiltonian: Array  # B^H H B
    derivatives: Array  # (parameters, m, m): of that matrix, by each parameter of du
    rdm1: Array

    def residual(self, change: Array, beta: float) -> Array:
        levels, orbitals = self._levels(change)
        return (orbitals * fermi_function(beta * levels)) @ adjoint(orbitals) - self.rdm1

    def linearized(self, change: Array, beta: float) -> tuple[Array, Array]:
        """The residual r and its Jacobian (parameters, m^2), flat and in the eigenvectors."""
        levels, orbitals = self._levels(change)
        residual = np.diag(fermi_function(beta * levels)) - adjoint(orbitals) @ self.rdm1 @ orbitals
        couplings = adjoint(orbitals) @ self.derivatives @ orbitals
        jacobian = -fermi_quotients(levels[:, None], levels, beta) * couplings
        return residual.ravel(), jacobian.reshape(len(change), -1)

    def _levels(self, change: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(self.hamiltonian + np.tensordot(change, self.derivatives, 1))


def potential_derivatives(blocks: Blocks, basis: Array) -> Array:
    """d(B^H u B)/du for each packed element of u, from B by cell, as (cells, n, m)."""
    by_orbital = basis.swapaxes(0, 1)
    halves = adjoint(by_orbital[blocks.rows]) @ by_orbital[blocks.columns]
    halves *= (blocks.phase * blocks.scale / 2)[:, None, None]
    return halves + adjoint(halves)


def fit_impurities(
    targets: Sequence[Target], beta: float, penalty: Array, progress: Progress
) -> tuple[Array, int]:
    """du, by Gauss-Newton steps that are halved until they descend; and the number of steps."""

    def cost(change: Array) -> float:
        misfit = sum(np.linalg.norm(each.residual(change, beta)) ** 2 for each in targets)
        return float(misfit + change @ penalty @ change)

    change = np.zeros(len(targets[0].derivatives))
    value = cost(change)
    for steps in range(1, MAX_STEPS + 1):
        progress(f"impurity fit step {steps}, squared residual {value:.1e}")
        gradient, hessian = penalty @ change, penalty.copy()
        for residual, jacobian in (each.linearized(change, beta) for each in targets):
            gradient += (jacobian.conj() @ residual).real
            hessian += (jacobian.conj() @ jacobian.T).real
        step = -np.linalg.solve(hessian, gradient)
        while (lower := cost(change + step)) > value + 1e-14:  # which allows for rounding
            step /= 2
        change, value = change + step, lower
        if np.linalg.norm(step) <= SHORT * np.linalg.norm(change):
            break
    return change, steps

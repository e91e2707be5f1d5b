"""Blocks without noise in the quantities that a symmetry conserves.

If a potential u commutes with D, as the total S_z does with a collinear determinant, no small step
changes Tr(u D). To match the least noise in Tr(u P), a fit would raise u until the gap closes.
"""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.fitting.problem import Problem, fill
from dmet_mpi.fitting.rotations import Jacobian, Pairs

COMMUTES = 1e-10  # the squared norm of [u, D], for a u of norm 1
NOISE = 1e-5  # a larger difference is taken as meant


def conserved_potentials(problem: Problem, density: Array) -> Array:
    """Orthonormal columns that span the packed potentials which commute with `density`."""
    return _commuting(problem, *_nearest_projector(problem, density))


def _commuting(problem: Problem, orbitals: Array, occupied: Array) -> Array:
    pairs = Pairs(problem, ~occupied[:, :, None] & occupied[:, None, :])
    norms, potentials = np.linalg.eigh(Jacobian(pairs, orbitals).gram(np.ones(len(pairs))))
    return potentials[:, norms < COMMUTES]


def denoised_target(problem: Problem, density: Array) -> Array:
    """The target, with the values of the projector nearest to `density` for what that conserves."""
    orbitals, occupied = _nearest_projector(problem, density)
    conserved = _commuting(problem, orbitals, occupied)
    excess = conserved @ (problem.residual(fill(orbitals, occupied)) @ conserved)
    return problem.target + excess if problem.blocks.largest(excess) < NOISE else problem.target


def _nearest_projector(problem: Problem, density: Array) -> tuple[Array, Array]:
    minus_occupations, orbitals = np.linalg.eigh(-density)
    return orbitals, problem.lowest(minus_occupations)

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


def denoised_target(problem: Problem, density: Array) -> Array:
    """The target, with the values of the projector nearest to `density` for what that conserves."""
    minus_occupations, orbitals = np.linalg.eigh(-density)
    occupied = problem.lowest(minus_occupations)
    pairs = Pairs(problem, ~occupied[:, :, None] & occupied[:, None, :])
    norms, potentials = np.linalg.eigh(Jacobian(pairs, orbitals).gram(np.ones(len(pairs))))
    conserved = potentials[:, norms < COMMUTES]
    excess = conserved @ (problem.residual(fill(orbitals, occupied)) @ conserved)
    return problem.target + excess if problem.blocks.largest(excess) < NOISE else problem.target

"""Where stage 2 begins. The starts are fixed, so the fit is deterministic.

Each is turned slightly in a fixed, generic direction. Otherwise rounding noise would decide which
way the search leaves a symmetric saddle point, and with it which minimum is found.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.fitting.determinant import Determinant, rotate
from dmet_mpi.fitting.gradient import fractional_start
from dmet_mpi.fitting.problem import Problem
from dmet_mpi.fitting.thermal import Ensemble
from dmet_mpi.numerics.tensors import adjoint

# How far the levels are shaken before the lowest are filled, and the first penalty.
STARTS = (
    (3e-8, 10.0),
    (1e-2, 1.0),
    (0.1, 1.0),
    (0.3, 1.0),
    (1.0, 1.0),
    (3.0, 3.0),
    (10.0, 10.0),
    (10.0, 100.0),
)
TURN = 1e-2  # radians: far above rounding, and too little to pick a minimum


def starts(problem: Problem, ensemble: Ensemble) -> Iterator[tuple[Determinant, float]]:
    """Determinants from the convex stage's ensemble: first its nearest, then ever less alike."""
    hamiltonian = problem.hamiltonian(ensemble.potential)
    for seed, (shake, alpha) in enumerate(STARTS):
        random = np.random.RandomState(seed)  # the one stream that numpy promises never to change
        noise = _noise(problem, random)
        orbitals = np.linalg.eigh(hamiltonian + shake * (noise + adjoint(noise)))[1]
        orbitals = rotate(orbitals, TURN * adjoint(orbitals) @ _noise(problem, random) @ orbitals)
        # Whole k-points are shifted, so that both spins of a Neel state break a tie alike.
        shifts = random.uniform(size=(len(hamiltonian), 1)) * (min(shake, 0.1) if seed else 1e-7)
        yield (
            Determinant(orbitals, problem.lowest(ensemble.mo_energy + shifts), ensemble.potential),
            alpha,
        )


def symmetric_start(problem: Problem, ensemble: Ensemble) -> Determinant | None:
    """The ensemble's nearest determinant, if it has the point symmetries, which steps keep."""
    hamiltonian = problem.symmetrized(problem.hamiltonian(ensemble.potential))
    mo_energy, orbitals = np.linalg.eigh(hamiltonian)
    if problem.gap(mo_energy) < 1e-9:
        return None
    potential = problem.blocks_of(hamiltonian - problem.fock)
    return Determinant(orbitals, problem.lowest(mo_energy), potential)


def paper_start(problem: Problem, ensemble: Ensemble, own_blocks: Array) -> Determinant:
    """The first start, with the electrons that the paper's first short step gives each k-point."""
    mo_energy = np.linalg.eigvalsh(
        1e-3 * problem.hamiltonian(own_blocks) - fractional_start(problem)
    )
    occupied = problem.lowest(mo_energy + 1e-13 * np.arange(len(mo_energy))[:, None])
    return replace(next(starts(problem, ensemble))[0], occupied=occupied)


def _noise(problem: Problem, random: np.random.RandomState) -> Array:
    real, imaginary = random.standard_normal((2, *problem.fock.shape)) / np.sqrt(problem.blocks.n)
    chosen = problem.complex_points
    return real + 1j * imaginary * chosen[:, None, None] if chosen.any() else real

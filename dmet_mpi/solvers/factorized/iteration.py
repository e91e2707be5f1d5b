"""The steps that solve for amplitudes, or for anything else that has their shape."""

from collections.abc import Callable

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.numerics.diis import Diis
from dmet_mpi.numerics.team import Team
from dmet_mpi.solvers.factorized.problem import Amplitudes, Problem
from dmet_mpi.solvers.factorized.shares import assembled, cut_like, dealt

DIIS_SPACE = 6  # each step that is kept takes two arrays of amplitudes; more save hardly a step
LEAST_GAP = 0.2  # hartree, in the steps only: with a smaller one they overshoot


def iterate(
    name: str,
    residuals: Callable[[Amplitudes], Amplitudes],
    problem: Problem,
    start: Amplitudes,
    tolerance: float,
    max_steps: int,
    team: Team,
) -> Amplitudes:
    """t <- t - residual / denominator with DIIS, until the step's norm is `tolerance`.

    `residuals` takes all amplitudes, and gives the part that has this member's first virtual index.
    """
    pairs, channels, own = problem.spins.pairs, problem.channels, dealt(team)
    models = [each[:, own] for each in start.blocks]

    def flat(blocks: list[Array]) -> Array:
        return np.concatenate([each.ravel() for each in blocks], dtype=problem.dtype)

    def whole(vector: Array) -> Amplitudes:
        parts = zip(cut_like(vector, models), start.blocks, strict=True)
        return start.like(assembled(team, part, 1, block.shape[1]) for part, block in parts)

    vector = flat(models)
    shift = max(LEAST_GAP - min(each.gaps().min(initial=np.inf) for each in channels), 0.0)
    gaps = [each.gaps(shift) for each in channels]
    denominators = flat(
        [each[:, own] for each in gaps] + [np.add.outer(gaps[s][:, own], gaps[t]) for s, t in pairs]
    )
    diis = Diis(vector.size, DIIS_SPACE, problem.dtype, team)
    for _ in range(max_steps):
        step = flat(residuals(whole(vector)).blocks)
        step /= denominators
        if not np.isfinite(length := float(np.sqrt(team.sum(step @ step)))):
            break
        vector = diis.extrapolate(vector - step, step)
        if length < tolerance:
            return whole(vector)
    raise ConvergenceError(
        f"{name} did not converge in solver.max_iterations = {max_steps} steps (the last was "
        f"{length:.1e} long). One determinant may be a poor reference: try mean_field.method = "
        '"uhf", or FCI or DMRG on an [active] region in an environment of MP2 or Hartree-Fock.'
    )

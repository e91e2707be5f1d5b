"""The lowest eigenvalues of a large matrix whose products a team shares, by PySCF's Davidson."""

from collections.abc import Callable, Sequence

import numpy as np
from pyscf import lib

from dmet_mpi.common import Array
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.numerics.team import Team

SPACE = 12  # vectors, to which PySCF adds four or six for each further root
LEAST_SHIFT = 0.02  # hartree between an eigenvalue and the diagonal, in the steps only


def lowest_roots(
    apply: Callable[[Array], Array],
    diagonal: Array,
    guesses: Sequence[Array],
    tolerance: float,
    max_steps: int,
    team: Team,
    is_symmetric: bool = False,
    allowed: Callable[[Array], Array] = np.asarray,
) -> tuple[Array, Array]:
    """As many values as `guesses`, and their vectors as rows, with residuals below `tolerance`.
    `allowed` projects on the space in which they are sought.

    The first member takes all decisions, as the members' numbers may differ in their last bits.
    """

    def products(vectors: Sequence[Array]) -> list[Array]:
        return [apply(team.broadcast(each, 0)).astype(float) for each in vectors]

    def step(residual: Array, value: float, _: Array) -> Array:
        return allowed(residual / np.maximum(np.abs(diagonal - value), LEAST_SHIFT))

    found = None
    if team.rank:
        while (vector := team.broadcast(None, 0)) is not None:
            apply(vector)
    else:
        solve = lib.davidson1 if is_symmetric else lib.davidson_nosym1
        limits = {"max_cycle": max_steps, "max_space": SPACE, "max_memory": np.inf}
        limits |= {"tol": tolerance / 10, "tol_residual": tolerance, "lindep": tolerance**2 / 1e4}
        found = solve(products, list(guesses), step, nroots=len(guesses), verbose=0, **limits)
        team.broadcast(None, 0)
    is_converged, values, vectors = team.broadcast(found, 0)  # type: ignore[misc]
    if len(values) < len(guesses) or not all(is_converged):
        raise ConvergenceError(
            f"they did not converge in solver.max_iterations = {max_steps} steps; raise that, or "
            "ask for another number of excited.roots"
        )
    return np.asarray(values), np.array(vectors)

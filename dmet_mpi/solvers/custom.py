"""A user's plain function as a solver.

It is called as `f(h1, eri, nelec)` and returns `(energy, rdm1, rdm2)`, all in the conventions of
`base`. Its answer is checked, since a slip in a convention would give a plausible wrong energy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import DmetError, SolverError
from dmet_mpi.solvers.base import Impurity, Solution, Solver, WaveFunction
from dmet_mpi.solvers.rdms import energy_from_rdms

SolverFunction = Callable[[Array, Array, tuple[int, int]], tuple[float, Array, Array]]

# Loose enough for a solver with ordinary thresholds, and far below any slip in a convention.
_CONSISTENCY = 1e-5


def wrap_function(function: SolverFunction) -> type[Solver]:
    """The solver that calls `function` once for each one-body matrix."""
    name = getattr(function, "__name__", type(function).__name__)

    class FunctionSolver(Solver):
        def solve(
            self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
        ) -> Solution:
            progress(name)
            try:
                # Copies, because the function may write to its arguments.
                answer = function(h1.copy(), self.impurity.eri.copy(), self.impurity.nelec)
            except DmetError:
                raise
            except Exception as error:
                raise SolverError(
                    f"The solver {name} raised {type(error).__name__}: {error}"
                ) from error
            energy, rdm1, rdm2 = _unpack(answer, self.impurity, name)
            _check_consistency(energy, rdm1, rdm2, h1, self.impurity, name)
            return Solution(energy, (rdm1 + rdm1.transpose(0, 2, 1)) / 2, {"rdm2": rdm2})

        def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
            return solution.wave_function["rdm2"]

    return FunctionSolver


def _unpack(answer: Any, impurity: Impurity, name: str) -> tuple[float, Array, Array]:
    """The three parts of an answer, as finite real arrays of the right shapes."""
    shapes = {"energy": (), "rdm1": impurity.h1.shape, "rdm2": impurity.eri.shape}
    if not isinstance(answer, tuple | list) or len(answer) != len(shapes):
        raise SolverError(f"The solver {name} must return three things: (energy, rdm1, rdm2).")
    parts = []
    for (label, shape), value in zip(shapes.items(), answer, strict=True):
        try:
            part = np.real_if_close(np.array(value)).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise SolverError(f"The solver {name} must return {label} as real numbers.") from None
        if part.shape != shape:
            raise SolverError(
                f"The solver {name} returned {label} with shape {part.shape}; it must be {shape}."
                " RDMs have the shapes of h1 and eri, with their leading spin axis."
            )
        if not np.isfinite(part).all():
            raise SolverError(f"The solver {name} returned NaN or infinity in {label}.")
        parts.append(part)
    return float(parts[0]), parts[1], parts[2]


def _check_consistency(
    energy: float, rdm1: Array, rdm2: Array, h1: Array, impurity: Impurity, name: str
) -> None:
    a, b = impurity.nelec
    pairs = [(a + b) * (a + b - 1)] if impurity.restricted else [a * (a - 1), a * b, b * (b - 1)]
    checks = (
        (
            "the traces of rdm1",
            np.einsum("xpp->x", rdm1),
            impurity.nelec[: len(h1)],
            "rdm1 is per spin, also when restricted",
        ),
        (
            "the traces of rdm2",
            np.einsum("xpprr->x", rdm2),
            pairs,
            "rdm2[p, q, r, s] is <p+ r+ s q>, summed over spins or in the blocks aa, ab, bb",
        ),
        (
            "the energy",
            energy,
            energy_from_rdms(h1, impurity.eri, rdm1, rdm2),
            "it is the energy of the RDMs with the given h1 and eri, without any constant",
        ),
    )
    for label, found, expected, convention in checks:
        if not np.allclose(found, expected, rtol=_CONSISTENCY, atol=_CONSISTENCY):
            raise SolverError(
                f"The solver {name} gave {np.round(found, 8)} for {label}, where"
                f" {np.round(expected, 8)} is expected: {convention}."
            )

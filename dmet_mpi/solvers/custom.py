"""A user's plain function as a solver.

It is called as `f(h1, eri, nelec)` and returns `(energy, rdm1, rdm2)`, all in the conventions of
`base`. Its answer is checked, since a slip in a convention would give a plausible wrong energy.

A function with a parameter `context` is given a `Context`. One with random errors returns their
size as a fourth thing: one standard error for all numbers, or that of the energy and that of the
RDMs.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import DmetError, SolverError
from dmet_mpi.scratch import scratch_folder
from dmet_mpi.solvers.base import Impurity, Solution, Solver, WaveFunction
from dmet_mpi.solvers.rdms import energy_from_rdms

SolverFunction = Callable[..., tuple[Any, ...]]

# Loose enough for a solver with ordinary thresholds, and far below any slip in a convention.
_CONSISTENCY = 1e-5
_SCATTER = 6.0  # standard errors, which chance exceeds once in 500 million times


def wrap_function(function: SolverFunction) -> type[Solver]:
    """The solver that calls `function` once for each one-body matrix."""
    name, takes_context = getattr(function, "__name__", type(function).__name__), False
    with suppress(ValueError):  # a compiled function may have no signature
        parameter = inspect.signature(function).parameters.get("context")
        takes_context = parameter is not None and parameter.default in (parameter.empty, None)

    class FunctionSolver(Solver):
        def solve(
            self, h1: Array, guess: WaveFunction | None, tolerance: float, progress: Progress
        ) -> Solution:
            progress(name)
            try:
                answer = self._call(h1)
            except DmetError:
                raise
            except Exception as error:
                raise SolverError(
                    f"The solver {name} raised {type(error).__name__}: {error}"
                ) from error
            energy, rdm1, rdm2 = _unpack(answer, self.impurity, name)
            noise = _noise(answer[3:], name)
            _check_consistency(energy, rdm1, rdm2, noise, h1, self.impurity, name)
            state = {"rdm2": rdm2, "noise": noise}
            return Solution(energy, (rdm1 + rdm1.mT) / 2, state, _SCATTER * noise[1])

        def _call(self, h1: Array) -> Any:
            # Copies, because the function may write to its arguments.
            arguments = h1.copy(), self.impurity.eri.copy(), self.impurity.nelec
            if not takes_context:
                return function(*arguments)
            with scratch_folder(f"the solver {name}") as folder:
                (empty := folder / "solver").mkdir()
                return function(*arguments, context=replace(self.context(), scratch=empty))

        def rdm2(self, h1: Array, solution: Solution, progress: Progress) -> Array:
            return solution.wave_function["rdm2"]

        def noise(self, solution: Solution) -> tuple[float, float]:
            of_energy, of_rdms = solution.wave_function.get("noise", np.zeros(2)).tolist()
            return of_energy, of_rdms

    return FunctionSolver


def _noise(given: Any, name: str) -> Array:
    """The standard errors of the energy and of the RDMs, from the end of an answer."""
    with suppress(TypeError, ValueError):
        noise = np.broadcast_to(np.array(given[0] if given else 0.0, dtype=float), 2).copy()
        if np.isfinite(noise).all() and noise.min() >= 0:
            return noise
    raise SolverError(
        f"The solver {name} may return its noise as a fourth thing: one standard error, or a pair "
        "for the energy and the RDMs."
    )


def _unpack(answer: Any, impurity: Impurity, name: str) -> tuple[float, Array, Array]:
    """The three parts of an answer, as finite real arrays of the right shapes."""
    shapes = {"energy": (), "rdm1": impurity.h1.shape, "rdm2": impurity.eri.shape}
    if not isinstance(answer, tuple | list) or len(answer) not in (3, 4):
        raise SolverError(f"The solver {name} must return three things: (energy, rdm1, rdm2).")
    parts = []
    for (label, shape), value in zip(shapes.items(), answer, strict=False):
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
    energy: float, rdm1: Array, rdm2: Array, noise: Array, h1: Array, impurity: Impurity, name: str
) -> None:
    a, b = impurity.nelec
    pairs = [(a + b) * (a + b - 1)] if impurity.restricted else [a * (a - 1), a * b, b * (b - 1)]
    checks: tuple[tuple[str, Any, Any, str], ...] = (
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
    weight = np.hypot(impurity.spins.occupancy * np.linalg.norm(h1), np.linalg.norm(impurity.eri))
    errors = noise[1] * impurity.norb**0.5, noise[1] * impurity.norb, noise[0] + noise[1] * weight
    for (label, found, expected, convention), error in zip(checks, errors, strict=True):
        if not np.allclose(
            found, expected, rtol=_CONSISTENCY, atol=_CONSISTENCY + _SCATTER * error
        ):
            raise SolverError(
                f"The solver {name} gave {np.round(found, 8)} for {label}, where"
                f" {np.round(expected, 8)} is expected: {convention}. A solver with random errors"
                " returns their size as a fourth thing."
            )

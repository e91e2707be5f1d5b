"""Hartree-Fock from one start: DIIS, and safer steps where that fails."""

from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.pulay import extrapolate
from dmet_mpi.systems.scf_newton import descend, leave_saddle
from dmet_mpi.systems.scf_problem import ScfProblem, ScfState

HISTORY = 12
TIE_ROUNDS = 3
# DIIS gives up after this many steps that do not halve its error. Long chains need most of them
# while the effect of their ends travels inwards.
PATIENCE = 20


@dataclass(frozen=True)
class ScfRun:
    state: ScfState
    converged: bool
    iterations: int
    broke_tie: bool  # the start's Fermi level was degenerate


def iterate(problem: ScfProblem, start: Array, max_iterations: int, progress: Progress) -> ScfRun:
    """Converge from the density `start` (nspin, norb, norb), or stop after `max_iterations`."""
    state = problem.state(start)
    # A tie that only the start has, as in an ion that starts from neutral atoms, soon goes away.
    for _ in range(TIE_ROUNDS):
        if problem.has_tie(state.fock):
            state = problem.state(problem.fill(state.fock, evenly=True))
    tie = problem.has_tie(state.fock)
    if problem.beta is None:
        steps = _determinant_steps(problem, state.fock, seek_minimum=tie or len(start) == 2)
    else:
        steps = _smeared_steps(problem, state.fock)
    done = 0
    for following in steps:
        if done == max_iterations:
            return ScfRun(state, False, done, tie)
        state, done = following, done + 1
        progress(f"mean field, step {done}, gradient {np.abs(state.commutator).max():.1e}")
    return ScfRun(state, True, done, tie)


def _determinant_steps(problem: ScfProblem, fock: Array, seek_minimum: bool) -> Iterator[ScfState]:
    """Steps that end at a solution.

    A restricted solution that DIIS finds unaided is kept even if it is a saddle point: it is the
    symmetric one that every other program reports.
    """
    state, converged = yield from _diis_steps(problem, fock)
    if converged and not seek_minimum and _obeys_aufbau(problem, state):
        return
    while True:
        state = yield from descend(problem, state)
        lower = leave_saddle(problem, state)
        if lower is None:
            return
        state = lower
        yield state


def _obeys_aufbau(problem: ScfProblem, state: ScfState) -> bool:
    return bool(np.linalg.norm(problem.fill(state.fock) - state.density) < 0.5)


def _smeared_steps(problem: ScfProblem, fock: Array) -> Iterator[ScfState]:
    """Damped steps, which lower the free energy, by turns with DIIS, which is fast but may climb
    to a saddle point."""
    state = problem.state(problem.fill(fock))
    yield state
    for attempt in count():
        for _ in range(4 * 2**attempt):
            damped = _damped(problem, state)
            if damped is None:
                break
            state = damped
            yield state
        found, converged = yield from _diis_steps(problem, state.fock)
        if found.free_energy <= state.free_energy + problem.energy_noise:
            if converged:
                return
            state = found


def _damped(problem: ScfProblem, state: ScfState) -> ScfState | None:
    """The best point on the way to the density of this Fock matrix, if any is lower."""
    target = problem.state(problem.fill(state.fock))
    best = state
    for share in 0.6 ** np.arange(20):
        trial = problem.state(
            state.density + share * (target.density - state.density),
            state.fock + share * (target.fock - state.fock),
        )
        if trial.free_energy < best.free_energy - problem.energy_noise:
            best = trial
        elif best is not state:
            break
    return None if best is state else best


def _diis_steps(
    problem: ScfProblem, fock: Array
) -> Generator[ScfState, None, tuple[ScfState, bool]]:
    """Yield DIIS steps; return the solution and True, or the lowest state seen and False."""
    history: deque[tuple[Array, Array]] = deque(maxlen=HISTORY)
    lowest, record, stalled = None, np.inf, 0
    while True:
        state = problem.state(problem.fill(fock))
        yield state
        # The commutator is blind to wrong fractional occupations.
        error = state.commutator if problem.beta is None else state.fock - fock
        size = np.abs(error).max()
        if size <= problem.tolerance:
            return state, True
        if lowest is None or state.free_energy < lowest.free_energy + problem.energy_noise:
            lowest = state
        record, stalled = (size, 0) if size < record / 2 else (record, stalled + 1)
        if stalled == PATIENCE:
            return lowest, False
        history.append((state.fock, error))
        focks, errors = np.array(history).swapaxes(0, 1)
        fock = extrapolate(focks, errors)

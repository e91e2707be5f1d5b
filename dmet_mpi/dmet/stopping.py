"""The stopping rule: when a run has converged, when it needs help, and when it is given up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from dmet_mpi.dmet.state import Iteration, State

PROGRESS = 0.7  # the change must fall by this factor for a run to be getting anywhere
NOISE = 1e-6  # a change of the blocks that the solves can cause, and that no fallback cures
# While the blocks change by more than max(FAR * density_tolerance, NEVER_FAR), the solvers'
# tolerances are SLACK times looser.
SLACK = 10.0  # it saves steps; and where solutions compete, other values can end on another one
FAR = 300.0  # so that the last iterations are always solved accurately
NEVER_FAR = 1e-4  # or the noise of loose solves could keep a tight tolerance out of reach
# A least-squares fit does not follow the noise of the solves, so their tolerance can be this share
# of its last change (as in inexact Newton methods), up to the second number.
OF_CHANGE, LOOSEST = 1e-2, 2e-3
OF_ONE_FIT = 70  # iterations; a doped lattice that settles seldom takes over 40
STEADY = 8  # iterations that show a trend
MOST_DEPARTURES = 4  # from unstable solutions, after which a run has no stable one within reach


def has_stalled(iterations: Sequence[Iteration], patience: int) -> bool:
    """Whether the last `patience` iterations have come no closer than those before them.

    The first iteration does not count, as a symmetric start can keep it from moving at all.
    """
    changes = [each.density_change for each in iterations[1:]]
    if not 0 < patience < len(changes):
        return False
    return min(changes[-patience:]) > max(PROGRESS * min(changes[:-patience]), NOISE)


@dataclass(frozen=True)
class StoppingRule:
    """An iteration is settled if the energy and the blocks change by less than their tolerances.
    It is a solution if its solves were also accurate and the fit kept its branch. The run has
    converged if that solution is not provisional and has passed any test of its stability. It is
    finished if it has converged, stalled or spent its iterations. Records are judged by the present
    limits, which a restart may change."""

    max_iterations: int
    energy_tolerance: float
    density_tolerance: float
    solver_tolerance: float
    electron_tolerance: float
    patience: int  # iterations without progress after which a run is given up; 0 for never
    self_consistent: bool = True  # otherwise one iteration is all
    tests_stability: bool = False
    fits_impurity: bool = False  # from the start
    other_fits: int = 0  # that can take over from one that does not settle

    def settled(self, energy_change: float | None, density_change: float, noise: float) -> bool:
        """`noise` is the uncertainty of both changes, where a solver truncates."""
        return (
            energy_change is not None
            and abs(energy_change) < max(self.energy_tolerance, noise)
            and density_change < max(self.density_tolerance, noise)
        )

    def is_solution(self, record: Iteration) -> bool:
        """Whether this iteration solves the equations of its own stage."""
        is_loose = record.solver_tolerance > self.solver_tolerance
        is_left = record.branch_changed or record.stability == "unstable"
        if is_loose or is_left or record.electron_tolerance > self.electron_tolerance:
            return False
        changes = record.energy_change, record.density_change, record.uncertainty
        return not self.self_consistent or self.settled(*changes)

    def _has_solution(self, state: State) -> bool:
        done = state.iterations
        return bool(done) and not done[-1].provisional and self.is_solution(done[-1])

    def awaits_test(self, state: State) -> bool:
        is_asked = self.tests_stability and self.self_consistent
        return is_asked and self._has_solution(state) and not state.iterations[-1].stability

    def converged(self, state: State) -> bool:
        return self._has_solution(state) and not self.awaits_test(state)

    def needs_help(self, state: State) -> bool:
        """Whether it is time for a fallback, which must come well before the run is given up."""
        return has_stalled(state.stage_iterations, (self.patience + 1) // 2)

    def has_stalled(self, state: State) -> bool:
        """Each fallback is a fresh start, so only the present stage counts. A run whose change
        falls in every iteration is slow, but has not stalled."""
        stage = state.stage_iterations
        latest = [each.density_change for each in stage[-self.patience :]]
        is_stuck = has_stalled(stage, self.patience) and any(b >= a for a, b in pairwise(latest))
        return is_stuck and not self._travels(stage) or state.departures >= MOST_DEPARTURES

    def _travels(self, stage: Sequence[Iteration]) -> bool:
        """Whether plain steps are on their way to another solution. They then grow steadily, and
        shrink again."""
        changes = [each.density_change for each in stage[-STEADY:]]
        steps = [after - before for before, after in pairwise(changes)]
        turns = sum(first * second <= 0 for first, second in pairwise(steps))
        return stage[-1].plain_steps and turns <= 1

    def must_refit(self, state: State) -> bool:
        """Whether the fit gives way to the next: it has stalled, or still needs help after many
        iterations, and has no solution in reserve."""
        if state.stage.refits >= self.other_fits or state.reserve:
            return False
        spent = sum(each.refits == state.stage.refits for each in state.iterations)
        return self.has_stalled(state) or spent >= OF_ONE_FIT and self.needs_help(state)

    def finished(self, state: State) -> bool:
        spent = len(state.iterations) >= self.max_iterations
        is_lost = self.has_stalled(state) and not self.must_refit(state)
        return not self.awaits_test(state) and (self.converged(state) or spent or is_lost)

    def outcome(self, state: State) -> State:
        """The state to report. A run that ends without a solution falls back to its reserve."""
        if not state.reserve or not self.finished(state) or self.converged(state):
            return state
        if self.has_stalled(state):
            return state.with_reserve_restored("without tied fragments the run stalled")
        return state.with_reserve_restored(
            "the run was cut short without tied fragments; to go on with that, raise "
            "dmet.max_iterations and use --restart"
        )

    def resumed(self, state: State) -> State:
        """The state from which a restart goes on, whose tolerances may differ from the first's."""
        if state.reserve and self.has_stalled(state) and not self.converged(self.outcome(state)):
            return replace(self.outcome(state), reserve=None)
        return self.with_reserve_if_due(state)

    def with_reserve_if_due(self, state: State) -> State:
        done = state.iterations
        is_due = bool(done) and done[-1].provisional and self.is_solution(done[-1])
        return state.with_reserve_taken() if is_due else state

    def status(self, state: State) -> str:
        if self.converged(self.outcome(state)):
            return "converged"
        return "not converged" if self.finished(state) else "running"

    def slack(self, state: State) -> float:
        """The factor by which the next iteration may loosen the solvers' tolerances."""
        if not self.self_consistent:
            return 1.0
        change = state.iterations[-1].density_change if state.iterations else None
        is_loose = state.iterations[-1].verdict == "least-squares" if change else self.fits_impurity
        if is_loose and self.tests_stability:  # without that test, the path decides the result
            if change is not None and change < SLACK * self.density_tolerance:
                return 1.0
            return max(min(OF_CHANGE * (change or 1.0), LOOSEST) / self.solver_tolerance, 1.0)
        return SLACK if (change or 0.0) > max(FAR * self.density_tolerance, NEVER_FAR) else 1.0

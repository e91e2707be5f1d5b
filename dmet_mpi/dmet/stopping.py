"""The stopping rule: when a run has converged, when it needs help, and when it is given up."""

from collections.abc import Sequence
from dataclasses import dataclass

from dmet_mpi.dmet.state import Iteration, State

PROGRESS = 0.7  # the change must fall by this factor for a run to be getting anywhere
NOISE = 1e-7  # a change of the blocks that the solves themselves can cause
SLACK = 10.0  # loosens early solves; without it, two doped lattices end on other solutions
FAR = 300.0  # in units of the density tolerance, so that the last iterations are always exact
NEVER_FAR = 1e-4  # or the noise of loose solves could keep a tight tolerance out of reach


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
    """It judges the records by the present limits, so that a restart can tighten them."""

    max_iterations: int
    energy_tolerance: float
    density_tolerance: float
    solver_tolerance: float
    patience: int  # iterations without progress after which a run is given up; 0 for never
    self_consistent: bool = True  # otherwise one iteration is all

    def settled(self, energy_change: float | None, density_change: float, noise: float) -> bool:
        """`noise` is the uncertainty of both changes, where a solver truncates."""
        return (
            energy_change is not None
            and abs(energy_change) < max(self.energy_tolerance, noise)
            and density_change < max(self.density_tolerance, noise)
        )

    def is_solution(self, record: Iteration) -> bool:
        """Whether this iteration solves the equations of its own stage."""
        if record.solver_tolerance > self.solver_tolerance or record.branch_changed:
            return False
        changes = record.energy_change, record.density_change, record.uncertainty
        return not self.self_consistent or self.settled(*changes)

    def converged(self, state: State) -> bool:
        done = state.iterations
        return bool(done) and not done[-1].provisional and self.is_solution(done[-1])

    def needs_help(self, state: State) -> bool:
        """Whether it is time for a fallback, which must come well before the run is given up."""
        return has_stalled(state.stage_iterations, (self.patience + 1) // 2)

    def has_stalled(self, state: State) -> bool:
        """Each fallback is a fresh start, so only the present stage counts."""
        return has_stalled(state.stage_iterations, self.patience)

    def finished(self, state: State) -> bool:
        spent = len(state.iterations) >= self.max_iterations
        return self.converged(state) or spent or self.has_stalled(state)

    def outcome(self, state: State) -> State:
        """The state to report. A run that ends without a solution falls back to its reserve."""
        reserve = state.reserve
        if reserve and self.finished(state) and not self.converged(state):
            return state.with_reserve_restored()
        return state

    def status(self, state: State) -> str:
        if self.converged(self.outcome(state)):
            return "converged"
        return "not converged" if self.finished(state) else "running"

    def slack(self, state: State) -> float:
        """The factor by which the next iteration may loosen the solvers' tolerances."""
        if not state.iterations or not self.self_consistent:
            return 1.0
        far = max(FAR * self.density_tolerance, NEVER_FAR)
        return SLACK if state.iterations[-1].density_change > far else 1.0

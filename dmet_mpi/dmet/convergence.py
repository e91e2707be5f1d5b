"""When the loop has converged, and how closely to solve until then."""

from collections.abc import Sequence
from dataclasses import dataclass

from dmet_mpi.dmet.state import Iteration, State

PROGRESS = 0.7  # the change must fall by this factor for a run to be getting anywhere
NOISE = 1e-7  # a change of the blocks that the solves themselves can cause
HELD = 0.1  # a first change this much under the second was held back by the start's symmetry
SLACK = 10.0  # the factor on the solvers' tolerances while the blocks are far from converged
FAR = 300.0  # in units of the density tolerance
NEVER_FAR = 1e-4  # or the noise of loose solves could keep a tight tolerance out of reach


def stalled(iterations: Sequence[Iteration], patience: int) -> bool:
    """Whether the last `patience` iterations have come no closer than those before them."""
    changes = [each.density_change for each in iterations]
    if len(changes) > 1 and changes[0] < HELD * changes[1]:
        changes = changes[1:]
    if not 0 < patience < len(changes):
        return False
    return min(changes[-patience:]) > max(PROGRESS * min(changes[:-patience]), NOISE)


@dataclass(frozen=True)
class Convergence:
    """Judges the records by the present limits, so that a restart can tighten them."""

    self_consistent: bool
    max_iterations: int
    energy_tolerance: float
    density_tolerance: float
    solver_tolerance: float
    patience: int  # iterations without progress after which a run is given up; 0 for never

    def settled(self, energy_change: float | None, density_change: float, noise: float) -> bool:
        """`noise` is the uncertainty of both changes, where a solver truncates."""
        return (
            energy_change is not None
            and abs(energy_change) < max(self.energy_tolerance, noise)
            and density_change < max(self.density_tolerance, noise)
        )

    def converged(self, state: State) -> bool:
        if not state.iterations:
            return False
        last = state.iterations[-1]
        if last.solver_tolerance > self.solver_tolerance or last.branch_changed:
            return False
        changes = last.energy_change, last.density_change, last.uncertainty
        return not self.self_consistent or self.settled(*changes)

    def status(self, state: State) -> str:
        if self.converged(state):
            return "converged"
        return "not converged" if self.finished(state) else "running"

    def finished(self, state: State) -> bool:
        spent = len(state.iterations) >= self.max_iterations
        return self.converged(state) or spent or self.wanders(state)

    def wanders(self, state: State) -> bool:
        """A level shift is a fresh start, and so is tying fragments. But the shift only chooses
        among matching projectors: where there is none, it must soon beat what came before it."""
        stages = [(bool(each.level_shift), each.tied) for each in state.iterations]
        stage = state.iterations[stages.index(stages[-1]) if stages else 0 :]
        hopeless = len(stage) > self.patience and all(x.verdict == "unmatched" for x in stage)
        return stalled(state.iterations if hopeless else stage, self.patience)

    def slack(self, state: State) -> float:
        if not state.iterations or not self.self_consistent:
            return 1.0
        far = max(FAR * self.density_tolerance, NEVER_FAR)
        return SLACK if state.iterations[-1].density_change > far else 1.0

"""When the loop has converged, and what its records call for until then."""

from dataclasses import dataclass

from dmet_mpi.settings.model import Settings
from dmet_mpi.state import Change, State

SLACK = 10.0
FAR = 300.0  # in units of the density tolerance
NEVER_FAR = 1e-4  # or the noise of loose solves could keep a tight tolerance out of reach


@dataclass(frozen=True)
class Convergence:
    """Judges the records by the present settings, so that a restart can tighten them."""

    settings: Settings

    def settled(self, change: Change) -> bool:
        dmet = self.settings.dmet
        return (
            change.energy is not None
            and abs(change.energy) < max(dmet.energy_tolerance, change.uncertainty)
            and change.density < max(dmet.density_tolerance, change.uncertainty)
        )

    def converged(self, state: State) -> bool:
        if not state.iterations:
            return False
        last = state.iterations[-1]
        if last.solver_tolerance > self.settings.solver.tolerance or last.branch_changed:
            return False
        change = Change(last.energy_change, last.density_change, last.uncertainty)
        return self.settings.fit.method == "none" or self.settled(change)

    def status(self, state: State) -> str:
        if self.converged(state):
            return "converged"
        return "not converged" if self.finished(state) else "running"

    def finished(self, state: State) -> bool:
        return self.converged(state) or len(state.iterations) >= self.settings.dmet.max_iterations

    def slack(self, state: State) -> float:
        """The factor on the solvers' tolerances: larger while the blocks are far from converged."""
        if not state.iterations or self.settings.fit.method == "none":
            return 1.0
        far = max(FAR * self.settings.dmet.density_tolerance, NEVER_FAR)
        return SLACK if state.iterations[-1].density_change > far else 1.0

    def needs_anchor(self, state: State) -> bool:
        """Whether the fit's minimum has vanished so often that following it leads nowhere."""
        changes = sum(iteration.branch_changed for iteration in state.iterations)
        return state.anchor is None and 0 < self.settings.dmet.anchor_after <= changes

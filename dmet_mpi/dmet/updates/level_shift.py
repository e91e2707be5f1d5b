"""The block fit's fallback for a minimum of Tr(fD) that is too flat to follow.

The fit goes on with f - eta A in place of f, where the centre A follows D. Unlike f, that has a
single minimum near D. Once A = D it has the stationary points of f, so no result is changed.
"""

from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.fixed_point import Fallback
from dmet_mpi.dmet.mixers import NEAR, History, Mixer, Plain
from dmet_mpi.dmet.state import Stage, State


@dataclass(frozen=True)
class LevelShift(Fallback):
    size: float  # eta: f's largest element between fragments; less oscillates, and more is slow
    branch_changes: int  # after so many the shift begins, even if the run has not stalled
    n_elements: int  # the unknowns are so many elements of the blocks, and then those of A

    def next_stage(self, state: State, has_stalled: bool) -> Stage | None:
        if state.stage.level_shift or state.reserve:
            return None
        lost = sum(each.branch_changed for each in state.stage_iterations) >= self.branch_changes
        return replace(state.stage, level_shift=self.size) if lost or has_stalled else None

    def mixer(self, stage: Stage, usual: Mixer) -> Mixer:
        return _HalfSteps(usual, self.n_elements) if stage.level_shift else usual


@dataclass(frozen=True)
class _HalfSteps(Mixer):
    """P <- (P + g(P)) / 2 for the blocks and A <- D, until the steps are small enough for DIIS."""

    near: Mixer
    n_elements: int

    def mix(self, history: History) -> tuple[Array, History]:
        if history.residual <= NEAR and not isinstance(self.near, Plain):
            return self.near.mix(history)
        given, found = history.inputs[-1], history.outputs[-1]
        is_block = np.arange(given.shape[1]) < self.n_elements
        return np.where(is_block, (given + found) / 2, found), history.latest(0)

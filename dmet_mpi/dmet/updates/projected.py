"""The next D is the projector on the N most occupied natural orbitals of the correlated 1-RDM.

After Wu et al., arXiv:1905.00886. D therefore stays near Hartree-Fock, and there is nothing to fit.
"""

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.dmet.fixed_point import Fallback, FixedPoint
from dmet_mpi.dmet.mixers import Plain, Pulay
from dmet_mpi.dmet.state import Stage, State
from dmet_mpi.dmet.stopping import StoppingRule
from dmet_mpi.dmet.updates.base import Settled, Step, Update
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.problem import fill
from dmet_mpi.numerics.fermi import lowest_levels

DIIS_DEPTH = 12  # the plain iteration has several slow modes
ANCHOR_WEIGHT = 0.2  # of the anchor beside the 1-RDM: enough to hold a mode that grows slowly
NEARLY_SETTLED = 1e-3  # a run that never comes this close has other faults than a drift


class Anchor(Fallback):
    """D <- projector(gamma + w D_best), with the best D so far held fixed.

    No impurity feels a rotation of D between distant orbitals, so D can drift along such modes
    without end. The anchor holds them, at the price of a small error in the self-consistency.
    """

    def next_stage(self, state: State, has_stalled: bool) -> Stage | None:
        is_near = state.update.get("best_change", np.inf) < NEARLY_SETTLED
        return Stage(level_shift=ANCHOR_WEIGHT) if has_stalled and is_near else None


class Projected(Update):
    """It saves the mixer's history as `inputs` and `outputs`. The first D that came within a factor
    of two of the least change is `best`, and that change is `best_change`."""

    alternatives = ()

    def __init__(self, fragmentation: Fragmentation, diis: bool, rule: StoppingRule) -> None:
        super().__init__(fragmentation)
        # Without DIIS, a slow tail cannot be told from a drift.
        mixer, fallbacks = (Pulay(DIIS_DEPTH), [Anchor()]) if diis else (Plain(), [])
        self.fixed_point = FixedPoint(mixer, rule, fallbacks)

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        """D <- the projector on the N largest eigenvectors of gamma + w D_best, where w = 0 until
        the run stalls."""
        if step := self.kept(state, fock, rdm1):
            return step
        saved = {name: a for name, a in state.update.items() if name.startswith("best")}
        weight = state.stage.level_shift
        density = natural = self._projector(rdm1 + weight * saved.get("best", 0))
        change = float(np.abs(natural - state.density).max())
        if not weight and change < saved.get("best_change", np.inf) / 2:
            saved = {"best": natural, "best_change": np.array(change)}
        stage = state.stage if settled(change) else self.fixed_point.stage(state)
        if stage != state.stage:
            density = saved["best"]
        elif state.iterations:  # the first D may be smeared, and its step says nothing of the next
            mixed, history = self.fixed_point.advance(state, stage, state.density, natural)
            saved |= history
            if not settled(change):
                density = self._projector(mixed)
        return Step(density, fock, change, self.compare(density, fock, rdm1), saved, **vars(stage))

    def warnings(self, state: State) -> list[str]:
        if not state.stage.level_shift or not state.high_level:
            return []
        rest = np.abs(self._projector(state.high_level.rdm1) - state.density).max()
        return [
            "D kept drifting along modes that the impurities hardly feel, and was held near its "
            f"best value; it is self-consistent to {rest:.0e}"
        ]

    def _projector(self, matrices: Array) -> Array:
        cells, spins = self.fragmentation.cells, []
        for matrix, n in zip(matrices, self.fragmentation.nelec, strict=True):
            values, orbitals = np.linalg.eigh(-cells.hermitian_to_k(matrix))
            spins.append(cells.from_k(fill(orbitals, lowest_levels(values, cells.weights, int(n)))))
        return np.array(spins)

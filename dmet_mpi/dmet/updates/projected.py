"""The next D is the projector on the N most occupied natural orbitals of the correlated 1-RDM.

After Wu et al., arXiv:1905.00886. D therefore stays near Hartree-Fock, and there is nothing to fit.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.fixed_point import Fallback, FixedPoint
from dmet_mpi.dmet.mixers import Plain, Pulay
from dmet_mpi.dmet.state import Stage, State
from dmet_mpi.dmet.stopping import StoppingRule
from dmet_mpi.dmet.updates.base import Settled, Step, Update
from dmet_mpi.dmet.updates.block_fit import BlockFit, BlockFitOptions
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.methods import FitOptions

DIIS_DEPTH = 12  # the plain iteration has several slow modes
ANCHOR_WEIGHT = 0.2  # of the anchor beside the 1-RDM: enough to hold a mode that grows slowly
NEARLY_SETTLED = 1e-3  # a run that never comes this close has other faults than a drift
NEGLIGIBLE_SHELL = 0.02  # of all orbitals; each open one costs about a hopping in the total energy


class Anchor(Fallback):
    """D <- projector(gamma + w D_best), with the best D so far held fixed.

    No impurity feels a rotation of D between distant orbitals, so D can drift along such modes
    without end. The anchor holds them, at the price of a small error in the self-consistency.
    """

    def next_stage(self, state: State, has_stalled: bool) -> Stage | None:
        is_near = state.update.get("best_change", np.inf) < NEARLY_SETTLED
        return replace(state.stage, level_shift=ANCHOR_WEIGHT) if has_stalled and is_near else None


class Projected(Update):
    """It saves the mixer's history as `inputs` and `outputs`. The first D that came within a factor
    of two of the least change is `best`, and that change is `best_change`. While the block fit
    stands in for it, it saves what that saves."""

    alternatives = ()

    def __init__(self, fragmentation: Fragmentation, diis: bool, rule: StoppingRule) -> None:
        super().__init__(fragmentation)
        # Without DIIS, a slow tail cannot be told from a drift.
        mixer, fallbacks = (Pulay(DIIS_DEPTH), [Anchor()]) if diis else (Plain(), [])
        self.fixed_point = FixedPoint(mixer, rule, fallbacks)
        self._block_fit = BlockFit(
            fragmentation, BlockFitOptions(FitOptions(), diis, False, 0), rule
        )

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        """D <- the projector on the N largest eigenvectors of gamma + w D_best, where w = 0 until
        the run stalls."""
        if step := self.kept(state, fock, rdm1):
            return step
        has_projected = bool(state.iterations) and "target" not in state.update
        if self._must_open_a_gap and not (has_projected or self.fixed_point.rule.needs_help(state)):
            return self._block_fit.step(state, fock, rdm1, settled, progress)
        saved = {name: a for name, a in state.update.items() if name.startswith("best")}
        weight = state.stage.level_shift
        density = natural = self.ground_state(-rdm1 - weight * saved.get("best", 0))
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
                density = self.ground_state(-mixed)
        return Step(density, fock, change, self.compare(density, fock, rdm1), saved, **vars(stage))

    def correlation_potential(self, saved: Saved) -> Array:
        return self._block_fit.correlation_potential(saved)

    def warnings(self, state: State) -> list[str]:
        if "target" in state.update:
            return [
                "natural orbitals cannot open a gap in this lattice's open shell, so D was fitted "
                'to the blocks, as by fit.method = "alm"',
                *self._block_fit.warnings(state),
            ]
        if not state.stage.level_shift or not state.high_level:
            return []
        rest = np.abs(self.ground_state(-state.high_level.rdm1) - state.density).max()
        return [
            "D kept drifting along modes that the impurities hardly feel, and was held near its "
            f"best value; it is self-consistent to {rest:.0e}"
        ]

    @cached_property
    def _must_open_a_gap(self) -> bool:
        """Whether this is a restricted lattice at a whole filling, with an open shell that matters.

        The 1-RDM takes its distant elements from D, so its natural orbitals keep D's sharp step at
        the Fermi level. They cannot make the insulator that correlation makes of such a shell. A
        shell is open if its gap is below the mean spacing of the levels.
        """
        fragmentation, cells = self.fragmentation, self.fragmentation.cells
        whole, n = fragmentation.hamiltonian, fragmentation.nelec[0]
        if (
            whole.stays_near_mean_field
            or fragmentation.exact
            or not fragmentation.spins.is_restricted
        ):
            return False
        if 2 * n % (whole.n_sites or 1) or n == whole.norb:
            return False
        by_point = np.linalg.eigvalsh(cells.hermitian_to_k(fragmentation.mean_field.fock[0]))
        levels = np.sort(np.repeat(by_point, cells.weights, axis=0), axis=None)
        is_in_shell = levels[n:] - levels[n - 1] < np.ptp(levels) / len(levels)
        return bool(is_in_shell.sum() > NEGLIGIBLE_SHELL * len(levels))

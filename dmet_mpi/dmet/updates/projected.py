"""The next D is the projector on the N most occupied natural orbitals of the correlated 1-RDM.

After Wu et al., arXiv:1905.00886. D so stays near Hartree-Fock, and there is nothing to fit.
"""

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.convergence import stalled
from dmet_mpi.dmet.state import State
from dmet_mpi.dmet.updates.base import Settled, Step, Update
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.problem import fill
from dmet_mpi.numerics.diis import extrapolate
from dmet_mpi.numerics.fermi import lowest_levels

DIIS_DEPTH = 12  # the plain iteration has several slow modes
ANCHOR_WEIGHT = 0.2  # of the anchor beside the 1-RDM: enough to hold a mode that grows slowly
PATIENCE = 10  # iterations without progress before the anchor
NEARLY_SETTLED = 1e-3  # a run that never comes this close has other faults than a drift


class Projected(Update):
    """No impurity feels a rotation of D between distant orbitals, so D can drift along such modes
    without end. A run that stalls in spite of DIIS goes back to its best D, and is held near it.

    Saves the projectors before and after each iteration as `inputs` and `outputs`, the first D that
    came within a factor of two of the least change as `best` with its `best_change`, and once that
    is the anchor, its `weight`.
    """

    alternatives = ()

    def __init__(self, fragmentation: Fragmentation, diis: bool) -> None:
        super().__init__(fragmentation)
        self.depth = DIIS_DEPTH if diis else 1

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        saved, weight = dict(state.update), float(state.update.get("weight", 0))
        density = self._projector(rdm1 + weight * saved.get("best", 0))
        change = float(np.abs(density - state.density).max())
        if not weight and change < saved.get("best_change", np.inf) / 2:
            saved |= {"best": density, "best_change": np.array(change)}
        if not weight and not settled(change) and self._drifts(state, saved):
            saved = {name: saved[name] for name in ("best", "best_change")}
            saved["weight"], density = np.array(ANCHOR_WEIGHT), saved["best"]
        elif state.iterations:  # the first D may be smeared, and its step says nothing of the next
            for name, new in (("inputs", state.density), ("outputs", density)):
                saved[name] = np.array([*saved.get(name, ()), new][-self.depth :])
            if not settled(change):
                errors = saved["outputs"] - saved["inputs"]
                density = self._projector(extrapolate(saved["outputs"], errors))
        fits, weight = self.compare(density, fock, rdm1), float(saved.get("weight", 0))
        return Step(density, fock, change, fits, saved, level_shift=weight)

    def warnings(self, state: State) -> list[str]:
        if "weight" not in state.update or not state.high_level:
            return []
        rest = np.abs(self._projector(state.high_level.rdm1) - state.density).max()
        return [
            "D kept drifting along modes that the impurities hardly feel, and was held near its "
            f"best value; it is self-consistent to {rest:.0e}"
        ]

    def _drifts(self, state: State, saved: Saved) -> bool:
        near = self.depth > 1 and bool(saved["best_change"] < NEARLY_SETTLED)
        return near and stalled(state.iterations, PATIENCE)

    def _projector(self, matrices: Array) -> Array:
        cells, spins = self.fragmentation.cells, []
        for matrix, n in zip(matrices, self.fragmentation.nelec, strict=True):
            values, orbitals = np.linalg.eigh(-cells.hermitian_to_k(matrix))
            spins.append(cells.from_k(fill(orbitals, lowest_levels(values, cells.weights, int(n)))))
        return np.array(spins)

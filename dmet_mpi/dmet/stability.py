"""Whether the plain iteration would stay at a solution, and the way on if it would not.

DIIS finds any x with g(x) = x. The iteration dx/dt = g(x) - x leaves such a point if the Jacobian
of g has an eigenvalue whose real part is above 1. A paramagnet where moments would grow is one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.dmet.impurities import Correlated
from dmet_mpi.dmet.state import State
from dmet_mpi.dmet.updates.base import FixedPointMap, NotSmooth
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.numerics.arnoldi import rightmost

# A symmetry, such as the rotation of all spins, gives the eigenvalue 1. The differences blur that
# by about a percent. A mode that grows more slowly than this leads to a very similar solution.
GROWING = 1.02
STEP = 2e-3  # of the differences, unless the solves' noise needs a longer one
NOISE = 2.5e-3  # the solves' tolerance over that step
LONGEST_STEP = 0.05  # beyond it, the differences say nothing of the Jacobian
LINEAR = 0.3  # the relative error within which the opposite step must confirm a growing mode
KICK = 0.1  # the step along a growing mode with which the run goes on

# The low level of a state and its impurities, solved to within a tolerance.
Solve = Callable[[State, float], tuple[LowLevel, Correlated]]


@dataclass
class StabilityTest:
    """Each product with the Jacobian is a difference, and costs one iteration."""

    map: FixedPointMap
    solve: Solve
    state: State  # whose last iteration is a solution
    progress: Progress

    def run(self) -> State:
        """The state with the verdict in its last record. After "unstable", D has moved on."""
        state, last = self.state, self.state.iterations[-1]
        step = max(STEP, max(last.solver_tolerance, last.uncertainty) / NOISE)
        here, self._latest = self.map.unknowns(state), state
        if here is None or step > LONGEST_STEP:
            return state.with_last(stability="unknown")
        allowed, products = self.map.allowed(state), list[tuple[Array, Array]]()
        start = allowed(np.random.default_rng(0).standard_normal(here.shape))
        if np.linalg.norm(start) < 1e-8:
            return state.with_last(stability="stable")

        def jacobian(vector: Array) -> Array:
            change = self._image(here + step * vector, step) - image
            products.append((vector, allowed(change / step)))
            return products[-1][1]

        try:
            image = self._image(here, step)
            growth, mode = rightmost(jacobian, start, GROWING)
            if growth > GROWING:
                expected = sum(np.vdot(vector, mode) * product for vector, product in products)
                if np.linalg.norm(jacobian(-mode) + expected) > LINEAR * growth:
                    raise NotSmooth
        except NotSmooth:
            return state.with_last(stability="unknown")
        if growth <= GROWING:
            return state.with_last(stability="stable", growth=growth)
        # A run that comes back goes the other way.
        sign = np.sign(np.vdot(start, mode)) * (-1) ** state.departures
        moved = self.map.at(state, here + sign * KICK * mode, self.progress, is_probe=False)
        return moved.with_last(stability="unstable", growth=growth)

    def _image(self, unknowns: Array, step: float) -> Array:
        """g(x). Only the baths and the chemical potential start from those of the last call."""
        self.progress("testing the stability")
        trial = self.map.at(self.state, unknowns, self.progress, is_probe=True)
        trial = replace(trial, bases=self._latest.bases, search=self._latest.search)
        low_level, found = self.solve(trial, NOISE * step)
        self._latest = found.state
        trial = replace(trial, clusters=found.clusters)
        return self.map.image(trial, low_level.fock, found.high_level.rdm1, self.progress)

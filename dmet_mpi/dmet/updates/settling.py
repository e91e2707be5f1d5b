"""A lattice's default update: some fits, each of which takes over if the one before cannot settle.

In a metal with several orbitals, an exact match of the blocks moves electrons between k-points from
one iteration to the next. The fit over the impurity asks for less, and `projected` for nothing.
"""

from collections.abc import Mapping
from dataclasses import replace

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.state import State
from dmet_mpi.dmet.stopping import StoppingRule
from dmet_mpi.dmet.updates.base import FixedPointMap, Settled, Step, Update


class Settling(Update):
    """It saves what the fit in charge saves."""

    alternatives = ('mean_field.start = "search"',)

    def __init__(self, fits: Mapping[str, Update], rule: StoppingRule) -> None:
        """`fits` go by the input that would ask for each."""
        self._keys, self._fits, self._rule = list(fits), list(fits.values()), rule
        self.first = self._fits[0]
        super().__init__(self.first.fragmentation)

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        refits = state.stage.refits
        if not self._rule.must_refit(state):
            step = self._fits[refits].step(state, fock, rdm1, settled, progress)
            return replace(step, refits=refits)
        whole, fragments = self.fragmentation.hamiltonian, self.fragmentation.fragments
        density, start = whole.start(state.mean_field, fragments)
        return Step(density, start, 1.0, self.compare(density, start, rdm1), refits=refits + 1)

    def fixed_point_map(self, state: State) -> FixedPointMap | None:
        return self._fits[state.stage.refits].fixed_point_map(state)

    def correlation_potential(self, saved: Saved) -> Array:
        """Each fit finds its own by names that no other saves, and gives zero without them."""
        potentials = [fit.correlation_potential(saved) for fit in self._fits]
        return next((each for each in potentials if each.any()), potentials[0])

    def continuation(self, saved: Saved) -> Saved:
        return self.first.continuation(saved)

    def warnings(self, state: State) -> list[str]:
        refits = state.stage.refits
        refitted = (
            f"the default fit did not settle, so the run began again with {self._keys[refits]}; "
            "set that to save its first iterations"
        )
        return [refitted] * bool(refits) + self._fits[refits].warnings(state)

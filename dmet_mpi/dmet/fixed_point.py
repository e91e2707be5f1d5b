"""The iteration x -> g(x) of a self-consistent update: its mixing, and its ways out of a stall."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Saved
from dmet_mpi.dmet.mixers import History, Mixer, Plain, SaddleFree
from dmet_mpi.dmet.state import Stage, State
from dmet_mpi.dmet.stopping import StoppingRule

LEAVING = 3  # plain steps away from an unstable solution
LONGEST = 0.1  # of what the mixer then adds to a step


class Fallback(ABC):
    """A change of the equations or of their solver, for a run that does not settle without."""

    @abstractmethod
    def next_stage(self, state: State, has_stalled: bool) -> Stage | None:
        """The stage in which to go on, or None to leave the choice to the next fallback."""

    def mixer(self, stage: Stage, usual: Mixer) -> Mixer:
        """The mixer for this stage, if the usual one does not suit it."""
        return usual


@dataclass(frozen=True)
class FixedPoint:
    """The solver of x = g(x). It has no state of its own: the fallbacks in force are in the
    iterations' records, and the mixer's history is in `Step.saved`."""

    mixer: Mixer
    rule: StoppingRule
    fallbacks: Sequence[Fallback]  # in the order in which they are asked
    prefix: str = ""  # of the names `inputs` and `outputs`, under which the history is saved
    avoids_saddles: bool = False  # from the start, and not only once the run has left one
    unit: float = 1.0  # of x

    def stage(self, state: State) -> Stage:
        """The stage of the iteration that follows `state`."""
        has_stalled = self.rule.needs_help(state)
        answers = (fallback.next_stage(state, has_stalled) for fallback in self.fallbacks)
        return next(filter(None, answers), state.stage)

    def advance(
        self, state: State, stage: Stage, given: Array, found: Array
    ) -> tuple[Array, Saved]:
        """The next input after `given` has led to `found`, and the history to save."""
        earlier = state.update if stage == state.stage else {}
        inputs, outputs = (
            np.array([*earlier.get(self.prefix + name, ()), new])
            for name, new in (("inputs", given), ("outputs", found))
        )
        mixer = self.mixer
        if state.departures and len(state.stage_iterations) < LEAVING:
            mixer = Plain()
        elif state.departures or self.avoids_saddles:
            mixer = SaddleFree(mixer, LONGEST * self.unit)
        for fallback in self.fallbacks:
            mixer = fallback.mixer(stage, mixer)
        following, kept = mixer.mix(History(inputs, outputs))
        return following, {self.prefix + name: a for name, a in vars(kept).items() if len(a)}

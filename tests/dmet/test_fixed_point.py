"""The mixers and the fallbacks' order, on linear maps whose fixed points are known."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from dmet_mpi.dmet.fixed_point import Fallback, FixedPoint
from dmet_mpi.dmet.mixers import History, Plain, Pulay
from dmet_mpi.dmet.state import Stage, State
from dmet_mpi.dmet.stopping import StoppingRule

RULE = StoppingRule(50, 1e-6, 1e-5, 1e-8, 1e-7, patience=6)


def state_after(changes, stage=None, saved=None):
    record = partial(SimpleNamespace, stage=stage or Stage(), stability=None, refits=0)
    records = [record(density_change=each) for each in changes]
    return State(None, None, None, saved or {}, iterations=tuple(records))


def test_diis_solves_a_linear_map_of_three_unknowns_in_four_steps():
    matrix, offset = np.diag([0.9, -1.5, 0.3]), np.array([1.0, 2.0, 3.0])
    fixed_point, x, saved = FixedPoint(Pulay(8), RULE, []), np.zeros(3), {}
    for _ in range(4):
        x, saved = fixed_point.advance(
            state_after([], saved=saved), Stage(), x, matrix @ x + offset
        )
    assert x == pytest.approx(np.linalg.solve(np.eye(3) - matrix, offset), abs=1e-6)


@pytest.mark.parametrize(("start", "doubled"), [(0.0, True), (0.99, False)])
def test_cautious_diis_at_most_doubles_a_long_step(start, doubled):
    x = 1 + (start - 1) * 0.9 ** np.arange(3.0)[:, None]
    mixed = Pulay(8, is_cautious=True).mix(History(x[:-1], x[1:]))[0]
    assert mixed == pytest.approx(2 * x[2] - x[1] if doubled else 1)


def test_the_first_fallback_that_answers_a_stall_begins_a_stage_without_history():
    class Offer(Fallback):
        def __init__(self, stage):
            self.stage = stage

        def next_stage(self, state, has_stalled):
            return self.stage if has_stalled else None

    offers = [Offer(None), Offer(Stage(tied=True)), Offer(Stage(level_shift=1.0))]
    assert FixedPoint(Plain(), RULE, offers).stage(state_after(0.5 ** np.arange(9))) == Stage()
    stalled = state_after([0.1] * 5, saved={"inputs": np.ones((3, 1)), "outputs": np.ones((3, 1))})
    fixed_point = FixedPoint(Pulay(8), RULE, offers)
    assert (stage := fixed_point.stage(stalled)) == Stage(tied=True)
    assert len(fixed_point.advance(stalled, stage, np.zeros(1), np.ones(1))[1]["inputs"]) == 1

"""The search, on counts whose roots are known by construction."""

import numpy as np
import pytest

import dmet_mpi
from dmet_mpi.dmet.chemical_potential import MAX_ROUNDS, ChemicalPotentialSearch


def search(error, nspin=1, slope=1.0):
    state = ChemicalPotentialSearch.start(
        np.zeros(nspin), slope * np.eye(nspin), 1.0, expected_error=0.0
    )
    while not state.done:
        state = state.advance(np.asarray(error(state.mu), dtype=float), 1e-9, accurate=True)
    return state


@pytest.mark.parametrize("slope", [1e-4, 1.0, 1e3])
@pytest.mark.parametrize(
    "count",
    [
        lambda x: 0.3 * x,
        lambda x: np.tanh(200 * x),
        lambda x: np.clip(x, -0.01, 0.01),  # flat on both sides
        lambda x: np.expm1(np.minimum(4 * x, 20)),
    ],
)
def test_one_root_from_any_first_slope(count, slope):
    found = search(lambda mu: count(mu - 2.5), slope=slope)
    assert found.accepted == pytest.approx(np.array([[2.5]]), abs=1e-8)


@pytest.mark.parametrize("coupling", [0.0, -0.9, 0.99])
def test_two_coupled_spins(coupling):
    matrix, root = np.array([[1, coupling], [coupling, 1]]), np.array([1.5, -0.4])
    found = search(lambda mu: matrix @ np.tanh(matrix @ (mu - root)), nspin=2)
    assert np.abs(found.errors[-1]).max() < 1e-9 and len(found.accepted) == 1


def test_a_carried_slope_saves_rounds():
    def error(mu, root):
        return 0.02 * np.tanh(mu - root)

    first = search(lambda mu: error(mu, 0.3))
    state = first.next_iteration()
    while not state.done:
        state = state.advance(error(state.mu, 0.301), 1e-9, accurate=True)
    assert len(state.tried) <= 3 < len(first.tried)


def test_a_jump_is_enclosed():
    found = search(lambda mu: 0.1 * mu + np.where(mu > 0.7, 0.4, -0.6))
    low, high = np.sort(found.accepted.ravel())
    assert low < 0.7 < high and high - low < 1e-4
    assert found.next_iteration() is None


def test_a_count_that_never_moves_keeps_the_start():
    found = search(lambda mu: [0.5])
    assert found.accepted.tolist() == [[0.0]] and len(found.tried) < MAX_ROUNDS


def test_at_a_jump_the_two_states_are_mixed():
    """A solver whose fragment holds 0.2 or 0.6 electrons a spin; 0.5 is 1/4 and 3/4 of them."""

    def two_states(h1, eri, nelec):
        filling = 0.6 if h1[0, 0, 0] - h1[0, 1, 1] < -0.3 else 0.2
        orbital = np.sqrt([filling, 1 - filling])
        rdm1 = np.outer(orbital, orbital)
        rdm2 = 2 * np.einsum("pq,rs->pqrs", rdm1, rdm1)
        return 2 * np.vdot(h1, rdm1) + np.vdot(eri, rdm2) / 2, rdm1[None], rdm2[None]

    tables = {
        "system": {"kind": "hubbard", "shape": [2], "U": 0, "boundary": "open"},
        "fragments": {"shape": [1]},
        "fit": {"method": "none"},
    }
    with pytest.warns(dmet_mpi.DmetWarning, match="jumps"):
        result = dmet_mpi.run(tables, solver=two_states)
    assert result.observables["populations"] == pytest.approx([1, 1], abs=1e-10)
    assert result.energy == pytest.approx(-4 * (0.25 * np.sqrt(0.16) + 0.75 * np.sqrt(0.24)))

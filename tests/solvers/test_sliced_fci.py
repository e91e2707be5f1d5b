"""The FCI of large lattice impurities, made to take small ones, against PySCF's FCI."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import islice
from threading import Barrier

import numpy as np
import pytest
from pyscf import fci

import dmet_mpi
from dmet_mpi.common import silent
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.solvers import Impurity, SolverOptions
from dmet_mpi.solvers.fci import solver as module
from dmet_mpi.solvers.fci.isolation import ABSENT, weight_bounds

OPTIONS = SolverOptions(on_site=True)


class ThreadTeam(Team):
    def __init__(self, rank, board, barrier):
        self.rank, self.size, self.board, self.barrier = rank, len(board), board, barrier

    def _everyones(self, own):
        self.board[self.rank] = own
        self.barrier.wait()
        seen = list(self.board)
        self.barrier.wait()
        return seen

    def sum(self, values):
        return np.sum(self._everyones(np.array(values, float)), axis=0)

    def exchange(self, parts):
        mine = [each[self.rank] for each in self._everyones([part.flatten() for part in parts])]
        return np.concatenate(mine), np.array([part.size for part in mine])


def on_team(size, impurity, work):
    board, barrier = [None] * size, Barrier(size, timeout=60)

    def member(rank):
        solver = module.FciSolver(impurity, OPTIONS)
        solver.team = ThreadTeam(rank, board, barrier)
        return work(solver)

    with ThreadPoolExecutor(size) as threads:
        return list(threads.map(member, range(size)))


@pytest.fixture(autouse=True)
def small_ones_too(monkeypatch):
    monkeypatch.setattr(module, "SLICED_FROM", 0)


def lattice_impurity(n_fragment, n_bath, nelec, nspin):
    random, norb = np.random.default_rng(3), n_fragment + n_bath
    basis = np.zeros((nspin, 20, norb))
    basis[:, :n_fragment, :n_fragment] = np.eye(n_fragment)
    bath = random.normal(size=(nspin, 20 - n_fragment, n_bath))
    basis[:, n_fragment:, n_fragment:] = np.linalg.qr(bath)[0]
    eri = 4 * np.einsum("ip,iq,ir,is->pqrs", *basis[[0, 0, -1, -1]])
    h1 = random.normal(size=(nspin, norb, norb))
    rdm1 = np.array([np.diag(np.arange(norb) < n) for n in nelec[:nspin]], float)
    eri = eri[None] if nspin == 1 else np.array([0 * eri, eri, 0 * eri])
    return Impurity(h1 + h1.mT, eri, nelec, n_fragment, rdm1)


def pyscf_solution(impurity):
    sizes = impurity.norb, impurity.nelec
    if impurity.restricted:
        energy, ci = fci.direct_spin1.kernel(
            impurity.h1[0], impurity.eri[0], *sizes, pspace_size=999
        )
        rdm1, rdm2 = fci.direct_spin1.make_rdm12(ci, *sizes)
        return energy, ci, rdm1[None] / 2, rdm2[None]
    energy, ci = fci.direct_uhf.kernel(impurity.h1, impurity.eri, *sizes, pspace_size=999)
    return energy, ci, *map(np.array, fci.direct_spin1.make_rdm12s(ci, *sizes))


@cache
def solved(case):
    impurity = lattice_impurity(*case)
    return impurity, pyscf_solution(impurity)


@pytest.mark.parametrize("size", [1, 3, 9])
@pytest.mark.parametrize(
    "case",
    [(3, 3, (3, 3), 1), (3, 3, (3, 3), 2), (4, 3, (5, 2), 2), (6, 0, (3, 3), 1), (2, 4, (1, 3), 2)],
)
def test_energy_and_density_matrices(case, size):
    impurity, (energy, _, rdm1, rdm2) = solved(case)

    def work(solver):
        solution = solver.solve(impurity.h1, None, 1e-10, silent)
        assert solver.diagnostics(impurity.h1, solution, silent) == []
        return solution.energy, solution.rdm1, solver.rdm2(impurity.h1, solution, silent)

    for found in on_team(size, impurity, work):
        assert found[0] == pytest.approx(energy, abs=1e-10)
        assert found[1] == pytest.approx(rdm1, abs=1e-6)
        assert found[2] == pytest.approx(rdm2, abs=1e-6)


@pytest.mark.parametrize("size", [1, 2])
def test_spin_and_the_projection_on_singlets(size):
    impurity = lattice_impurity(3, 3, (3, 3), 1)
    ci = np.random.default_rng(0).normal(size=(20, 20))
    ci /= np.linalg.norm(ci)

    def work(solver):
        space, vector = solver._space, solver.own_share({"ci": ci})["slices/ci"].ravel()
        return space.spin_square(vector), space.spin_square(space.projector(True)(vector))

    expected = fci.spin_op.spin_square0(ci, 6, (3, 3))[0]
    assert on_team(size, impurity, work)[-1] == pytest.approx((expected, 0), abs=1e-12)


def test_a_wave_function_in_any_slices_or_of_format_1_is_taken_over():
    impurity = lattice_impurity(3, 3, (3, 2), 2)
    _, ci, _, rdm2 = pyscf_solution(impurity)
    (whole,) = on_team(1, impurity, lambda solver: solver.own_share({"ci": ci})["slices/ci"])

    def work(solver):
        rows = np.split(whole, [0, 17])[solver.team.rank]
        solution = module.Solution(0.0, impurity.h1, solver.own_share({"slices/ci": rows}))
        return solver.rdm2(impurity.h1, solution, silent)

    assert on_team(3, impurity, work)[0] == pytest.approx(rdm2, abs=1e-12)


def test_a_degenerate_state_is_still_found():
    """Without interaction, three electrons of a spin on a ring of six close a shell; two do not."""
    hopping = -np.roll(np.eye(6), 1, axis=0) - np.roll(np.eye(6), -1, axis=0)
    h1 = np.array([hopping, hopping])
    impurity = Impurity(h1, np.zeros((3, 6, 6, 6, 6)), (3, 2), 3, np.array([np.eye(6) / 2] * 2))

    def work(solver):
        return solver.diagnostics(h1, solver.solve(h1, None, 1e-8, silent), silent)

    assert "degenerate" in on_team(2, impurity, work)[0][0]


@pytest.mark.parametrize("size", [1, 2])
def test_a_lower_triplet_is_still_found(size):
    """Four electrons on a ring of six half fill a degenerate shell, and obey Hund's rule."""
    hopping = -np.roll(np.eye(6), 1, axis=0) - np.roll(np.eye(6), -1, axis=0)
    eri = np.zeros((1, 6, 6, 6, 6))
    eri[0][np.diag_indices(6, 4)] = 2.0
    impurity = Impurity(hopping[None], eri, (2, 2), 3, np.eye(6)[None] / 3)

    def work(solver):
        solution = solver.solve(impurity.h1, None, 1e-8, silent)
        return solver.diagnostics(impurity.h1, solution, silent)

    assert "triplet" in on_team(size, impurity, work)[0][0]


@pytest.mark.parametrize("weight", [0.0, 1e-6, 1e-2])
def test_the_bound_on_a_hidden_state_never_falls_below_its_weight(weight):
    levels = np.r_[0.0, np.linspace(0.5, 30, 2000)]
    vector = np.sqrt(np.r_[weight, np.full(2000, (1 - weight) / 2000)])
    bounds = list(islice(weight_bounds(lambda v: levels * v, vector, 1e-3, ALONE), 80))
    assert min(bounds) >= weight and (min(bounds) < ABSENT) == (weight == 0)


def test_sixteen_orbitals_fit_in_16_gb_and_in_less_on_more_ranks():
    one, eight = (
        module.FciSolver.memory(16, (8, 8), False, SolverOptions(on_site=True, ranks=n))
        for n in (1, 8)
    )
    assert 8 * 12870**2 * 7 < one < 16e9 and eight < one / 6


def test_a_subclass_gets_the_whole_vector():
    shapes = []

    class Watching(module.FciSolver):
        def solve(self, *arguments):
            solution = super().solve(*arguments)
            shapes.append(solution.wave_function["ci"].shape)
            return solution

    ring = {"system": {"kind": "hubbard", "shape": [10], "U": 4}, "fragments": {"shape": [2]}}
    dmet_mpi.run(ring, overrides=["fit.method=none"], solver=Watching)
    assert set(shapes) == {(6, 6)}

"""Cores, memory, threads and impurities, as they are shared out. The numbers are worked by hand."""

import itertools
import random

import pytest
from parallel import jobs
from threadpoolctl import threadpool_info, threadpool_limits

from dmet_mpi.dmet.pool import ImpurityPool
from dmet_mpi.dmet.solved import Solved
from dmet_mpi.dmet.store import ImpurityStore
from dmet_mpi.parallel.machine import Place, core_share
from dmet_mpi.parallel.teams import balance, makespan
from dmet_mpi.parallel.threads import OPENMP, VARIABLES, Threads
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.solvers import Solution


def place(cores, node="a", limit=8):
    return Place(node, frozenset(cores), limit, 16e9)


@pytest.mark.parametrize(
    "places, active, threads",
    [
        ([place(range(8))] * 4, range(4), 2),  # unbound
        ([place(range(8))] * 4, [0], 8),  # the others are idle
        ([place([0]), place([1])], [0], 1),  # bound to a core
        ([place(range(4))] * 2 + [place(range(4, 8))] * 2, range(4), 2),  # bound to a socket
        ([place(range(8)), place(range(8), "b")], range(2), 8),
        ([place(range(64), limit=4)] * 2, range(2), 2),  # a container's quota
        ([place(range(2), limit=2)] * 5, range(5), 1),  # more ranks than cores
    ],
)
def test_threads_fill_the_cores_and_no_more(places, active, threads):
    assert core_share(places, 0, active) == threads


@pytest.mark.parametrize("seed", range(5))
def test_the_balance_is_within_grahams_bound_of_the_best(seed):
    costs = dict(enumerate(random.Random(seed).sample(range(1, 50), 7)))
    every = (dict(enumerate(owners)) for owners in itertools.product(range(3), repeat=7))
    best = min(makespan(costs, owners) for owners in every)
    assert makespan(costs, balance(costs, 3)) <= (4 / 3 - 1 / 9) * best


class TimedRanks:
    """Two ranks whose solves take the given seconds, and whose wave functions are labels."""

    size = 2

    def __init__(self, seconds):
        self.seconds, self.adopted = seconds, []

    def call(self, tasks, interruptible=True, group=None):
        return {
            rank: self.answer(rank, each.function, *each.arguments) for rank, each in tasks.items()
        }

    def answer(self, rank, function, first, *rest):
        if function is Worker.work:
            return {index: (None, self.seconds[index]) for index in first}
        function, (first, *rest) = first.function, first.arguments
        if function is ImpurityStore.adopt:
            self.adopted.append((rank, first, rest[0][0].iteration))
        return [Solved(f"state {first}", 0, 0, (1, 1), Solution(0, 0))]


@pytest.mark.parametrize("seconds, moves", [([9, 1, 9, 1], True), ([5, 5, 5.1, 5], False)])
def test_impurities_move_with_their_state_only_when_that_pays(seconds, moves):
    ranks, alike = TimedRanks(seconds), dict.fromkeys(range(4), 1.0)
    pool = ImpurityPool(ranks, [place([0]), place([1])])
    pool.assign(alike, dict.fromkeys(alike, 1))
    before = dict(pool.owners)
    pool.map(dict.fromkeys(alike))
    pool.take_times()
    pool.assign(alike, dict.fromkeys(alike, 1))
    moved = [(r[0], i, f"state {i}") for i, r in pool.owners.items() if r != before[i]]
    owners = {index: each[0] for index, each in pool.owners.items()}
    assert sorted(ranks.adopted) == sorted(moved) and bool(moved) == moves
    assert makespan(dict(enumerate(seconds)), owners) <= 10.1


@pytest.fixture
def unset(monkeypatch):
    for name in (OPENMP, *VARIABLES.values()):
        monkeypatch.delenv(name, raising=False)
    jobs.undisturbed(*jobs.RING)  # loads the libraries
    with threadpool_limits(2):
        yield monkeypatch


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["internal_api"] == "openblas"}


@pytest.mark.parametrize(
    "variable, managed",
    [("MKL_NUM_THREADS", True), ("OPENBLAS_NUM_THREADS", False), (OPENMP, False)],
)
def test_what_the_user_has_set_is_left_alone(unset, variable, managed):
    unset.setenv(variable, "2")
    threads, before = Threads(), blas_threads()
    threads.use(1)
    assert 2 in before and blas_threads() == ({1} if managed else before)
    threads.restore()
    assert blas_threads() == before


def test_a_library_call_gives_the_threads_back(unset):
    before = blas_threads()
    jobs.run(*jobs.RING)
    assert blas_threads() == before


def test_more_threads_than_cores_get_a_warning(unset, capsys):
    unset.setenv(OPENMP, "4096")
    jobs.run(*jobs.RING, verbose=True)
    assert "warning: OMP_NUM_THREADS=4096 starts more threads" in capsys.readouterr().out

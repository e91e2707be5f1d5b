"""A user's MPI program, which test_ranks.py starts on four ranks."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import dmet_mpi
from dmet_mpi.errors import DmetError, InputError, LaunchError, SolverError, Stopped
from dmet_mpi.parallel.executor import Executor, task
from dmet_mpi.parallel.signals import StopRequest
from dmet_mpi.solvers import solver_class

WORLD = MPI.COMM_WORLD


def ring(*overrides, **options):
    case = Path(sys.argv[1]) / "hubbard_ring10.toml"
    return dmet_mpi.run(case, overrides=["fragments.symmetry=false", *overrides], **options)


def solver_that(disturb):
    """A local class, which cannot be pickled."""

    class Disturbed(solver_class("fci")):
        def solve(self, *arguments):
            disturb()
            return super().solve(*arguments)

    return Disturbed


def halves_run_different_inputs():
    half = WORLD.Split(WORLD.rank % 2)
    interaction = f"system.U={2 + WORLD.rank % 2}"
    mine = half.isend("the caller's own", dest=1 - half.rank)
    together, alone = ring(interaction, comm=half), ring(interaction, comm=MPI.COMM_SELF)
    assert half.recv(source=1 - half.rank) == "the caller's own"
    mine.wait()
    assert (together.ranks, alone.ranks) == (2, 1)
    assert abs(together.energy - alone.energy) < 1e-9
    assert np.abs(together.rdm1 - alone.rdm1).max() < 1e-9
    assert len(set(WORLD.allgather(together.energy))) == 2


def every_rank_gets_the_error():
    def fail():
        if WORLD.rank == 2:
            raise SolverError("no luck")

    with pytest.raises(SolverError, match=r"\(rank 2\): no luck"):
        ring(solver=solver_that(fail))

    class Local(DmetError):
        """Which cannot be pickled."""

    def no_update(_):
        raise Local("no update")

    with pytest.raises(DmetError, match="no update"):
        ring(update=no_update)
    with pytest.raises(InputError, match="system.U"):
        ring("system.U=large")
    with pytest.raises(InputError, match="must be given the root's solver"):
        ring(solver=None if WORLD.rank else solver_that(fail))
    with pytest.raises(LaunchError, match="intracommunicator"):
        ring(comm=MPI.COMM_NULL)


def an_interrupt_of_an_idle_rank_stops_all(folder):
    pids, calls = WORLD.allgather(os.getpid()), []

    def interrupt():
        calls.append(None)
        if WORLD.rank == 0 and len(calls) == 4:
            time.sleep(0.5)  # the others have finished their round
            os.kill(pids[3], signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(Stopped, match="SIGINT"):
        ring(solver=solver_that(interrupt), output=folder)
    restarted = ring(solver=solver_that(lambda: None), output=folder, restart=True)
    assert abs(restarted.energy - ring().energy) < 1e-9


class Echo:
    def doubled(self, array):
        array *= 2  # what arrives must be writable
        return array

    def unpicklable(self):
        return threading.Lock()


def large_and_unpicklable_messages():
    executor, large = Executor(WORLD, StopRequest()), np.arange(1e6)

    def lead():
        for reply in executor.call(dict.fromkeys((1, 2, 3), task(Echo.doubled, large))).values():
            assert np.array_equal(reply, 2 * large)
        assert all(
            np.array_equal(r, 2 * large)
            for r in executor.call_all(task(Echo.doubled, large.copy()))
        )
        with pytest.raises(TypeError, match="pickle"):
            executor.call_all(task(Echo.doubled, threading.Lock()))
        with pytest.raises(DmetError, match="rank 1 .* pickle"):
            executor.call({1: task(Echo.unpicklable)})
        return large

    assert np.array_equal(executor.run(Echo(), lead), large)


if __name__ == "__main__":
    sys.excepthook = lambda *error: (sys.__excepthook__(*error), WORLD.Abort(1))
    halves_run_different_inputs()
    every_rank_gets_the_error()
    an_interrupt_of_an_idle_rank_stops_all("out")
    large_and_unpicklable_messages()
    print("passed")

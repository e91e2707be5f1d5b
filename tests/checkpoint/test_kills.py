"""SIGKILL at seeded moments, and a second job on the same folder."""

import random
from functools import cache

import pytest
from parallel import jobs
from parallel.jobs import FIT, RENAME, RING, ROUND, WRITE, arguments, fault, faulty

from dmet_mpi.checkpoint.container import Reader

pytestmark = pytest.mark.mpi

EVERY_ROUND = "dmet.checkpoint_interval=0"
CASES = {"molecule": ("h10_ring_1.0", "fragments.symmetry=false"), "doped": ("hubbard_doped",)}
QUICK = {("doped", 1)}


@cache
def rounds(name):
    return sum(each["rounds"] for each in jobs.undisturbed(*CASES[name]).iterations)


def moment(name, seed):
    """In turn: anywhere; with the file open; anywhere in a write; between its renames."""
    chance = random.Random(f"{name} {seed}")
    call = chance.randint(1, rounds(name))
    place = (ROUND, WRITE, WRITE, RENAME, ROUND)[seed % 5]
    delay = chance.uniform(0, (0.03, 0, 0.005, 0, 0.03)[seed % 5])
    return fault(place, "freeze", delay, call, rank=0), chance.sample((1, 2, 3), 2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name, seed",
    [
        pytest.param(name, seed, marks=() if (name, seed) in QUICK else pytest.mark.slow)
        for name in CASES
        for seed in range(20)
    ],
)
def test_a_killed_run_goes_on_to_the_same_energy(launch, tmp_path, name, seed):
    command, out = arguments(*CASES[name], EVERY_ROUND), tmp_path / "out"
    freeze, (before, after) = moment(name, seed)
    job = launch.start("-m", "dmet_mpi", *command, ranks=before, env=faulty(freeze))
    launch.wait_until(job, (tmp_path / "frozen.0").exists)
    launch.kill(job)
    if seed % 5 in (1, 3):
        assert list(out.glob("*.tmp"))  # it did hit a write
    if (out / "checkpoint.previous.h5").exists():
        assert not Reader(out / "checkpoint.h5").header["finished"]

    job = launch(*arguments(*CASES[name]), "--restart", ranks=after)
    jobs.assert_ends_undisturbed(job, tmp_path, CASES[name], tolerance=1e-8)
    assert jobs.results(tmp_path)["holes"] == jobs.undisturbed(*CASES[name]).holes
    assert not list(out.glob("*.tmp*"))


@pytest.mark.slow
def test_a_second_job_is_refused_until_the_first_is_killed(launch, tmp_path):
    hold = faulty(fault(FIT, "block", "never", call=2, rank=0))
    first = launch.start("-m", "dmet_mpi", *arguments(*RING), ranks=2, env=hold)
    launch.wait_until(first, (tmp_path / "blocked.0").exists)
    before = jobs.contents(tmp_path / "out")
    second = launch(*arguments(*RING), "--overwrite")
    assert second.returncode == 2 and "another job is running" in second.stderr
    assert jobs.contents(tmp_path / "out") == before

    first.kill()  # the launcher alone: its ranks must not linger and keep the lock
    jobs.assert_ends_undisturbed(launch(*arguments(*RING), "--restart"), tmp_path)

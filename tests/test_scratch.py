"""Scratch folders, and a crystal's tensors in them. Energies are those of PySCF's k-point MP2."""

import re
import shutil
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
from parallel.jobs import counting, fault, faulty, notes, results
from pyscf.pbc import mp
from systems.test_crystals import BOX, PAIR, TENSORS, chain, pyscf_chain

import dmet_mpi
from dmet_mpi.cli import main
from dmet_mpi.errors import StorageError
from dmet_mpi.integrals.periodic import layout
from dmet_mpi.scratch import Shelf, scratch_folder
from dmet_mpi.solvers import solver_class

RING = """
system = {kind = "hubbard", shape = [6], u = 4}
fragments = {shape = [2]}
fit = {method = "none"}
[solver]
"""
CHAIN = f"""
system = {{kind = "crystal", cell = {BOX}, atoms = "{PAIR}", basis = "6-31g", kmesh = [1, 1, 3]}}
dmet = {{theory = "mp2"}}
solver = {{scratch = "disk"}}
"""
# Each block has several pieces, and the root's plan has room for few of them.
SPILL = """
import sys
from dmet_mpi.cli import main
from dmet_mpi.integrals.periodic import layout
from dmet_mpi.systems.crystal.two_body import CrystalTwoBody
layout.PIECE, layout.BATCH, keep_within = 5000, 1, CrystalTwoBody.keep_within
layout.Layout.building_memory = lambda *_: 0
CrystalTwoBody.keep_within = lambda self, size: keep_within(self, min(size, 10_000))
sys.exit(main(["in.toml", "--output=out", "--restart"]))
"""
HOLD = """
import time
from dmet_mpi.scratch import scratch_folder
with scratch_folder("a test") as folder:
    (folder / "large").write_text("numbers")
    time.sleep(300)
"""


@pytest.mark.parametrize("whole_job", [False, True])
def test_a_kill_leaves_nothing(launch, tmp_path, monkeypatch, whole_job):
    monkeypatch.setenv("PYSCF_TMPDIR", str(tmp_path))
    job = launch.start("-c", HOLD)
    launch.wait_until(job, lambda: list(tmp_path.glob("*/large")))
    with scratch_folder("another job"):
        assert list(tmp_path.glob("*/large"))
    if whole_job:
        launch.kill(job)
        with scratch_folder("the next job"):
            pass
    else:
        job.kill()
        clock = launch.start("-c", "import time; time.sleep(60)")
        launch.wait_until(clock, lambda: not any(tmp_path.iterdir()))
    assert not any(tmp_path.iterdir())


def test_a_crystal_needs_room_for_its_tensors(tmp_path, monkeypatch):
    monkeypatch.setenv("PYSCF_TMPDIR", str(tmp_path))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10_000))
    with pytest.raises(StorageError, match="density fitting needs .* set TMPDIR"):
        dmet_mpi.run(chain())


def test_the_input_names_the_folder_for_its_own_run_only(tmp_path, monkeypatch):
    monkeypatch.setenv("PYSCF_TMPDIR", str(tmp_path))
    monkeypatch.setenv("JOB", "17")
    (named := tmp_path / "inputs" / "17").mkdir(parents=True)
    (source := named.parent / "in.toml").write_text(RING + 'scratch = "$JOB"')
    shelves = []

    class Spilling(solver_class("hf")):
        def solve(self, *arguments):
            shelves.append(Shelf("a test", room=0))
            shelves[-1]["array"] = np.ones(3)
            assert list(named.glob("*/*.npy"))
            return super().solve(*arguments)

    dmet_mpi.run(source, solver=Spilling)
    assert shelves and not any(named.iterdir())
    with scratch_folder("the next call") as folder:
        assert folder.parent == tmp_path


@pytest.mark.parametrize(
    ("name", "fault"), [("missing", "there is no folder"), ("$UNSET/a", "the variable UNSET")]
)
def test_a_folder_that_cannot_be_used_is_an_error(tmp_path, name, fault):
    (source := tmp_path / "in.toml").write_text(RING + f'scratch = "{name}"')
    with pytest.raises(StorageError, match=f"solver.scratch: {fault}"):
        dmet_mpi.run(source)


@pytest.fixture
def disk(tmp_path):
    (tmp_path / "in.toml").write_text(CHAIN)
    (tmp_path / "disk").mkdir()
    return tmp_path / "disk"


def assert_is_pyscfs(energy):
    assert energy == pytest.approx(mp.KMP2(pyscf_chain(3)).run().e_tot, abs=5e-7)


@pytest.mark.thorough
@pytest.mark.mpi
def test_more_ranks_than_blocks_all_take_a_share_and_spill(launch, tmp_path, disk):
    spills = (
        fault("numpy.load", "note", "read"),
        fault("dmet_mpi.scratch:Shelf.pop", "note", "sums"),
    )
    done = launch.python("-c", SPILL, ranks=3, env=faulty(*spills))
    assert done.returncode == 0, done.stderr
    read, sums = notes(tmp_path, "read"), notes(tmp_path, "sums")
    assert all(read[rank] > sums.get(rank, 0) for rank in range(3)) and not any(disk.iterdir())
    assert_is_pyscfs(results(tmp_path)["energy"])


@pytest.mark.mpi
@pytest.mark.slow
def test_other_ranks_go_on_from_the_pieces_of_a_killed_run(launch, tmp_path, disk):
    freeze = fault("dmet_mpi.mean_field.k_points:KPointRun._check", "freeze", 0, call=2, rank=0)
    job = launch.start("-c", SPILL, ranks=2, env=faulty(freeze))
    launch.wait_until(job, lambda: list(tmp_path.glob("frozen.*")))
    assert list(disk.glob("*/*.npy"))
    launch.kill(job)
    built = faulty(fault(f"{TENSORS}._computed", "fail", "computed again"))
    done = launch.python("-c", SPILL, ranks=3, env=built)
    assert done.returncode == 0, done.stderr
    assert not any(disk.iterdir())
    assert_is_pyscfs(results(tmp_path)["energy"])


def test_one_rank_builds_in_batches_and_again_if_a_cached_piece_is_damaged(disk, monkeypatch):
    monkeypatch.setattr(layout, "PIECE", 10_000)
    monkeypatch.setattr(layout, "BATCH", 1)
    source, out = disk.parent / "in.toml", disk.parent / "out"
    assert_is_pyscfs(dmet_mpi.run(source, output=out).energy)
    for checkpoint in out.glob("checkpoint*"):
        checkpoint.unlink()
    min(out.glob("cached-*factors_1_*")).write_text("damaged")
    blocks = counting(monkeypatch, f"{TENSORS}._computed")
    assert_is_pyscfs(dmet_mpi.run(source, output=out, restart=True).energy)
    assert len(blocks) == 2


@pytest.mark.thorough
def test_a_check_states_the_scratch_space_and_the_nodes_that_need_none(capsys):
    """The tensors have 36 q, 64 k, 878 auxiliary functions and 78 orbitals, so 197 GB."""
    source = Path(__file__).parents[1] / "inputs" / "crystals" / "nickel_oxide.toml"
    keys = "system.basis=gth-dzvp-molopt-sr", "system.kmesh=[4,4,4]", "solver.max_memory_gb=32"

    def check(ranks):
        assert not main([str(source), "--check", f"--ranks={ranks}", *(f"--set={k}" for k in keys)])
        return capsys.readouterr().out

    alone = check(1)
    assert 197 - 32 < float(re.search(r"Scratch space +up to (\d+) GB", alone)[1]) < 1.2 * 197
    nodes = int(re.search(r"they would on (\d+) nodes", alone)[1])
    assert nodes > 197 / 32 and "do not fit" in check(nodes - 1) and "not fit" not in check(nodes)

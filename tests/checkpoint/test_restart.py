"""Restarts in one process, against the undisturbed run."""

import fcntl
import json
import shutil
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
from parallel import jobs
from parallel.jobs import RING, SOLVE

import dmet_mpi
from dmet_mpi.checkpoint import container, folder
from dmet_mpi.dmet.baths import schmidt as bath
from dmet_mpi.errors import DmetWarning, InputError, LaunchError, StorageError
from dmet_mpi.solvers import solver_class

pytestmark = pytest.mark.filterwarnings("ignore:not converged")


@pytest.fixture
def out(tmp_path):
    """The output folder of a run that was ended after three iterations."""
    jobs.run(*RING, "dmet.max_iterations=3", output=tmp_path / "out")
    return tmp_path / "out"


def assert_continues(out, case=RING):
    result, expected = jobs.run(*case, output=out, restart=True), jobs.undisturbed(*case)
    assert result.energy == pytest.approx(expected.energy, abs=1e-10, rel=0)
    assert result.n_iterations == expected.n_iterations
    return result


def stop_at(monkeypatch, call):
    solver, calls = solver_class("fci"), []
    original = solver.solve

    def solve(*arguments):
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(solver, "solve", solve)


@pytest.mark.parametrize("share", [0.0, 0.02, 0.05, 0.1, 0.3, 0.6, 0.99])
def test_a_restart_within_an_iteration_repeats_no_solve(tmp_path, monkeypatch, share):
    # The chemical potential takes several rounds. A test of the stability is no iteration.
    doped = (*RING, "system.electrons=6", "dmet.stability=false")
    solves = jobs.counting(monkeypatch, SOLVE)
    expected, needed = jobs.run(*doped), len(solves)
    mean_fields = jobs.counting(monkeypatch, jobs.MEAN_FIELD)
    stop_at(monkeypatch, 1 + int(share * needed))
    with pytest.raises(KeyboardInterrupt):
        jobs.run(*doped, output=tmp_path)
    result = jobs.run(*doped, output=tmp_path, restart=True)
    assert result.energy == pytest.approx(expected.energy, abs=1e-10, rel=0)
    assert (len(solves), len(mean_fields)) == (2 * needed, 1)


def test_saved_solves_survive_a_machine_whose_svd_differs(tmp_path, monkeypatch):
    """The signs and, where degenerate, the mixing of singular vectors depend on the library."""
    one_shot = ("hubbard_half", "fit.method=none")
    solves = jobs.counting(monkeypatch, SOLVE)
    expected = jobs.run(*one_shot)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solver_class("fci"), "rdm2", Mock(side_effect=KeyboardInterrupt))
        jobs.run(*one_shot, output=tmp_path)
    solves.clear()
    vectors = bath._bath
    monkeypatch.setattr(bath, "_bath", lambda *arguments: -vectors(*arguments)[:, ::-1])
    result = jobs.run(*one_shot, output=tmp_path, restart=True)
    assert result.energy == pytest.approx(expected.energy, abs=1e-9, rel=0)
    assert not solves


def test_long_rounds_are_saved_as_they_end(tmp_path, monkeypatch):
    saves = jobs.counting(monkeypatch, "dmet_mpi.checkpoint.saving:Checkpoints.save")
    result = jobs.run(*RING, output=tmp_path)
    assert len(saves) == 2 + result.n_iterations  # with the mean field and the test of stability
    saves.clear()
    jobs.run(*RING, "dmet.checkpoint_interval=0", output=tmp_path, overwrite=True)
    assert len(saves) >= 1 + sum(1 + each["rounds"] for each in result.iterations)


def test_a_finished_run_is_read_back_and_can_be_tightened(out, monkeypatch):
    first = assert_continues(out)
    solves = jobs.counting(monkeypatch, SOLVE)
    assert assert_continues(out).iterations == json.loads(json.dumps(first.iterations))
    assert not solves
    tolerance = abs(first.iterations[-1]["energy_change"]) / 2
    tight = jobs.run(*RING, f"dmet.energy_tolerance={tolerance}", output=out, restart=True)
    assert tight.converged and tight.n_iterations > first.n_iterations
    assert abs(tight.iterations[-1]["energy_change"]) < tolerance


def test_the_final_matrices_are_stored_even_if_looser_limits_end_the_run(out):
    (out / "checkpoint.previous.h5").replace(out / "checkpoint.h5")
    result = jobs.run(*RING, "dmet.max_iterations=2", output=out, restart=True)
    with h5py.File(out / "checkpoint.h5") as file:
        assert set(file["final"]) == {"density", "fock", "potential", "rdm1"}
        for name, matrix in file["final"].items():
            np.testing.assert_array_equal(matrix, getattr(result, name))


@pytest.mark.parametrize(
    "change",
    [
        "system.U=3",
        "system.boundary=open",
        "fragments.shape=[1]",
        "fragments.symmetry=true",
        "mean_field.method=uhf",
        "solver.method=hf",
        "fit.method=ls",
        "dmet.update_fock=true",
    ],
)
def test_another_problem_is_refused_by_its_key_and_changes_nothing(out, change):
    (out / "checkpoint.h5").write_bytes(b"damaged")
    (out / ".dmet_mpi-left.tmp").touch()
    before = jobs.contents(out)
    with pytest.raises(InputError, match=change.split("=")[0] + " is "):
        jobs.run(*RING, change, output=out, restart=True)
    assert jobs.contents(out) == before


def test_a_geometry_counts_by_its_content(tmp_path):
    def run(name, distance):
        (tmp_path / name).write_text(f"2\n\nH 0 0 0\nH 0 0 {distance}\n")
        system = {"kind": "molecule", "geometry": str(tmp_path / name), "basis": "sto-3g"}
        tables = {"system": system, "fragments": {"atoms_per_fragment": 1}}
        return dmet_mpi.run(tables, output=tmp_path / "out", restart=True)

    assert run("a.xyz", 0.74).energy == run("moved.xyz", 0.74).energy
    with pytest.raises(InputError, match="system.geometry"):
        run("moved.xyz", 0.75)


def test_a_scan_is_refused_before_its_first_point_is_touched(tmp_path):
    jobs.run(*RING, "scan.key=system.U", "scan.values=[1, 2]", output=tmp_path)
    before = jobs.contents(tmp_path)
    with pytest.raises(InputError, match="system.U is 3"):
        jobs.run(*RING, "scan.key=system.U", "scan.values=[1, 3]", output=tmp_path, restart=True)
    with pytest.raises(LaunchError, match="holds a scan"):
        jobs.run(*RING, output=tmp_path, restart=True)
    assert jobs.contents(tmp_path) == before


def test_a_newer_format_is_refused(out):
    with h5py.File(out / "checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = container.FORMAT_VERSION + 1
    before = jobs.contents(out)
    with pytest.raises(InputError, match="newer dmet_mpi"):
        jobs.run(*RING, output=out, restart=True)
    assert jobs.contents(out) == before


@pytest.mark.parametrize("kept", [0.0, 0.5, 0.999])
def test_a_truncated_checkpoint_gives_way_to_the_one_before(out, kept):
    whole = (out / "checkpoint.h5").read_bytes()
    (out / "checkpoint.h5").write_bytes(whole[: int(kept * len(whole))])
    with pytest.warns(DmetWarning, match="checkpoint.h5 is damaged.*the one before it is used"):
        assert_continues(out)
    assert (out / "checkpoint.damaged.h5").exists()


def test_no_flipped_bit_goes_unnoticed(out):
    """A flip in padding is harmless; then everything must read back as it was."""
    path = out / "checkpoint.h5"
    whole, reader = path.read_bytes(), container.Reader(path)
    expected, noticed = (reader.header, container.describe(reader.arrays(""))), 0
    for position in np.random.default_rng(0).integers(len(whole), size=40):
        damaged = bytearray(whole)
        damaged[position] ^= 1 << position % 8
        path.write_bytes(damaged)
        try:
            reader = container.Reader(path)
        except container.Damaged:
            noticed += 1
        else:
            assert (reader.header, container.describe(reader.arrays(""))) == expected
    assert noticed > 20


def test_with_both_checkpoints_damaged_nothing_is_discarded_unasked(out):
    for name in ("checkpoint.h5", "checkpoint.previous.h5"):
        (out / name).write_bytes(b"damaged")
    before = jobs.contents(out)
    with pytest.raises(StorageError, match="--overwrite"):
        jobs.run(*RING, output=out, restart=True)
    assert jobs.contents(out) == before


def test_a_file_system_without_links_or_locks_works(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(fcntl, "lockf", unsupported)
    monkeypatch.setattr(folder.Path, "hardlink_to", unsupported)
    assert_continues(tmp_path)
    assert "cannot be locked" in (tmp_path / "run.log").read_text()
    assert len(container.Reader(tmp_path / "checkpoint.previous.h5").header["iterations"]) > 1


def test_a_checkpoint_of_version_1_is_read_and_continued(tmp_path):
    """Stopped within its fourth iteration. The fixture is never replaced."""
    fixture = jobs.ROOT / "tests" / "checkpoint" / "checkpoint_v1.h5"
    with h5py.File(fixture) as file:
        assert file.attrs["format_version"] == 1
    reader = container.Reader(fixture)
    assert reader.arrays("").keys() == reader.header["checksums"].keys()
    assert "/" not in json.dumps(reader.header["input"])  # no path

    shutil.copy(fixture, tmp_path / "checkpoint.h5")
    result = jobs.run("hubbard_half", "dmet.acceleration=diis", output=tmp_path, restart=True)
    stored, expected = reader.header["iterations"], jobs.EXPECTED["hubbard_half"]
    assert result.converged and result.n_iterations > len(stored) == 3
    assert [each["timings"] for each in result.iterations[:3]] == [i["timings"] for i in stored]
    assert result.energy_per_site == pytest.approx(expected["energy_per_site"], abs=1e-6)

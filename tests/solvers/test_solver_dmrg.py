"""DMRG against PySCF's full Hamiltonian matrix."""

import sys
import tempfile
from importlib.util import find_spec

import numpy as np
import pytest
from solver_cases import exact, hubbard, hydrogen, random_impurity, shifted, solve

from dmet_mpi.common import silent
from dmet_mpi.errors import InputError, Stopped
from dmet_mpi.solvers import solver_class


def needs_block2(test):
    missing = pytest.mark.skipif(find_spec("pyblock2") is None, reason="block2 is not installed")
    return pytest.mark.dmrg(missing(test))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@needs_block2
@pytest.mark.parametrize(
    "build",
    [
        lambda: hydrogen(1),
        lambda: hydrogen(3),
        lambda: hubbard(8.0, 18, (3, 1)),
        lambda: random_impurity(5, (1, 3), False),
        lambda: random_impurity(7, (3, 0), False),
    ],
)
def test_equals_fci_and_leaves_no_trace(build, scratch, capfd):
    impurity = build()
    energy, rdm1, rdm2 = exact(impurity)
    solver, solution = solve("dmrg", impurity, 1e-8)
    assert solution.energy == pytest.approx(energy, abs=1e-9)
    assert abs(solution.rdm1 - rdm1).max() < 1e-7
    assert abs(solver.rdm2(impurity.h1, solution, silent) - rdm2).max() < 1e-7
    assert solver.diagnostics(impurity.h1, solution, silent) == []
    assert list(scratch.iterdir()) == []
    assert capfd.readouterr() == ("", "")


@needs_block2
def test_starts_from_an_intact_guess_only():
    impurity = hydrogen(2)
    solver, first = solve("dmrg", impurity, 1e-8)
    guess = first.wave_function
    damaged = {k: v[::-1] if v.dtype == np.uint8 else v for k, v in guess.items()}
    for start, cold in ((guess, False), (damaged, True)):
        seen = []
        solution = solver.solve(shifted(impurity, 0.01), start, 1e-8, seen.append)
        assert ("warm-up" in seen[0]) == cold
        assert abs(solution.rdm1 - exact(impurity, 0.01)[1]).max() < 1e-7


@needs_block2
def test_truncation_is_reported():
    impurity = hubbard(8.0, 18, (3, 1))
    solver, solution = solve("dmrg", impurity, 1e-8, bond_dimension=8)
    assert solution.energy > exact(impurity)[0] + 1e-6
    assert solution.uncertainty > 1e-6
    assert "solver.bond_dimension" in solver.diagnostics(impurity.h1, solution, silent)[0]


@needs_block2
def test_a_stop_removes_the_scratch_folder(scratch):
    def stop(line):
        if line.endswith("3"):
            raise Stopped("signal")

    with pytest.raises(Stopped):
        solve("dmrg", hydrogen(2), progress=stop)
    assert list(scratch.iterdir()) == []


def test_without_block2_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyblock2.driver.core", None)
    for module in ("dmrg", "mps"):
        monkeypatch.delitem(sys.modules, f"dmet_mpi.solvers.{module}", raising=False)
    with pytest.raises(InputError, match="pip install block2"):
        solver_class("dmrg")


@pytest.mark.dmrg
@pytest.mark.parametrize(("installed", "expected"), [("block2-mpi", "7"), (None, "source")])
def test_block2_needs_no_distribution_of_that_name(monkeypatch, installed, expected):
    pytest.importorskip("block2")
    from dmet_mpi.solvers.dmrg import mps

    def version(name):
        if name != installed:
            raise mps.PackageNotFoundError(name)
        return "7"

    monkeypatch.setattr(mps, "version", version)
    assert mps._version.__wrapped__().startswith(expected)

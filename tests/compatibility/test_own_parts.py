"""A bath and an update from outside the package, against the built-in ones that they imitate."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from own_parts import TABLES, DampedFit, QrBath

import dmet_mpi

SCRIPT = Path(__file__).with_name("own_parts.py")


@pytest.mark.thorough
@pytest.mark.mpi
def test_they_run_and_restart_on_two_ranks(launch, tmp_path):
    def run(*arguments):
        job = launch.python(SCRIPT, *arguments, ranks=2)
        assert job.returncode == 0, job.stdout + job.stderr
        return json.loads((tmp_path / "out" / "results.json").read_text())

    whole = run()
    shutil.rmtree(tmp_path / "out")
    part, rest = run("dmet.max_iterations=3"), run()
    assert not part["converged"] and rest["converged"]
    assert rest["iterations"][:3] == part["iterations"]
    assert {each["rank"] for each in rest["iterations"][-1]["impurities"]} == {0, 1}
    assert rest["n_iterations"] == whole["n_iterations"]
    assert rest["energy"] == pytest.approx(whole["energy"], abs=1e-10, rel=0)
    assert rest["energy"] == pytest.approx(dmet_mpi.run(TABLES).energy, abs=1e-4)

    with pytest.raises(dmet_mpi.InputError, match="bath.method is(.|\\n)*fit.method is"):
        dmet_mpi.run(TABLES, output=tmp_path / "out", restart=True)


class WideBath(dmet_mpi.Bath):
    """The plain bath, and the occupied part of one site beside the fragment."""

    can_grow = True
    sides = (-1, 1)

    def __init__(self, reach, weights=(1.0,)):
        self.reach, self.weights, self.calls = reach, np.array(weights), 0

    def basis(self, low_level, fragment, saved, progress):
        self.calls += 1
        plain = QrBath().basis(low_level, fragment, {}, progress).orbitals[0]
        occupied = low_level.density[0][:, [(fragment[0] + self.sides[0] * self.reach) % 10]]
        orbitals = np.linalg.qr(np.hstack([plain, occupied]))[0]
        orbitals[:, :4] = plain
        return dmet_mpi.EmbeddingBasis(orbitals[None], {"plain": plain[None]})

    def coarser(self, basis):
        return basis.saved["plain"]


ONE_SHOT = TABLES | {"fit": {"method": "none"}}


@pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
def test_a_restart_compares_the_parameters_of_a_bath(tmp_path, monkeypatch):
    def restart(bath):
        return dmet_mpi.run(ONE_SHOT, bath=bath, output=tmp_path, restart=True)

    first = restart(used := WideBath(2))
    assert used.calls and restart(used).energy == restart(WideBath(2)).energy == first.energy
    with pytest.raises(dmet_mpi.InputError, match="bath.reach is 3, but 2 in the checkpoint"):
        restart(WideBath(3))
    with pytest.raises(dmet_mpi.InputError, match="bath.weights is"):
        restart(WideBath(2, [0.5]))
    monkeypatch.setattr(WideBath, "sides", (1, -1))
    with pytest.raises(dmet_mpi.InputError, match="bath.sides is"):
        restart(WideBath(2))


@pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
def test_a_restart_compares_the_arguments_that_are_bound_to_an_update(tmp_path):
    def update(fragmentation, mixing):
        return DampedFit(fragmentation)

    keys = {"overrides": ["dmet.max_iterations=1"], "output": tmp_path, "restart": True}
    dmet_mpi.run(TABLES, update=partial(update, mixing=0.5), **keys)
    with pytest.raises(dmet_mpi.InputError, match="update is .*0.7"):
        dmet_mpi.run(TABLES, update=partial(update, mixing=0.7), **keys)


@pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
def test_a_bath_with_a_coarser_part_gets_an_error_estimate():
    """That part is the plain bath, so the estimate covers the distance from a run with that."""
    asked = ["dmet.chemical_potential=false", "dmet.error_estimate=true"]
    wide = dmet_mpi.run(ONE_SHOT, bath=WideBath(2), overrides=asked)
    plain = dmet_mpi.run(ONE_SHOT, overrides=asked[:1])
    assert 0.9 < wide.error_estimate / abs(wide.energy - plain.energy) < 5
    with pytest.raises(dmet_mpi.InputError, match="dmet.error_estimate: .*coarser"):
        dmet_mpi.run(ONE_SHOT, bath=QrBath(), overrides=asked)
    by_default = dmet_mpi.run(ONE_SHOT, bath=QrBath(), overrides=["bath.method=mp2"])
    assert by_default.converged and by_default.error_estimate is None

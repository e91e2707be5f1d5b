"""A bath and an update from outside the package, against the built-in ones that they imitate."""

import json
import shutil
from pathlib import Path

import pytest
from own_parts import TABLES

import dmet_mpi

SCRIPT = Path(__file__).with_name("own_parts.py")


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

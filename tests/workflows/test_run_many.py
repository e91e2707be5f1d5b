"""What every workflow gets from `run_many`: its status, its restarts, and groups of ranks."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from parallel import jobs
from pyscf import cc, gto, scf

import dmet_mpi
from dmet_mpi.driver.run import Run
from dmet_mpi.errors import Stopped
from dmet_mpi.workflows.groups import layout

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")

MEAN_FIELD = "dmet_mpi.systems.dense:DenseHamiltonian.mean_field"
UNEQUAL = "H 0 0 0; H 0 0 0.74; H 0 2.6 0; H 0 3.4 0"
HALVES = [[0, 1], [2, 3]]


def molecule(atoms=UNEQUAL, **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": "6-31g", **system}
    return {"system": system, "dmet": {"theory": "ccsd"}}


def results(folder):
    return json.loads((folder / "results.json").read_text())


def stop_in(monkeypatch, name):
    run = Run.run

    def stopping(job, *arguments):
        if job.folder.name == name:
            raise Stopped("stopped by the test")
        return run(job, *arguments)

    monkeypatch.setattr(Run, "run", stopping)


@dataclass
class Ionisation(dmet_mpi.Workflow):
    neutral: object

    def __post_init__(self):
        self.settings = self.neutral.settings
        self.ion = self.neutral.changed(system={"charge": 1, "spin": 1})

    def expand(self, done):
        return [dmet_mpi.Part("", self.neutral), dmet_mpi.Part("ion", self.ion)]

    def combine(self, done):
        neutral, ion = done[""].result, done["ion"].result
        return neutral.with_keys(ionisation_energy=ion.energy - neutral.energy)


def test_a_workflow_of_ones_own_is_stopped_and_restarted(tmp_path, monkeypatch):
    tables = molecule("H 0 0 0; H 0 0 0.74")
    with monkeypatch.context() as patch, pytest.raises(Stopped):
        stop_in(patch, "ion")
        dmet_mpi.run(tables, workflow=Ionisation, output=tmp_path)
    assert results(tmp_path)["status"] == "stopped"
    mean_fields = jobs.counting(monkeypatch, MEAN_FIELD)
    found = dmet_mpi.run(tables, workflow=Ionisation, output=tmp_path, restart=True)
    mol = gto.M(atom=tables["system"]["atoms"], basis="6-31g", verbose=0)
    neutral = cc.CCSD(scf.RHF(mol).run()).run().e_tot
    ion = scf.UHF(mol.build(charge=1, spin=1)).kernel()
    assert found.ionisation_energy == pytest.approx(ion - neutral, abs=2e-4)
    assert len(mean_fields) == 1 and results(tmp_path)["converged"]


@pytest.mark.parametrize("has_finished_alone", [False, True])
def test_a_stop_within_a_monomer_shows_at_the_top(tmp_path, monkeypatch, has_finished_alone):
    if has_finished_alone:
        dmet_mpi.run(molecule(), output=tmp_path)
    stop_in(monkeypatch, "monomer_1")
    with pytest.raises(Stopped):
        dmet_mpi.run(molecule(monomers=HALVES), output=tmp_path, restart=True)
    assert (results(tmp_path)["status"], results(tmp_path)["converged"]) == ("stopped", False)


def test_reordered_monomers_keep_their_runs_and_new_ones_get_other_folders(tmp_path, monkeypatch):
    first = dmet_mpi.run(molecule(monomers=HALVES), output=tmp_path).interaction
    mean_fields = jobs.counting(monkeypatch, MEAN_FIELD)
    again = dmet_mpi.run(molecule(monomers=HALVES[::-1]), output=tmp_path, restart=True).interaction
    assert again["monomer_energies"] == first["monomer_energies"][::-1] and not mean_fields
    other = molecule(monomers=[[0, 1], [2], [3]], monomer_spins=[0, 1, 1])
    found = dmet_mpi.run(other, output=tmp_path, restart=True)
    assert len(mean_fields) == 2
    assert found.interaction_energy == pytest.approx(dmet_mpi.run(other).interaction_energy)


@pytest.mark.parametrize(("shift", "runs"), [(0, 2), (1e-3, 4)])
def test_equivalent_monomers_are_computed_once(monkeypatch, shift, runs):
    turns = 2 * np.pi * np.arange(3) / 3
    places = np.transpose([1.7 * np.cos(turns), 1.7 * np.sin(turns)]) + [[0, shift], [0, 0], [0, 0]]
    tables = molecule("; ".join(f"He {x} {y} 0" for x, y in places), monomers=[[0], [1], [2]])
    apart = dmet_mpi.run(tables, overrides=["fragments.symmetry=false"])
    mean_fields = jobs.counting(monkeypatch, MEAN_FIELD)
    found = dmet_mpi.run(tables)
    assert found.interaction_energy == pytest.approx(apart.interaction_energy, abs=1e-7)
    assert len(mean_fields) == runs and len(found.interaction["monomer_energies"]) == 3


def test_forces_stay_as_long_as_their_energy_does(tmp_path):
    tables = molecule("H 0 0 0; H 0 0 0.8")
    forces = dmet_mpi.run(tables, output=tmp_path, forces=True).forces
    assert dmet_mpi.run(tables, output=tmp_path, restart=True).forces == forces
    assert results(tmp_path)["forces"] == forces
    dmet_mpi.run(tables, output=tmp_path, restart=True, overrides=["solver.tolerance=1e-8"])
    assert results(tmp_path)["forces"] is None


def test_no_difference_mixes_two_settings(tmp_path, monkeypatch):
    tables = molecule("H 0 0 0; H 0 0 0.8")
    with monkeypatch.context() as patch, pytest.raises(Stopped):
        stop_in(patch, "displaced_001")
        dmet_mpi.run(tables, output=tmp_path, forces=True, overrides=["solver.tolerance=1e-8"])
    found = dmet_mpi.run(tables, output=tmp_path, forces=True, restart=True)
    solved = [results(tmp_path / f"displaced_00{k}")["iterations"][0] for k in (0, 1)]
    assert solved[0]["solver_tolerance"] == solved[1]["solver_tolerance"]
    np.testing.assert_allclose(found.forces, dmet_mpi.run(tables, forces=True).forces, atol=1e-6)


def test_groups_get_ranks_by_their_work_and_the_root_leads_the_shared_part():
    assert layout([1, 7], 2, 8, first=1) == [(range(7), [1]), (range(7, 8), [0])]
    assert layout([1, 1, 2], 2, 2, first=0) == [(range(1), [0, 1]), (range(1, 2), [2])]


@pytest.mark.mpi
def test_monomers_run_side_by_side(launch, tmp_path):
    (tmp_path / "in.toml").write_text(
        f'[system]\nkind = "molecule"\natoms = "{UNEQUAL}"\nbasis = "6-31g"\nmonomers = {HALVES}\n'
        '[dmet]\ntheory = "ccsd"\n'
    )
    job = launch("in.toml", ranks=3)
    assert job.returncode == 0 and "Side by side" in job.stdout, job.stderr
    found, alone = results(tmp_path / "in.out"), dmet_mpi.run(molecule(monomers=HALVES))
    assert found["interaction_energy"] == pytest.approx(alone.interaction_energy, abs=1e-7)
    assert found["converged"] and results(tmp_path / "in.out" / "monomer_1")["ranks"] == 1

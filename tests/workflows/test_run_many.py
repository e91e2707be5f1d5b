"""What every workflow gets from `run_many`: its status, its restarts, and groups of ranks."""

import json
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from parallel import jobs
from pyscf import cc, gto, scf

import dmet_mpi
from dmet_mpi.dmet.loop import Loop
from dmet_mpi.driver.run import Run
from dmet_mpi.errors import ConvergenceError, Stopped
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


class Listed(dmet_mpi.Workflow):
    """One part for each name, with its changes. The result is the first's, with all energies."""

    def __init__(self, changes, calculation):
        self.parts = [dmet_mpi.Part(name, calculation.changed(**x)) for name, x in changes]

    def expand(self, done):
        return self.parts

    def combine(self, done):
        found = [each.result for each in done.values()]
        return found[0].with_keys(found=np.array([each.energy for each in found]))


def test_a_changed_calculation_is_that_of_the_changed_input(tmp_path):
    bare = {"system": molecule("Li 0 0 0; F 0 0 1.6", basis="sto-3g")["system"]}
    bare["fragments"] = {"atoms_per_fragment": 1}
    changes = {
        "theory": {"dmet": {"theory": "mp2"}},
        "region": {"active": {"orbitals": ["F 2pz"]}},
        "limit": {
            "dmet": {"theory": "mp2"},
            "system": {"atoms": "H 0 0 0; H 0 0 0.74", "basis": "cbs(cc-pvdz,cc-pvtz)"},
        },
    }
    found = dmet_mpi.run(bare, workflow=partial(Listed, changes.items()), output=tmp_path).found
    typed = [bare | {k: bare.get(k, {}) | x[k] for k in x} for x in changes.values()]
    assert found == pytest.approx([dmet_mpi.run(each).energy for each in typed], abs=1e-9, rel=0)
    assert results(tmp_path)["found"] == found.tolist()


RING = {"system": {"kind": "hubbard", "shape": [6], "U": 4}, "fragments": {"shape": [2]}}


def test_a_workflow_has_converged_only_if_all_its_parts_have():
    changes = [("", {}), ("short", {"dmet": {"max_iterations": 1}})]
    found = dmet_mpi.run(RING, workflow=partial(Listed, changes))
    assert found.status == "not converged" and found.warnings[-1].startswith("short: ")


@pytest.mark.parametrize("names", [("a", "a"), ("a/b",), ("..",)])
def test_parts_need_folders_of_their_own(names):
    with pytest.raises(dmet_mpi.InputError, match="name of its own"):
        dmet_mpi.run(RING, workflow=partial(Listed, [(name, {}) for name in names]))


def test_a_failure_keeps_the_results_so_far_and_names_its_part(tmp_path, monkeypatch):
    chain = {"system": molecule(basis="sto-3g")["system"], "fragments": {"atoms_per_fragment": 1}}
    advance = Loop._finish_record

    def failing(loop, state, *arguments):
        if len(state.iterations) == 2:
            raise ConvergenceError("broken")
        return advance(loop, state, *arguments)

    with monkeypatch.context() as patch, pytest.raises(ConvergenceError):
        patch.setattr(Loop, "_finish_record", failing)
        dmet_mpi.run(chain, forces=True, output=tmp_path)
    assert (results(tmp_path)["status"], results(tmp_path)["n_iterations"]) == ("failed", 1)
    changes = [("early", {"mean_field": {"max_iterations": 1}})]
    with pytest.raises(dmet_mpi.DmetError, match="in early/: "):
        dmet_mpi.run(molecule("Li 0 0 0; F 0 0 1.6"), workflow=partial(Listed, changes))


def test_a_tighter_count_of_electrons_is_met_by_a_restart(tmp_path):
    system = molecule("H 0 0 0; H 0 0 0.9; H 0 0 2; H 0 0 3", basis="sto-3g")["system"]
    once = {"system": system, "fragments": {"atoms_per_fragment": 1}, "fit": {"method": "none"}}
    loose = dmet_mpi.run(once, output=tmp_path, overrides=["solver.electron_tolerance=1e-2"])
    again, fresh = dmet_mpi.run(once, output=tmp_path, restart=True), dmet_mpi.run(once)
    assert abs(again.energy - fresh.energy) < 1e-6 < 1e-3 < abs(loose.energy - fresh.energy)


def test_equivalent_monomers_in_another_order_are_not_computed_again(tmp_path, monkeypatch):
    dmet_mpi.run(molecule("He 0 0 0; He 0 0 3", monomers=[[0], [1]]), output=tmp_path)
    mean_fields = jobs.counting(monkeypatch, MEAN_FIELD)
    dmet_mpi.run(molecule("He 0 0 0; He 0 0 3", monomers=[[1], [0]]), output=tmp_path, restart=True)
    assert not mean_fields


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


def test_forces_and_their_warning_stay_as_long_as_their_energy_does(tmp_path, monkeypatch):
    tables = molecule("H 0 0 0; H 0 0 0.8")
    monkeypatch.setattr("dmet_mpi.workflows.forces.STIFFEST", 0)
    first = dmet_mpi.run(tables, output=tmp_path, forces=True)
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(MEAN_FIELD.replace(":", "."), None)
        atoms = ["system.monomers=[[0],[1]]", "system.monomer_spins=[1,1]"]
        dmet_mpi.run(tables, output=tmp_path, restart=True, overrides=atoms)
    again = dmet_mpi.run(tables, output=tmp_path, restart=True)
    assert again.forces == results(tmp_path)["forces"] == first.forces
    assert again.warnings == first.warnings and "jumps" in first.warnings[-1]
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

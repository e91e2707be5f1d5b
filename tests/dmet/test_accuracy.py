"""The cumulant energy, the MP2 bath and `dmet.accuracy`, against PySCF for the whole system and
against tests/reference/molecules, whose expected.json names each source."""

import json
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from dense_dmet import check_iteration, hopping
from parallel.jobs import counting, fault, faulty
from pyscf import cc, gto, mp, scf

import dmet_mpi
from dmet_mpi.dmet.energies.electron_count import FermiLevel
from dmet_mpi.errors import Stopped
from dmet_mpi.parallel.executor import Executor
from dmet_mpi.solvers import solver_class

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests" / "reference" / "molecules"
EXPECTED = json.loads((CASES / "expected.json").read_text())
SLOW = ("ane_", "oct", "ethanol, projected", "acetone, threshold")
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
PEROXYL = "O 0 0 0; O 0 0 1.33; H 0.94 0 -0.25"
COARSE = "dmet_mpi.dmet.store:ImpurityStore._coarse"
H12 = "; ".join(f"H 0 {0.2 * (i % 3)} {i}" for i in range(12))
H8 = "; ".join(H12.split("; ")[:8])

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def molecule(atoms, basis="6-31g", accuracy="normal", **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": basis, **system}
    bath = {"method": "mp2"} if accuracy else {}
    return {"system": system, "dmet": {"accuracy": accuracy}, "bath": bath}


def hartree_fock(atoms, basis="6-31g", **keys):
    return scf.HF(gto.M(atom=atoms, basis=basis, verbose=0, **keys)).run(conv_tol=1e-12)


def sizes(result):
    return [each["orbitals"] for each in result.iterations[-1]["impurities"]]


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * any(x in n for x in SLOW)) for n in EXPECTED],
)
def test_reference_case(name):
    case = EXPECTED[name]
    result = dmet_mpi.run(CASES / case["input"], overrides=case["set"])
    found = {f"energies.{k}": e for k, e in (result.energies or {}).items()}
    found["energy"] = result.energy
    assert result.converged
    for key, value in case["expect"].items():
        assert found[key] == pytest.approx(value, abs=case["tolerance"])
    for each in result.iterations[-1]["impurities"] if "impurity_orbitals" in case else ():
        assert each["orbitals"] == case["impurity_orbitals"][each["fragment"]]


def test_the_mp2_bath_keeps_its_promise_without_a_warning():
    whole = json.loads((ROOT / "studies" / "molecule_set.json").read_text())["ethanol"]  # PySCF's
    result = dmet_mpi.run(ROOT / "inputs" / "ethanol.toml", overrides=["bath.method=mp2"])
    assert result.energy == result.energies["cumulant"] == pytest.approx(whole["ccsd"], abs=1.6e-3)
    assert abs(result.energy - whole["ccsd"]) < 3 * result.error_estimate < 0.01
    assert result.warnings == [] and len(result.fragments) == 3


def test_accuracy_alone_gives_ccsd_of_all_electrons_with_its_density():
    mf = hartree_fock(WATER)
    whole = cc.CCSD(mf).run()
    dipole = scf.hf.dip_moment(mf.mol, whole.make_rdm1(ao_repr=True), verbose=0)
    alone = molecule(WATER) | {"bath": {}}
    for result in (dmet_mpi.run(alone), dmet_mpi.from_pyscf(mf, DMET={"Accuracy": "normal"})):
        assert result.record["input"]["dmet"]["theory"] == "ccsd"
        assert result.energy == pytest.approx(whole.e_tot, abs=2e-4)
        assert result.observables["dipole"] == pytest.approx(dipole, abs=0.01)


def test_accuracy_alone_goes_on_with_the_bath_that_its_run_began_with(tmp_path):
    first = dmet_mpi.run(molecule(H8, "sto-3g", "loose"), output=tmp_path)
    alone = molecule(H8, "sto-3g", "loose") | {"bath": {}}
    assert dmet_mpi.run(alone, output=tmp_path, restart=True).energies == first.energies


@pytest.mark.parametrize(
    ("solver", "frozen", "fitted"),
    [
        pytest.param(s, a, b, marks=[pytest.mark.slow] * (s == "ccsd" and a != b))
        for s, a, b in product(("mp2", "ccsd"), (False, True), (False, True))
    ],
)
@pytest.mark.parametrize(("atoms", "spin"), [(WATER, 0), (PEROXYL, 1)])
def test_a_complete_bath_gives_the_whole_molecule(atoms, spin, solver, frozen, fitted):
    mol = gto.M(atom=atoms, basis="6-31g" if atoms == WATER else "sto-3g", spin=spin, verbose=0)
    mf = (mol.HF().density_fit() if fitted else mol.HF()).run(conv_tol=1e-13, max_cycle=200)
    whole = {"mp2": mp.MP2, "ccsd": cc.CCSD}[solver](mf)
    whole = (whole.set_frozen() if frozen else whole).run(conv_tol=1e-10, max_cycle=200)
    result = dmet_mpi.from_pyscf(
        mf,
        accuracy="tight",
        atoms=[[0], [1, 2]],
        frozen_core=frozen,
        bath={"threshold": 1e-30},
        solver={"method": solver, "tolerance": 1e-8},
    )
    assert list(result.energies.values()) == pytest.approx([whole.e_tot] * 2, abs=2e-7)
    assert sum(result.observables["populations"]) == pytest.approx(mol.nelectron, abs=1e-6)
    if not fitted:
        density = np.reshape(whole.make_rdm1(ao_repr=True), (-1, mol.nao, mol.nao)).sum(axis=0)
        dipole = scf.hf.dip_moment(mol, density, verbose=0)
        assert result.observables["dipole"] == pytest.approx(dipole, abs=1e-4)


def test_a_frozen_core_in_an_input_counts_what_an_ecp_leaves():
    atoms, ecp = "Cl 0 0 0; F 0 0 1.63", {"Cl": "lanl2dz"}
    basis = {"Cl": "lanl2dz", "F": "6-31g"}
    whole = mp.MP2(hartree_fock(atoms, basis, ecp=ecp), frozen=1).run()
    tables = molecule(atoms, basis, ecp=ecp, frozen_core=True)
    result = dmet_mpi.run(tables, overrides=["solver.method=mp2", "fragments.atoms=[[0,1]]"])
    assert result.energy == pytest.approx(whole.e_tot, abs=1e-7)
    assert result.density.shape == (1, 16, 16)


def test_a_core_must_be_full_and_may_be_all():
    """The value is PySCF's Hartree-Fock energy."""
    with pytest.raises(dmet_mpi.InputError, match="system.frozen_core"):
        dmet_mpi.run(molecule("C 0 0 0", charge=5, spin=1, frozen_core=True))
    ion = molecule("C 0 0 0", charge=4, frozen_core=True)
    found = dmet_mpi.run(ion, overrides=["system.basis=6-31g"])
    assert found.energy == pytest.approx(-32.35762188, abs=1e-7)


@pytest.mark.parametrize(
    ("first", "second", "spin"),
    [(WATER, "He 0 0 100", 0), (H12, "F 0 90 0; H 0 90 0.92", 0), (PEROXYL, "Ne 0 0 100", 1)],
)
def test_distant_molecules_add_up(first, second, spin):
    parts = [molecule(first, accuracy="loose", spin=spin), molecule(second, accuracy="loose")]
    both = dmet_mpi.run(molecule(f"{second}; {first}", accuracy="loose", spin=spin))
    assert both.energy == pytest.approx(sum(dmet_mpi.run(each).energy for each in parts), abs=1e-6)


@pytest.mark.parametrize(
    ("basis", "threshold"), [("6-31g", 1e-3), ("6-31g", 3e-3), ("sto-3g", 0.5)]
)
def test_the_estimate_is_of_the_size_of_the_distance_from_ccsd(basis, threshold):
    """No MP2 orbital passes the last threshold, so only the electron count can betray its error."""
    mf = hartree_fock(H12, basis)
    result = dmet_mpi.from_pyscf(mf, accuracy="loose", bath={"threshold": threshold})
    error = abs(result.energy - cc.CCSD(mf).run().e_tot)
    assert max(sizes(result)) < mf.mol.nao and error > 1e-4
    assert error / 3 < result.error_estimate < 30 * error


def test_the_input_in_a_scans_results_runs_again(tmp_path):
    scan = {"scan": {"key": "bath.threshold", "values": [1e-2, 1e-3]}}
    first = dmet_mpi.run(molecule(H12, "sto-3g") | scan, output=tmp_path)
    again = dmet_mpi.run(json.loads((tmp_path / "results.json").read_text())["input"])
    assert again.points[1].energy == pytest.approx(first.points[1].energy, abs=1e-10)


def test_on_a_lattice_both_energies_are_that_of_the_dense_implementation():
    system = {"kind": "hubbard", "shape": [6, 6], "U": 4}
    tables = {"system": system, "mean_field": {"method": "uhf"}, "fragments": {"shape": [2, 1]}}
    result = dmet_mpi.run(tables, overrides=["fit.method=none"])
    energy = check_iteration(result, hopping(6), 4)[2]
    assert list(result.energies.values()) == pytest.approx([energy] * 2, abs=1e-6)


def test_the_mp2_bath_brings_a_ring_closer_to_ccsd():
    ring = {"system": {"kind": "hubbard", "shape": [14], "U": 2}, "solver": {"method": "ccsd"}}
    whole, plain, enlarged = (
        dmet_mpi.run(
            ring, overrides=["fit.method=none", f"fragments.shape=[{n}]", f"bath.method={b}"]
        )
        for n, b in ((14, "dmet"), (2, "dmet"), (2, "mp2"))
    )
    assert abs(enlarged.energy - whole.energy) < 0.3 * abs(plain.energy - whole.energy)


def test_the_democratic_energy_and_a_filled_bath_come_with_warnings():
    tables = molecule(WATER, accuracy=None) | {"fragments": {"automatic": "atoms"}}
    keys = ["solver.method=ccsd", "fit.method=none"]
    assert any("dmet.theory" in text for text in dmet_mpi.run(tables, overrides=keys).warnings)
    tables["system"]["atoms"] += "; He 0 0 100"
    filled, plain = (dmet_mpi.run(tables, overrides=[*keys, f"bath.fill={x}"]) for x in (1, 0))
    assert any("bath.fill" in text for text in filled.warnings)
    assert not any("bath.fill" in text for text in plain.warnings)
    # Oxygen has 9 orbitals, the hydrogens 4 and the helium 2.
    assert sizes(filled)[0] == 15 and sizes(plain)[0] <= 9 + 4


@pytest.mark.parametrize("fit", ["alm", "projected"])
@pytest.mark.parametrize("spin", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_mp2_bath_converges_in_the_loop_and_restarts(fit, spin, tmp_path):
    tables = molecule(H12, "sto-3g", "loose", charge=spin, spin=spin) | {"fit": {"method": fit}}
    result = dmet_mpi.run(tables)
    whole = cc.CCSD(hartree_fock(H12, "sto-3g", charge=spin, spin=spin)).run(max_cycle=200)
    error, correlation = abs(result.energy - whole.e_tot), -whole.e_corr
    assert result.converged and error < min(3 * result.error_estimate, 0.1 * correlation)
    assert result.error_estimate < correlation / 2
    dmet_mpi.run(tables, overrides=["dmet.max_iterations=3"], output=tmp_path)
    restarted = dmet_mpi.run(tables, output=tmp_path, restart=True)
    assert restarted.energy == pytest.approx(result.energy, abs=1e-9, rel=0)
    with pytest.raises(dmet_mpi.InputError, match="bath.threshold is"):
        dmet_mpi.run(tables, overrides=["dmet.accuracy=tight"], output=tmp_path, restart=True)


@cache
def projected(*overrides):
    tables = {
        "system": {"kind": "hubbard", "shape": [6, 6], "U": 8},
        "mean_field": {"method": "uhf"},
        "fragments": {"shape": [2, 2]},
        "fit": {"method": "projected"},
    }
    return dmet_mpi.run(tables, overrides=overrides)


def test_projected_ends_with_the_natural_orbitals():
    result = projected()
    natural = np.linalg.eigh(result.rdm1)[1][:, :, 18:]
    assert result.converged and result.density == pytest.approx(natural @ natural.mT, abs=1e-5)
    assert not result.warnings


@pytest.mark.slow
def test_projected_ends_at_the_limit_of_its_plain_steps():
    plain = ["dmet.acceleration=none", "dmet.max_iterations=160", "dmet.density_tolerance=1e-7"]
    tail = [each["energy"] / 36 for each in projected(*plain).iterations]
    assert tail[25] == pytest.approx(-0.52318, abs=2e-5)  # where a dense implementation stopped
    first, second, third = tail[79::40]
    limit = third - (third - second) ** 2 / (third - 2 * second + first)  # Aitken's
    assert projected().energy_per_site == pytest.approx(limit, abs=1e-4)


def test_a_solver_of_ones_own_gets_all_of_it():
    class Own(solver_class("mp2")):
        pass

    ours, own = (
        dmet_mpi.from_pyscf(hartree_fock(H8), accuracy="loose", solver=s) for s in ("mp2", Own)
    )
    assert (own.energy, own.error_estimate) == pytest.approx((ours.energy, ours.error_estimate))
    assert own.error_estimate > 0


def test_a_bath_that_outgrows_the_memory_is_refused():
    with pytest.raises(dmet_mpi.InputError, match="fci needs.*bath.threshold"):
        dmet_mpi.run(
            molecule(H12, accuracy="tight"),
            overrides=["solver.method=fci", "solver.max_memory_gb=2"],
        )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["dmet.accuracy=high"], "dmet.accuracy"),
        (["bath.method=dmet", "bath.threshold=1e-5"], "bath.threshold: is for the MP2 bath"),
        (["bath.threshold=0"], "bath.threshold"),
        (["fit.method=alm", "dmet.chemical_potential=false"], "dmet.chemical_potential"),
    ],
)
def test_keys_that_do_not_go_together(overrides, message):
    with pytest.raises(dmet_mpi.InputError, match=message):
        dmet_mpi.run(molecule(WATER), overrides=overrides)


@pytest.mark.thorough
@pytest.mark.mpi
def test_three_ranks_give_one_ranks_energy_and_estimate(launch, tmp_path):
    keys = ["dmet.accuracy=loose", "system.density_fitting=true", "system.frozen_core=true"]
    atoms = f"{WATER}; F 0 0 3; H 0 0 2.08; H 0 2 2; H 0.74 2 2"
    keys += [f"system.atoms={atoms}", "fragments.atoms=[[0, 1, 2], [3, 4], [5, 6]]"]
    job = launch(CASES / "ethanol.toml", *(f"--set={key}" for key in keys), ranks=3)
    assert job.returncode == 0 and "Error estimate" in job.stdout, job.stderr
    found = json.loads((tmp_path / "ethanol.out" / "results.json").read_text())
    alone = dmet_mpi.run(CASES / "ethanol.toml", overrides=keys)
    for key in ("energy", "error_estimate"):
        assert found[key] == pytest.approx(alone.record[key], abs=1e-8, rel=0)


def test_halves_that_are_not_filled_are_not_taken_for_the_whole():
    tables = molecule("Li 0 0 0; Li 0 0 2.67", "cc-pvdz", "loose") | {"fit": {"method": "alm"}}
    result = dmet_mpi.run(tables, overrides=["dmet.max_iterations=2"])
    assert max(sizes(result)) < 28 and not any("harmless" in each for each in result.warnings)


def test_from_pyscf_drops_no_key_in_silence():
    mf = hartree_fock(WATER, "sto-3g")
    keys = {"atoms": [[0, 1, 2]], "solver": "mp2", "dmet": None}
    result = dmet_mpi.from_pyscf(
        mf, system={"frozen_core": True}, mean_field={"method": "uhf"}, **keys
    )
    assert result.energy == pytest.approx(mp.MP2(mf, frozen=1).run().e_tot, abs=1e-7)
    assert "mean_field.method = 'uhf' is not used" in result.warnings[0]
    with pytest.raises(dmet_mpi.InputError, match="system.charge"):
        dmet_mpi.from_pyscf(mf, system={"charge": 2}, **keys)


@pytest.mark.thorough
def test_a_restart_keeps_the_solves_of_the_error_estimate(tmp_path, monkeypatch):
    tables = molecule(H8, accuracy="loose") | {"fragments": {"atoms": ["0-1", "2-5", "6-7"]}}
    monkeypatch.setattr(FermiLevel, "of", lambda cluster: FermiLevel(0.0, 0.0))
    expected, solves = dmet_mpi.run(tables).error_estimate, counting(monkeypatch, COARSE)
    progress = Executor.progress

    def one_solve_a_job(executor, text):
        if len(solves) > before:
            executor.stop.request("the time limit")
        progress(executor, text)

    with monkeypatch.context() as patch:
        patch.setattr(Executor, "progress", one_solve_a_job)
        for _ in range(2):
            before = len(solves)
            with pytest.raises(Stopped):
                dmet_mpi.run(tables, output=tmp_path, restart=True)
    found = dmet_mpi.run(tables, output=tmp_path, restart=True).error_estimate
    assert len(solves) == 3 and found == pytest.approx(expected, abs=1e-7)


@pytest.mark.thorough
@pytest.mark.mpi
def test_a_kill_keeps_the_solved_impurities_of_a_long_one_shot_run(launch, tmp_path, monkeypatch):
    source, solve = tmp_path / "h12.toml", "dmet_mpi.solvers.ccsd.solver:CcsdSolver.solve"
    source.write_text(
        f'[system]\nkind = "molecule"\nbasis = "sto-3g"\natoms = "{H12}"\n'
        '[fragments]\natoms = ["0-3", "4-8", "9-11"]\n'
        '[dmet]\naccuracy = "loose"\nerror_estimate = false\ncheckpoint_interval = 0\n'
    )
    assert launch(source, "--output=out", env=faulty(fault(solve, "send", "SIGKILL", 3))).returncode
    expected, solves = dmet_mpi.run(source).energy, counting(monkeypatch, solve)
    result = dmet_mpi.run(source, output=tmp_path / "out", restart=True)
    assert len(solves) == 1 and result.energy == pytest.approx(expected, abs=1e-8)


def test_a_restart_says_that_it_adds_no_estimate_to_a_finished_run(tmp_path):
    dmet_mpi.run(molecule(WATER), overrides=["dmet.error_estimate=false"], output=tmp_path)
    again = dmet_mpi.run(molecule(WATER), output=tmp_path, restart=True)
    assert again.error_estimate is None and "no error estimate" in again.warnings[0]

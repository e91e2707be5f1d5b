"""Domains and streamed integrals, against PySCF and against the same theory without them, which
test_theory.py holds to PySCF's."""

import re

import numpy as np
import pytest
from parallel.jobs import counting, errors, fault, faulty, results
from pyscf import df, gto, mp, scf

import dmet_mpi
from dmet_mpi.input import load_input

SOLVE = "dmet_mpi.local_cc.solve:LoadedCluster.solve"
PAIRS = "dmet_mpi.local_cc.local_pairs:LocalPairs.of_source"
EXCHANGE = "dmet_mpi.systems.molecule.local_exchange:LocalExchangeIntegrals.get_jk"
CHAIN = "; ".join(f"H {0.1 * (i % 5)} {0.2 * (i % 3)} {1.1 * i - 0.3 * (i % 2)}" for i in range(26))
WATERS = "; ".join(
    f"O 0 0 {z}; H 0.1 0 {z + 1}; H {0.9 - z / 40} 0.3 {z - 0.3}" for z in (0, 3, 6, 9)
)
DIMER = "; ".join(WATERS.split("; ")[:6])
# A small molecule is treated as a large one: with windows, and a mean field that saves each step.
AS_LARGE = """
import sys
from dmet_mpi.cli import main
from dmet_mpi.mean_field import saved_steps
from dmet_mpi.numerics import team
team.WORTH_SHARING = saved_steps.INTERVAL = 0
sys.exit(main(["chain.toml", "--output=out", "--restart", *sys.argv[1:]]))
"""

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "chain.toml").write_text(
        f'[system]\nkind = "molecule"\nbasis = "6-31g"\natoms = "{WATERS}"\n'
        '[dmet]\ntheory = "ccsd(t)"\naccuracy = "loose"\ndomains = true\nmerge = false\n'
    )
    return path


def with_and_without(source, *keys):
    return [dmet_mpi.run(source, overrides=[*keys, f"dmet.domains={x}"]) for x in ("true", "false")]


@pytest.mark.parametrize("spin", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_their_error_is_small_and_within_the_bar(source, spin):
    ends = "; H 0 0 -2.5" * spin
    local, whole = with_and_without(source, f"system.spin={spin}", f"system.atoms={CHAIN}{ends}")
    assert max(len(each["domain"]) for each in local.clusters) < 20
    size = abs(whole.correlation_energies["ccsd"])
    assert local.correlation_energies == pytest.approx(whole.correlation_energies, abs=1e-3 * size)
    assert abs(local.energy - whole.energy) < local.error_estimate


@pytest.mark.parametrize(
    ("method", "charge"),
    [("rhf", 0), pytest.param("uhf", 1, marks=pytest.mark.thorough)],
)
def test_the_mean_field_and_mp2_are_pyscfs(source, capsys, method, charge):
    keys = [f"system.charge={charge}", f"system.spin={charge}", f"mean_field.method={method}"]
    keys += [f"system.atoms={DIMER}", "system.basis=cc-pvdz", "dmet.theory=mp2", "dmet.merge=true"]
    local = dmet_mpi.run(source, overrides=[*keys, "dmet.accuracy=normal"], verbose=True)
    assert "local exchange" in capsys.readouterr().out
    mol = gto.M(atom=DIMER, basis="cc-pvdz", charge=charge, spin=charge, verbose=0)
    mf = mol.HF().density_fit().run(conv_tol=1e-10)
    assert local.mean_field_energy == pytest.approx(mf.e_tot, abs=1e-6)
    mf.with_df = df.DF(mol, "cc-pvdz-ri")
    expected = mp.MP2(mf, frozen=2).run().e_corr
    assert local.correlation_energies["mp2"] == pytest.approx(expected, rel=2e-4)


def test_distant_molecules_attract_each_other_as_in_pyscfs_mp2():
    def both(distance):
        atoms = f"H 0 0 0; H 0 0 0.74; H 0 {distance} 0; H 0.74 {distance} 0"
        system = {"kind": "molecule", "atoms": atoms, "basis": "cc-pvdz"}
        tables = {"system": system, "dmet": {"theory": "ccsd", "domains": True}}
        mf = gto.M(atom=atoms, basis="cc-pvdz", verbose=0).RHF().run(conv_tol=1e-13)
        result = dmet_mpi.run(tables, overrides=["solver.tolerance=1e-7"])
        return np.array([result.correlation_energies["mp2"], mp.MP2(mf).run().e_corr])

    ours, pyscfs = both(5) - both(80)
    assert ours == pytest.approx(pyscfs, rel=0.05)


def test_a_domain_may_lack_the_electrons_of_one_spin():
    system = {"kind": "molecule", "atoms": "He 0 0 0; H 0 0 20", "basis": "cc-pvdz", "spin": 1}
    local, whole = with_and_without({"system": system, "dmet": {"theory": "ccsd(t)"}})
    assert local.energy == pytest.approx(whole.energy, abs=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        ["system.solvent=water"],
        pytest.param(["system.basis_correction=true"], marks=pytest.mark.thorough),
        pytest.param(
            ["system.charge=1", "system.spin=1", "mean_field.method=rohf"], marks=pytest.mark.slow
        ),
    ],
)
def test_they_go_with_the_other_options(source, keys):
    local, whole = with_and_without(source, f"system.atoms={DIMER}", *keys)
    assert local.mean_field_energy == pytest.approx(whole.mean_field_energy, abs=2e-6)
    assert abs(local.energy - whole.energy) < 5e-4 * (whole.mean_field_energy - whole.energy)


@pytest.mark.filterwarnings("ignore:remove_linear_dep_")
@pytest.mark.parametrize("domains", [True, False])
def test_a_dependent_basis_gives_the_energy_that_pyscf_finds_after_pruning_it(domains, tmp_path):
    atoms = "H 0 0 0; H 0 0 0.74; H 0 2.5 0; H 0.74 2.5 0"
    shells = [*gto.load("cc-pvdz", "H"), *([k, [e, 1.0]] for k in (0, 1) for e in (3e-3, 1e-3))]
    mol = gto.M(atom=atoms, basis={"H": shells}, verbose=0)
    assert np.linalg.eigvalsh(mol.intor("int1e_ovlp"))[0] < 1e-10
    mf = scf.addons.remove_linear_dep_(mol.RHF().density_fit("cc-pvdz-jkfit"), 1e-7, 1e-7)
    mf.run(conv_tol=1e-10).with_df = df.DF(mol, "cc-pvdz-ri")
    text = "".join(
        f"H {'SP'[x[0]]}\n" + "".join(f"{e:.12f} {c:.12f}\n" for e, c in x[1:]) for x in shells
    )
    (path := tmp_path / "diffuse.nw").write_text(text)
    system = {"kind": "molecule", "atoms": atoms, "basis": str(path)}
    system |= {"density_fitting": "cc-pvdz-jkfit", "correlation_fitting": "cc-pvdz-ri"}
    found = dmet_mpi.run({"system": system, "dmet": {"theory": "mp2", "domains": domains}})
    assert found.energy == pytest.approx(mf.e_tot + mp.MP2(mf).run().e_corr, abs=1e-5)


@pytest.mark.parametrize("disk", [np.inf, 0.0])
def test_memory_and_scratch_space_change_no_energy(source, monkeypatch, disk):
    keys = [f"system.atoms={DIMER}", "system.basis=sto-3g"]
    roomy = dmet_mpi.run(source, overrides=keys)
    monkeypatch.setattr("dmet_mpi.local_cc.requirements.KEPT_SHARE", 0.0)
    monkeypatch.setattr("dmet_mpi.local_cc.loading.ROOM", 0.0)
    monkeypatch.setattr("dmet_mpi.scratch.free_bytes", lambda: min(disk, 1e9))
    assert dmet_mpi.run(source, overrides=keys).energy == pytest.approx(roomy.energy, abs=1e-7)


@pytest.mark.thorough
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("where", "action", "argument", "code"),
    [
        (SOLVE, "send", "SIGKILL", None),
        pytest.param(PAIRS, "send", "SIGKILL", None, marks=pytest.mark.slow),
        pytest.param(SOLVE, "send", "SIGUSR1", 75, marks=pytest.mark.slow),
        pytest.param(SOLVE, "fail", "broken", 1, marks=pytest.mark.slow),
    ],
)
def test_a_restart_on_other_ranks_gives_the_same_energy(
    launch, source, tmp_path, monkeypatch, where, action, argument, code
):
    ended = launch.python("-c", AS_LARGE, ranks=2, env=faulty(fault(where, action, argument, 2)))
    assert "in domains" in ended.stdout and "local exchange" in ended.stdout
    assert ended.returncode == code if code else ended.returncode
    assert code != 1 or len(errors(ended)) == 1 and "broken" in ended.stderr
    done = int([0, *re.findall(r"(\d) of 4 done", ended.stdout)][-1])
    alone = dmet_mpi.run(source)
    solves, steps = counting(monkeypatch, SOLVE), counting(monkeypatch, EXCHANGE)
    dmet_mpi.run(source, output=tmp_path / "out", restart=True)
    assert len(solves) <= 4 - done and (done or where == PAIRS) and not steps
    assert results(tmp_path)["energy"] == pytest.approx(alone.energy, abs=1e-6, rel=0)


@pytest.mark.thorough
def test_a_mean_field_that_is_killed_goes_on_from_its_last_step(
    launch, source, tmp_path, monkeypatch
):
    ended = launch.python("-c", AS_LARGE, env=faulty(fault(EXCHANGE, "send", "SIGKILL", 7)))
    assert ended.returncode and "Mean field" not in ended.stdout
    steps = counting(monkeypatch, EXCHANGE)
    alone, anew = dmet_mpi.run(source), len(steps)
    again = dmet_mpi.run(source, output=tmp_path / "out", restart=True)
    assert len(steps) - anew <= anew - 3
    assert again.energy == pytest.approx(alone.energy, abs=1e-6, rel=0)
    assert not list((tmp_path / "out").rglob("*start_*"))


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("domains", ["true", "false"])
def test_more_ranks_than_fragments_give_the_same_energy(launch, source, tmp_path, domains):
    job = launch.python("-c", AS_LARGE, f"--set=dmet.domains={domains}", ranks=5)
    assert job.returncode == 0, job.stdout + job.stderr
    alone = dmet_mpi.run(source, overrides=[f"dmet.domains={domains}"])
    assert results(tmp_path)["energy"] == pytest.approx(alone.energy, abs=1e-6, rel=0)


@pytest.mark.parametrize("change", [["dmet.theory=null", "fit.method=alm"], "dmet.accuracy=exact"])
def test_they_are_refused_where_they_would_do_nothing(source, change):
    with pytest.raises(dmet_mpi.InputError, match="dmet.domains"):
        load_input(source, change)

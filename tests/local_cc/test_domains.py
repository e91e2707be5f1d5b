"""Domains, against the same theory without them, which test_theory.py holds to PySCF's."""

import re

import numpy as np
import pytest
from parallel.jobs import counting, errors, fault, faulty, results
from pyscf import gto, mp

import dmet_mpi
from dmet_mpi.input import load_input

SOLVE = "dmet_mpi.local_cc.solve:LoadedCluster.solve"
CHAIN = "; ".join(f"H {0.1 * (i % 5)} {0.2 * (i % 3)} {1.1 * i - 0.3 * (i % 2)}" for i in range(26))
WATERS = "; ".join(
    f"O 0 0 {z}; H 0.1 0 {z + 1}; H {0.9 - z / 40} 0.3 {z - 0.3}" for z in (0, 3, 6, 9)
)
# A small molecule is treated as a large one: with local exchange, windows and no merging.
AS_LARGE = """
import sys
from dmet_mpi.cli import main
from dmet_mpi.local_cc import selection
from dmet_mpi.numerics import team
from dmet_mpi.systems.molecule import local_exchange
local_exchange.FEWEST_ELECTRONS = team.WORTH_SHARING = selection.WORTH_OF_WHOLE = 0
sys.exit(main(["chain.toml", "--output=out", "--restart", *sys.argv[1:]]))
"""

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "chain.toml").write_text(
        f'[system]\nkind = "molecule"\nbasis = "6-31g"\natoms = "{WATERS}"\n'
        '[dmet]\ntheory = "ccsd(t)"\naccuracy = "loose"\ndomains = true\n'
    )
    return path


@pytest.mark.parametrize("spin", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_their_error_is_small_and_within_the_bar(source, monkeypatch, spin):
    monkeypatch.setattr("dmet_mpi.local_cc.selection.WORTH_OF_WHOLE", 0)
    ends = "; H 0 0 -2.5" * spin
    keys = [f"system.spin={spin}", f"system.atoms={CHAIN}{ends}"]
    local, whole = (
        dmet_mpi.run(source, overrides=[*keys, f"dmet.domains={flag}"])
        for flag in ("true", "false")
    )
    assert max(len(each["domain"]) for each in local.clusters) < 20
    size = abs(whole.correlation_energies["ccsd"])
    assert local.correlation_energies == pytest.approx(whole.correlation_energies, abs=1e-3 * size)
    assert abs(local.energy - whole.energy) < local.error_estimate


def test_distant_molecules_attract_each_other_as_in_pyscfs_mp2():
    def both(distance):
        atoms = f"H 0 0 0; H 0 0 0.74; H 0 {distance} 0; H 0.74 {distance} 0"
        system = {"kind": "molecule", "atoms": atoms, "basis": "cc-pvdz"}
        tables = {"system": system, "dmet": {"theory": "ccsd", "domains": True}}
        mf = gto.M(atom=atoms, basis="cc-pvdz", verbose=0).RHF().run(conv_tol=1e-13)
        result = dmet_mpi.run(tables, overrides=["solver.tolerance=1e-7"])
        return np.array([result.correlation_energies["mp2"], mp.MP2(mf).run().e_corr])

    ours, pyscfs = both(8) - both(80)
    assert ours == pytest.approx(pyscfs, rel=0.05)  # the next multipoles are (1.5 / 8)^2 of it


def test_a_domain_may_lack_the_electrons_of_one_spin():
    system = {"kind": "molecule", "atoms": "He 0 0 0; H 0 0 20", "basis": "cc-pvdz", "spin": 1}
    local, whole = (
        dmet_mpi.run({"system": system, "dmet": {"theory": "ccsd(t)", "domains": flag}})
        for flag in (True, False)
    )
    assert local.energy == pytest.approx(whole.energy, abs=1e-6)


@pytest.fixture
def as_large(monkeypatch):
    monkeypatch.setattr("dmet_mpi.local_cc.selection.WORTH_OF_WHOLE", 0)
    monkeypatch.setattr("dmet_mpi.systems.molecule.local_exchange.FEWEST_ELECTRONS", 0)


@pytest.mark.thorough
@pytest.mark.parametrize("charge", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_local_exchange_leaves_pyscfs_mean_field_energy(source, as_large, capsys, charge):
    keys = [f"system.charge={charge}", f"system.spin={charge}"]
    local = dmet_mpi.run(source, overrides=keys, verbose=True)
    assert "local exchange" in capsys.readouterr().out
    mol = gto.M(atom=WATERS, basis="6-31g", charge=charge, spin=charge, verbose=0)
    expected = mol.HF().density_fit().newton().run(conv_tol=1e-10).e_tot
    assert local.mean_field_energy == pytest.approx(expected, abs=1e-6)
    whole = dmet_mpi.run(source, overrides=[*keys, "dmet.domains=false"])
    assert abs(local.energy - whole.energy) < 3e-4 * (whole.mean_field_energy - whole.energy)


@pytest.mark.thorough
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("action", "argument", "code"),
    [
        ("send", "SIGKILL", None),
        pytest.param("send", "SIGUSR1", 75, marks=pytest.mark.slow),
        pytest.param("fail", "broken", 1, marks=pytest.mark.slow),
    ],
)
def test_a_restart_on_other_ranks_gives_the_same_energy(
    launch, source, tmp_path, monkeypatch, as_large, action, argument, code
):
    ended = launch.python("-c", AS_LARGE, ranks=2, env=faulty(fault(SOLVE, action, argument, 2)))
    assert "in domains of up to" in ended.stdout and "local exchange" in ended.stdout
    assert ended.returncode == code if code else ended.returncode
    assert code != 1 or len(errors(ended)) == 1 and "broken" in ended.stderr
    done = int(re.findall(r"(\d) of 4 done", ended.stdout)[-1])
    alone = dmet_mpi.run(source)
    solves = counting(monkeypatch, SOLVE)
    shared = counting(monkeypatch, "dmet_mpi.integrals.sliced:Sliced._round")
    dmet_mpi.run(source, output=tmp_path / "out", restart=True)
    assert len(solves) <= 4 - done < 4 and not shared
    assert results(tmp_path)["energy"] == pytest.approx(alone.energy, abs=1e-6, rel=0)


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("domains", ["true", "false"])
def test_more_ranks_than_fragments_give_the_same_energy(
    launch, source, tmp_path, as_large, domains
):
    job = launch.python("-c", AS_LARGE, f"--set=dmet.domains={domains}", ranks=5)
    assert job.returncode == 0, job.stdout + job.stderr
    alone = dmet_mpi.run(source, overrides=[f"dmet.domains={domains}"])
    assert results(tmp_path)["energy"] == pytest.approx(alone.energy, abs=1e-6, rel=0)


@pytest.mark.parametrize("change", ["dmet.theory=mp2", "dmet.theory=null", "dmet.accuracy=exact"])
def test_they_are_refused_where_they_would_do_nothing(source, change):
    with pytest.raises(dmet_mpi.InputError, match="dmet.domains"):
        load_input(source, [change])

"""Domains, against the same theory without them, which test_theory.py holds to PySCF's."""

import numpy as np
import pytest
from parallel.jobs import counting, fault, faulty, results
from pyscf import gto, mp

import dmet_mpi
from dmet_mpi.input import load_input

SOLVE = "dmet_mpi.embedding.theory.solve:LoadedCluster.solve"
CHAIN = "; ".join(f"H {0.1 * (i % 5)} {0.2 * (i % 3)} {1.1 * i - 0.3 * (i % 2)}" for i in range(26))

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "chain.toml").write_text(
        f'[system]\nkind = "molecule"\nbasis = "cc-pvdz"\natoms = "{CHAIN}"\n'
        '[dmet]\ntheory = "ccsd(t)"\naccuracy = "loose"\ndomains = true\n'
    )
    return path


@pytest.mark.parametrize("spin", [0, 1])
def test_their_error_is_small_and_within_the_bar(source, monkeypatch, spin):
    monkeypatch.setattr("dmet_mpi.embedding.theory.selection.WORTH_OF_WHOLE", 0)
    ends = "; H 0 0 -2.5" * spin
    keys = ["system.basis=6-31g", f"system.spin={spin}", f"system.atoms={CHAIN}{ends}"]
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


def test_a_restart_on_other_ranks_gives_the_same_energy(launch, source, tmp_path, monkeypatch):
    killed = launch(
        source, "--output=out", ranks=2, env=faulty(fault(SOLVE, "send", "SIGKILL", 2, 1))
    )
    assert killed.returncode and "in domains of up to" in killed.stdout
    alone = dmet_mpi.run(source)
    solves = counting(monkeypatch, SOLVE)
    shared = counting(monkeypatch, "dmet_mpi.integrals.sliced:Sliced.half")
    dmet_mpi.run(source, output=tmp_path / "out", restart=True)
    assert len(solves) == len(alone.clusters) - 2 and not shared
    assert results(tmp_path)["energy"] == pytest.approx(alone.energy, abs=1e-6)


@pytest.mark.parametrize("change", ["dmet.theory=mp2", "dmet.theory=null", "dmet.accuracy=exact"])
def test_they_are_refused_where_they_would_do_nothing(source, change):
    with pytest.raises(dmet_mpi.InputError, match="dmet.domains"):
        load_input(source, [change])

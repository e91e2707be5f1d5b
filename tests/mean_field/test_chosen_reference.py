"""`mean_field.orbitals` and `mean_field.guess`, against PySCF."""

import shutil

import numpy as np
import pytest
from pyscf import cc, dft, gto, qmmm

import dmet_mpi

WATER = "O 0 0 0.1; H 0 0.8 -0.5; H 0.1 -0.7 -0.5"
FITTING = "cc-pvdz-ri"

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def triples_with(kohn_sham):
    """PySCF's CCSD(T) in those orbitals, made canonical among the occupied and the empty ones."""
    mf = kohn_sham.mol.HF()
    mf._eri = kohn_sham.with_df.get_eri()
    mf.mo_occ, mf.converged = kohn_sham.mo_occ, True
    mf.mo_energy, mf.mo_coeff = mf.canonicalize(kohn_sham.mo_coeff, kohn_sham.mo_occ)
    whole = cc.CCSD(mf).run()
    return mf.energy_tot(), mf.energy_tot() + whole.e_corr + whole.ccsd_t()


@pytest.mark.parametrize("charge", [0, pytest.param(1, marks=pytest.mark.thorough)])
def test_kohn_sham_orbitals_give_pyscfs_triples(charge):
    mol = gto.M(atom=WATER, basis="6-31g", charge=charge, spin=charge, verbose=0)
    kohn_sham = dft.KS(mol, xc="pbe0").density_fit(FITTING)
    kohn_sham.grids.level = 2
    expected = triples_with(kohn_sham.run())
    assert expected[0] > mol.HF().density_fit(FITTING).kernel() + 1e-4
    keys = {"frozen_core": False, "correlation_fitting": FITTING}
    system = {"kind": "molecule", "atoms": WATER, "basis": "6-31g", "density_fitting": FITTING}
    tables = {
        "system": system | keys | {"charge": charge, "spin": charge},
        "mean_field": {"orbitals": "PBE0"},
        "dmet": {"theory": "ccsd(t)", "accuracy": "exact"},
    }
    for result in dmet_mpi.run(tables), dmet_mpi.from_pyscf(kohn_sham, dmet=tables["dmet"], **keys):
        assert (result.mean_field_energy, result.energy) == pytest.approx(expected, abs=2e-6)


def test_a_kohn_sham_object_keeps_its_surroundings():
    """With two electrons CCSD is exact, so it gives the same in any orbitals."""
    mol = gto.M(atom="He 0 0 0; H 0 0 0.8", basis="6-31g", charge=1, verbose=0)
    objects = [qmmm.mm_charge(x, [[0, 0, 2.5]], [-0.5]) for x in (mol.RHF(), mol.RKS(xc="lda"))]
    plain, kohn_sham = (
        dmet_mpi.from_pyscf(x.run(), theory="ccsd", accuracy="exact") for x in objects
    )
    assert kohn_sham.energy == pytest.approx(plain.energy, abs=1e-4)
    solvated = mol.RKS(xc="lda").PCM().run()
    expected = mol.RHF().PCM().energy_tot(solvated.make_rdm1())
    assert dmet_mpi.from_pyscf(solvated, theory="mp2").mean_field_energy == pytest.approx(expected)


def test_a_guess_needs_the_same_atoms_and_a_restart_no_guess(tmp_path):
    tables = {
        "system": {"kind": "molecule", "atoms": WATER, "basis": "sto-3g"},
        "dmet": {"theory": "mp2"},
    }
    first = dmet_mpi.run(tables, output=tmp_path / "first")
    tables["mean_field"] = {"guess": str(tmp_path / "first")}
    with pytest.raises(dmet_mpi.InputError, match="other atoms"):
        dmet_mpi.run(
            tables, overrides=[f"system.atoms='{WATER.replace('O', 'N')}'", "system.spin=1"]
        )
    dmet_mpi.run(tables, output=tmp_path / "second")
    shutil.rmtree(tmp_path / "first")
    assert dmet_mpi.run(tables, output=tmp_path / "second", restart=True).energy == pytest.approx(
        first.energy
    )


def test_a_guess_keeps_its_state_where_the_search_finds_a_lower_one(tmp_path):
    """Four distant hydrogens as up, up, down, down are a minimum above the alternating state."""
    atoms = "; ".join(f"H 0 0 {2.2 * k}" for k in range(4))
    tables = {"system": {"kind": "molecule", "atoms": atoms, "basis": "sto-3g"}}
    tables |= {"dmet": {"theory": "mp2"}, "mean_field": {"method": "uhf"}}
    first = dmet_mpi.run(tables, overrides=["mean_field.moments=[1, 1, -1, -1]"], output=tmp_path)
    second = dmet_mpi.run(tables, overrides=[f"mean_field.guess='{tmp_path}'"])
    assert second.mean_field_energy == pytest.approx(first.mean_field_energy, abs=1e-9)
    assert np.sign(second.observables["spin_moments"]).tolist() == [1, 1, -1, -1]
    assert dmet_mpi.run(tables).mean_field_energy < first.mean_field_energy - 1e-3
    for change, fault in (
        ("system.basis=6-31g", "mean_field.guess: its run has other atoms or another basis"),
        (f"mean_field.guess='{tmp_path / 'none'}'", "is no output folder"),
        ("mean_field.orbitals=cam-b3lyp", "mean_field.orbitals: .* long-range"),
    ):
        with pytest.raises(dmet_mpi.InputError, match=fault):
            dmet_mpi.run(tables, overrides=[f"mean_field.guess='{tmp_path}'", change])

"""Densities under `dmet.theory`, against PySCF's."""

import numpy as np
import pytest
from pyscf import cc, gto, lo

import dmet_mpi

METHYL = "C 0 0 0.1; H 1.08 0 0; H -0.54 0.935 0; H -0.54 -0.935 0"
FORMIC = "O -1.04 -0.44 0; C 0 0.42 0; O 1.16 0.11 0; H -0.65 -1.33 0; H -0.38 1.45 0"
DIFLUORO = "C 0 0 0.5; F 0 1.1 -0.29; F 0 -1.1 -0.29; H 0.91 0 1.11; H -0.91 0 1.11"

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def tables(atoms, spin=0, **dmet):
    system = {"kind": "molecule", "atoms": atoms, "basis": "6-31g", "spin": spin}
    return {"system": system, "dmet": {"theory": "ccsd", **dmet}}


def of_pyscf(atoms, spin, frozen):
    """The mean field, and the unrelaxed dipole of CCSD."""
    mf = gto.M(atom=atoms, basis="6-31g", spin=spin, verbose=0).HF().run()
    return mf, mf.dip_moment(dm=cc.CCSD(mf, frozen=frozen).run().make_rdm1(ao_repr=True), verbose=0)


def test_a_restart_adds_the_correlated_density_to_that_of_the_mean_field(tmp_path):
    """Its two fluorines share one cluster, so this also tests the symmetry's images."""
    (mf, dipole), asked = of_pyscf(DIFLUORO, 0, 3), tables(DIFLUORO, merge=False)
    plain = dmet_mpi.run(asked, output=tmp_path)
    assert plain.observables["density_of"] == "mean field" and len(plain.clusters) == 2
    assert plain.observables["dipole"] == pytest.approx(mf.dip_moment(verbose=0), abs=2e-3)
    occupied, overlap = mf.mo_coeff[:, mf.mo_occ > 0], mf.get_ovlp()
    shares = lo.vec_lowdin(lo.iao.iao(mf.mol, occupied), overlap).T @ overlap @ occupied
    electrons = np.bincount(np.repeat(range(5), [5, 5, 5, 1, 1]), 2 * np.sum(shares**2, axis=1))
    assert plain.observables["charges"] == pytest.approx(
        mf.mol.atom_charges() - electrons, abs=5e-3
    )

    more = ["dmet.density=true", "output.files=['molden']"]
    result = dmet_mpi.run(asked, overrides=more, output=tmp_path, restart=True)
    found = result.observables
    assert found["density_of"] == "ccsd" and "natural.molden" in result.files
    assert found["dipole"] == pytest.approx(dipole, abs=0.02)
    assert np.abs(dipole - mf.dip_moment(verbose=0)).max() > 0.2
    assert sum(found["natural_occupations"][0]) == pytest.approx(20, abs=1e-4)
    assert result.energy == pytest.approx(plain.energy, abs=1e-8)


def test_a_radical_has_pyscfs_dipole_and_one_unpaired_electron():
    found = dmet_mpi.run(tables(METHYL, 1, density=True)).observables
    assert found["dipole"] == pytest.approx(of_pyscf(METHYL, 1, 1)[1], abs=2e-3)
    assert sum(found["spin_moments"]) == pytest.approx(1, abs=1e-4)


@pytest.mark.thorough
def test_the_density_is_the_same_in_domains():
    result = dmet_mpi.run(tables(FORMIC, density=True, merge=False, domains=True))
    assert result.observables["dipole"] == pytest.approx(of_pyscf(FORMIC, 0, 3)[1], abs=0.02)

"""Local orbitals, against pyscf.lo and their defining properties."""

import numpy as np
import pytest
from molecule_samples import WATER, chain, molecule, solve
from pyscf import lo, scf

from dmet_mpi.errors import InputError

SAMPLES = {
    "minimal": (WATER, {}),
    "polarised": (WATER, {"basis": "cc-pvdz"}),
    "more than MINAO": ("Li 0 0 0; H 0 0 1.6", {}),
    "not in MINAO": ("K 0 0 0; H 0 0 2.2", {}),
    "open shell": ("O 0 0 0; H 0 0 0.97", {"basis": "6-31g", "spin": 1}),
    "one electron": (chain(2), {"basis": "6-31g", "spin": 1, "charge": 1}),
    "large core": ("I 0 0 0; H 0 0 1.6", {"basis": "lanl2dz", "ecp": {"I": "lanl2dz"}}),
    "small core": ("Ag 0 0 0; H 0 0 1.6", {"basis": "def2-svp", "ecp": {"Ag": "def2-svp"}}),
}


@pytest.mark.parametrize("localization", ["lowdin", "meta-lowdin", "iao"])
@pytest.mark.parametrize("name", SAMPLES)
def test_orbitals_are_orthonormal_and_lie_on_their_atoms(name, localization):
    atom, options = SAMPLES[name]
    mol, system = molecule(atom, localization=localization, **options)
    orbitals, overlap = solve(system).local_orbitals, mol.intor("int1e_ovlp")
    np.testing.assert_allclose(orbitals.T @ overlap @ orbitals, np.eye(mol.nao), atol=1e-12)
    assert list(system.orbital_sites) == [label[0] for label in mol.ao_labels(fmt=False)]
    weights = (system.overlap.root @ orbitals) ** 2
    at_home = system.orbital_sites[:, None] == system.orbital_sites
    assert (weights * at_home).sum(axis=0).min() > 0.5


@pytest.mark.parametrize(
    ("localization", "pre", "reference"),
    [("lowdin", "ano", None), ("meta-lowdin", "ano", "ANO"), ("meta-lowdin", "none", None)],
)
@pytest.mark.parametrize(("atom", "basis"), [(WATER, "6-31g"), (chain(4), "sto-6g")])
def test_lowdin_orbitals_are_pyscfs(atom, basis, localization, pre, reference):
    mol, system = molecule(atom, basis, localization=localization, pre=pre)
    expected = lo.orth_ao(mol, localization, pre_orth_ao=reference)
    np.testing.assert_allclose(solve(system).local_orbitals, expected, atol=1e-10)


@pytest.mark.parametrize("basis", ["sto-3g", "cc-pvdz"])
def test_iaos_are_pyscfs_and_hold_every_electron(basis):
    mol, system = molecule(WATER, basis, localization="iao")
    result, mf = solve(system), scf.RHF(mol).run(conv_tol=1e-13)
    expected = lo.vec_lowdin(lo.iao.iao(mol, mf.mo_coeff[:, :5]), mf.get_ovlp())
    intrinsic = np.diag(result.density[0]) > 1e-12
    np.testing.assert_allclose(result.local_orbitals[:, intrinsic], expected, atol=1e-6)


def test_a_basis_too_small_for_iaos_is_refused():
    basis = {"C": [[0, [exponent, 1.0]] for exponent in (9.0, 1.0, 0.2)]}
    _, system = molecule("C 0 0 0", basis, localization="iao")
    with pytest.raises(InputError, match=r"system\.localization.*minimal"):
        solve(system)

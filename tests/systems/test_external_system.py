"""PySCF objects as systems: each keeps its own energy, or is refused with the cause."""

import pickle

import numpy as np
import pytest
from molecule_samples import WATER, chain, in_ao_basis, molecule, ring_integrals, solve
from pyscf import ao2mo, gto, lib, qmmm, scf

from dmet_mpi.common import silent
from dmet_mpi.errors import InputError, MeanFieldError
from dmet_mpi.systems.molecule.hamiltonian import MoleculeOptions
from dmet_mpi.systems.molecule.pyscf_object import hamiltonian_of


def water(**options):
    return gto.M(**{"atom": WATER, "verbose": 0, **options})


def cation(**options):
    return water(charge=1, spin=1, **options)


def ring(kind=scf.RHF, sites=6, fold=8, overlap=0.0):
    hcore, eri = ring_integrals(sites, 2.0)
    mol = gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = sites, True
    mf = kind(mol)
    mf.get_hcore = lambda *_: hcore
    mf.get_ovlp = lambda *_: np.eye(sites) - overlap * hcore
    mf.energy_nuc = lambda *_: 1.5
    mf._eri, mf.init_guess = ao2mo.restore(fold, eri, sites), "1e"
    return mf


def fitted_ring():
    mf = ring().density_fit()
    mf.with_df._cderi = lib.pack_tril(np.sqrt(2) * np.eye(6)[:, None] * np.eye(6)[:, :, None])
    return mf


def in_field():
    mf = scf.RHF(water())
    hcore = mf.get_hcore() + 0.01 * mf.mol.intor("int1e_r")[1]
    mf.get_hcore = lambda *_: hcore
    return mf


def own_repulsion():
    mf = scf.RHF(gto.M(atom=chain(4), verbose=0))
    mf._eri = mf.mol.intor("int2e", aosym="s8")
    mf._eri[0] *= 1.1
    return mf


def extra_potential():
    mf = scf.RHF(water())
    mf.get_veff = lambda mol, dm, *_, **__: 1.001 * scf.hf.get_veff(mol, dm)
    return mf


def system_of(mf, **options):
    return hamiltonian_of(mf, MoleculeOptions(**options))


ACCEPTED = {
    "RHF": (lambda: scf.RHF(water()), "rhf"),
    "UHF": (lambda: scf.UHF(cation()), "uhf"),
    "ROHF": (lambda: scf.ROHF(cation()), "uhf"),
    "ROHF, beta excess": (lambda: scf.ROHF(water(charge=1, spin=-1)), "uhf"),
    "one electron": (lambda: scf.HF(gto.M(atom=chain(2), charge=1, spin=1, verbose=0)), "uhf"),
    "symmetry": (lambda: scf.RHF(water(symmetry=True)), "rhf"),
    "symmetry, ROHF": (lambda: scf.ROHF(cation(symmetry=True)), "uhf"),
    "newton": (lambda: scf.UHF(cation()).newton(), "uhf"),
    "fitted": (lambda: scf.RHF(water()).density_fit(), "rhf"),
    "fitted, newton": (lambda: scf.RHF(water()).density_fit().newton(), "rhf"),
    "fitted Hessian": (lambda: scf.RHF(water()).newton().density_fit(), "rhf"),
    "smeared": (lambda: scf.addons.smearing(scf.RHF(water()), sigma=0.1), "rhf"),
    "cartesian": (lambda: scf.RHF(water(basis="6-31g*", cart=True)), "rhf"),
    "x2c": (lambda: scf.RHF(water()).x2c(), "rhf"),
    "ECP": (lambda: scf.RHF(water(basis="sbkjc", ecp={"O": "sbkjc"})), "rhf"),
    "pseudopotential": (lambda: scf.RHF(water(basis="gth-szv", pseudo="gth-pade")), "rhf"),
    "point charge": (lambda: qmmm.mm_charge(scf.RHF(water()), [(0, 2, 3)], [0.5]), "rhf"),
    "field": (in_field, "rhf"),
    "own repulsion": (own_repulsion, "rhf"),
    "model": (ring, "rhf"),
    "model, unpacked": (lambda: ring(scf.UHF, fold=1), "uhf"),
    "model, overlapping": (lambda: ring(fold=4, overlap=0.1), "rhf"),
    "model, factorised": (fitted_ring, "rhf"),
}


@pytest.mark.parametrize("name", ACCEPTED)
def test_an_object_keeps_its_own_energy_and_is_not_changed(name):
    build, method = ACCEPTED[name]
    mf = build().run()
    before = dict(vars(mf))
    system = pickle.loads(pickle.dumps(system_of(mf)))
    assert vars(mf).keys() == before.keys()
    assert all(vars(mf)[key] is value for key, value in before.items())
    result = solve(system)
    assert len(result.density) == (1 if method == "rhf" else 2)
    assert result.energy == pytest.approx(mf.e_tot, abs=1e-9)
    assert np.trace(result.density[-1]) == pytest.approx(system.nelec[1], abs=1e-8)
    potential = system.veff(result, result.density, silent)
    np.testing.assert_allclose(result.hcore + potential, result.fock, atol=1e-10)


@pytest.mark.parametrize("localization", ["lowdin", "meta-lowdin", "iao"])
def test_it_is_the_system_of_the_same_input_file(localization):
    mol, own = molecule(WATER, "6-31g", localization=localization)
    mf = scf.RHF(mol).run(conv_tol=1e-13, conv_tol_grad=1e-9)
    system = system_of(mf, localization=localization)
    result = solve(system)
    np.testing.assert_allclose(result.fock, solve(own).fock, atol=1e-7)
    np.testing.assert_allclose(2 * in_ao_basis(result)[0], mf.make_rdm1(), atol=1e-12)
    assert len(pickle.dumps(system)) < mf._eri.nbytes / 2


@pytest.mark.parametrize("cart", [False, True])
def test_iaos_with_ghosts_and_pseudopotentials(cart):
    mol = water(atom=WATER + "; ghost-H 2 0 0", basis="ccecp-cc-pvdz", ecp="ccecp", cart=cart)
    result = solve(system_of(scf.RHF(mol).run(), localization="iao"))
    # 2s and 2p on oxygen, and 1s on each hydrogen, hold all electrons.
    assert np.count_nonzero(np.diag(result.density[0]) > 1e-12) == 6


@pytest.mark.parametrize("build", [in_field, own_repulsion])
def test_a_changed_hamiltonian_loses_its_symmetry_and_its_fingerprint(build):
    mf = build().run()
    changed, plain = system_of(mf), system_of(scf.RHF(mf.mol).run())
    assert plain.symmetry.point_operations(solve(plain)) and not changed.symmetry.point_operations(
        solve(changed)
    )
    assert plain.fingerprint() != changed.fingerprint()


def moved_after_running():
    mf = scf.RHF(water()).run()
    mf.mol.set_geom_(mf.mol.atom_coords() * 1.01, unit="bohr")
    return mf


def with_complex_orbitals():
    mf = scf.RHF(water()).run()
    mf.mo_coeff = mf.mo_coeff * np.exp(0.1j * np.arange(7))[:, None]
    return mf


def with_asymmetric_integrals():
    mf = ring(fold=1).run()
    mf._eri[0, 1, 2, 3] = 0.1
    return mf


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (water, "not a PySCF mean field"),
        (lambda: water().RKS(), "Kohn-Sham"),
        (lambda: scf.GHF(water()), "GHF"),
        (lambda: scf.RHF(water()).density_fit(only_dfj=True).run(), "Coulomb and exchange"),
        (lambda: scf.addons.smearing(scf.UHF(cation()), sigma=0.2).run(), "fix_spin"),
        (lambda: scf.hf.RHF(cation()).run(), "electrons"),
        (lambda: extra_potential().run(), "Fock matrix and energy"),
        (moved_after_running, "electrons|changed"),
        (with_complex_orbitals, "complex"),
        (with_asymmetric_integrals, "8-fold"),
    ],
)
def test_refusals(build, cause):
    mf = build()
    with pytest.raises(InputError, match=cause):
        system_of(mf)


def test_a_model_has_no_atomic_orbitals():
    with pytest.raises(InputError, match="localization"):
        system_of(ring().run(), localization="iao")


def test_an_object_that_has_not_run_or_not_converged():
    with pytest.raises(MeanFieldError, match="not been run"):
        system_of(scf.RHF(water()))
    system = system_of(scf.RHF(water()).run(max_cycle=2))
    with pytest.raises(MeanFieldError, match="allow_unconverged"):
        solve(system)
    assert "not converged" in solve(system, allow_unconverged=True).warnings[0]


def test_a_degenerate_fermi_level_names_smearing():
    mf = ring(sites=8)
    mf._eri *= 0
    with pytest.raises(MeanFieldError, match="smearing_beta"):
        solve(system_of(mf.run()))

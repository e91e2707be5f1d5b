"""Integrals in core, direct and fitted, against PySCF's full four-index arrays."""

import pickle

import numpy as np
import pytest
from molecule_samples import WATER, chain, molecule, solve
from pyscf import ao2mo, df, gto, scf

from dmet_mpi.common import silent
from dmet_mpi.integrals import shell_pairs
from dmet_mpi.integrals.exact import ExactIntegrals
from dmet_mpi.integrals.fitted import FittedIntegrals
from dmet_mpi.systems.molecule.hamiltonian import Molecule, MoleculeOptions

SHUFFLED = [chain(30, 2.5)[i] for i in np.random.default_rng(1).permutation(30)]
MOLECULES = {
    "d shells": {"atom": WATER, "basis": "cc-pvdz"},
    "cartesian": {"atom": WATER, "basis": "6-31g*", "cart": True},
    "far apart": {"atom": "Li 0 0 0; H 0 0 1.6; Li 0 1 30; H 0 0 31", "basis": "sto-3g"},
    "s only, shuffled": {"atom": SHUFFLED, "basis": "sto-3g"},
    "s only, generally contracted": {
        "atom": "H 0 0 0; He 0.3 0.9 0; H 1 0 1.4",
        "basis": [[0, [6.0, 0.2, -0.1], [1.1, 0.6, -0.5], [0.2, 0.4, 1.0]], [0, [0.05, 1.0]]],
    },
}


def assert_matches(integrals, eri, tolerance):
    integrals.prepare(silent)
    random = np.random.default_rng(0)
    basis = random.standard_normal((2, len(eri), 4)) / 3
    expected = [
        np.einsum("abcd,ap,bq,cr,ds", eri, left, left, right, right, optimize=True)
        for left, right in basis[[[0, 0], [0, 1], [1, 1]]]
    ]
    np.testing.assert_allclose(
        integrals.transform(basis, silent).dense(), expected, atol=tolerance, rtol=0
    )
    np.testing.assert_allclose(
        integrals.transform(basis[:1], silent).dense(), expected[:1], atol=tolerance
    )
    few, many = basis[0, :, :1], basis[1]
    ovov = np.einsum("abcd,ap,bq,cr,ds", eri, few, many, many, few, optimize=True)
    found = integrals.ao2mo((few, many, many, few), silent)
    np.testing.assert_allclose(found.ravel(), ovov.ravel(), atol=tolerance, rtol=0)
    density = random.standard_normal((2, len(eri), len(eri)))
    density += density.swapaxes(1, 2)
    potential = np.einsum("abcd,scd->ab", eri, density) - np.einsum("acbd,scd->sab", eri, density)
    np.testing.assert_allclose(integrals.veff(density, silent), potential, atol=tolerance)


@pytest.mark.parametrize("name", MOLECULES)
@pytest.mark.parametrize("memory", [1e9, 0])
def test_exact_integrals(name, memory):
    mol = gto.M(**MOLECULES[name], verbose=0)
    assert_matches(
        ExactIntegrals(mol, 1e-13, memory),
        ao2mo.restore(1, mol.intor("int2e", aosym="s8"), mol.nao),
        1e-10,
    )


@pytest.mark.parametrize("name", list(MOLECULES)[:4])
def test_fitted_integrals(name, monkeypatch):
    monkeypatch.setattr(shell_pairs, "BLOCK_BYTES", 1)  # several blocks
    mol = gto.M(**MOLECULES[name], verbose=0)
    factors = df.incore.cholesky_eri(mol, "weigend")
    fitted = FittedIntegrals(mol, df.make_auxmol(mol, "weigend"), 1e-13)
    assert_matches(fitted, ao2mo.restore(1, factors.T @ factors, mol.nao), 1e-9)


def test_fitted_integrals_with_more_pairs_than_auxiliary_functions():
    mol, shells = gto.M(atom=SHUFFLED, basis="sto-3g", verbose=0), [[0, [0.6, 1.0]]]
    factors = df.incore.cholesky_eri(mol, shells)
    fitted = FittedIntegrals(mol, df.make_auxmol(mol, shells), 1e-13)
    assert_matches(fitted, ao2mo.restore(1, factors.T @ factors, mol.nao), 1e-9)


def test_a_repeated_auxiliary_function_changes_nothing():
    mol = gto.M(atom="H 0 0 0; H 0 0 1", basis="6-31g", verbose=0)
    shells = [[0, [exponent, 1.0]] for exponent in (4.0, 1.0, 0.3)]
    factors = df.incore.cholesky_eri(mol, shells)
    fitted = FittedIntegrals(mol, df.make_auxmol(mol, 3 * shells), 1e-13)
    assert_matches(fitted, ao2mo.restore(1, factors.T @ factors, mol.nao), 1e-9)


def test_fitting_stores_only_the_pairs_that_overlap():
    few, many = (molecule(chain(n, 2.0), auxiliary="weigend")[1].integrals for n in (40, 80))
    assert len(many.pairs) < 2.2 * len(few.pairs)


def test_fitted_mean_field_is_pyscfs():
    mol, system = molecule(WATER, "6-31g", auxiliary="def2-svp-jkfit")
    expected = scf.RHF(mol).density_fit("def2-svp-jkfit").run(conv_tol=1e-12).e_tot
    assert solve(system).energy == pytest.approx(expected, abs=1e-9)


def test_large_molecules_go_direct_with_the_same_result():
    mol, stored = molecule(WATER)
    system = Molecule(mol, None, MoleculeOptions(in_core_bytes=1000))
    assert "direct" in system.describe() and "in core" in stored.describe()
    np.testing.assert_allclose(solve(system).density, solve(stored).density, atol=1e-9)


def test_a_system_pickles_small_and_works_without_having_run_its_mean_field():
    _, system = molecule(WATER, "cc-pvdz")
    mean_field = solve(system)
    message = pickle.dumps(system)
    assert len(message) < 10_000
    potential = pickle.loads(message).veff(mean_field, mean_field.density, silent)
    np.testing.assert_allclose(mean_field.hcore + potential, mean_field.fock, atol=1e-10)


def test_fingerprint_tells_hamiltonians_apart_but_not_last_bits():
    def fingerprint(distance=1.6, **options):
        return molecule([("Na", (0, 0, 0)), ("H", (0, 0, distance))], **options)[1].fingerprint()

    assert fingerprint() == fingerprint(np.nextafter(1.6, 2))
    variants = [
        {},
        {"distance": 1.600001},
        {"basis": "lanl2dz"},
        {"basis": "lanl2dz", "ecp": {"Na": "lanl2dz"}},
        {"basis": "lanl2dz", "ecp": {"Na": "sbkjc"}},
        {"charge": 2},
        {"spin": 2},
        {"localization": "iao"},
        {"localization": "meta-lowdin"},
        {"localization": "meta-lowdin", "pre": "none"},
        {"auxiliary": "weigend"},
    ]
    assert len({fingerprint(**variant) for variant in variants}) == len(variants)

"""Hamiltonians from integrals, against the lattice code and PySCF."""

import numpy as np
import pytest
from molecule_samples import WATER, chain, fcidump, ring_integrals, solve
from pyscf import ao2mo, gto, lo, scf

from dmet_mpi.errors import MeanFieldError
from dmet_mpi.input import load_input
from dmet_mpi.method.system import build_hamiltonian


@pytest.mark.parametrize(
    ("sites", "repulsion", "n", "method", "beta"),
    [
        (10, 4.0, 5, "rhf", None),
        (10, 4.0, 5, "uhf", None),
        (8, 8.0, 4, "uhf", None),
        (8, 4.0, 4, "rhf", 100.0),
        (12, 8.0, 5, "uhf", 100.0),
    ],
)
def test_a_ring_has_the_lattices_mean_field(sites, repulsion, n, method, beta):
    system = {"kind": "hubbard", "shape": [sites], "U": repulsion, "electrons": 2 * n}
    tables = {"system": system, "mean_field": {"method": method}, "fragments": {"shape": [1]}}
    lattice = build_hamiltonian(load_input(tables).calculations[0])
    expected = solve(lattice, method, smearing_beta=beta)
    result = solve(fcidump(*ring_integrals(sites, repulsion), (n, n)), method, smearing_beta=beta)
    assert result.energy == pytest.approx(expected.energy, abs=1e-8)
    np.testing.assert_allclose(result.density, expected.density, atol=1e-8)
    assert not result.warnings


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_unit_of_energy_changes_no_density(unit):
    plain, scaled = (
        solve(fcidump(*ring_integrals(6, 4 * t, t), (3, 3)), "uhf").density for t in (1.0, unit)
    )
    np.testing.assert_allclose(scaled, plain, atol=1e-9)


def test_a_degenerate_fermi_level_names_smearing():
    with pytest.raises(MeanFieldError, match=r"degenerate.*smearing_beta"):
        solve(fcidump(*ring_integrals(8, 4.0), (4, 4)), "rhf")


@pytest.mark.parametrize("atom", [WATER, chain(6), "N 0 0 0; N 0 0 1.1"])
@pytest.mark.parametrize("canonical", [True, False])
def test_a_molecule_in_any_orbitals_and_the_warning_for_canonical_ones(atom, canonical):
    mol = gto.M(atom=atom, verbose=0)
    mf = scf.RHF(mol).run(conv_tol=1e-12)
    orbitals = mf.mo_coeff if canonical else lo.orth_ao(mol, "lowdin")
    hcore = orbitals.T @ mf.get_hcore() @ orbitals
    result = solve(fcidump(hcore, ao2mo.full(mol, orbitals), mol.nelec, mol.energy_nuc()))
    assert result.energy == pytest.approx(mf.e_tot, abs=1e-9)
    assert any("delocalised" in warning for warning in result.warnings) == canonical


def test_plane_waves_look_delocalised_whatever_the_density():
    hcore, eri = ring_integrals(6, 8.0)
    waves = np.linalg.eigh(hcore)[1]
    system = fcidump(waves.T @ hcore @ waves, ao2mo.full(eri, waves), (3, 3))
    assert "delocalised" in solve(system, "uhf").warnings[0]


@pytest.mark.parametrize(
    ("repulsion", "is_open", "count"),
    [(4.0, False, 11), ([4, 2] * 3, False, 5), (4.0, True, 1), ([1, 2, 3, 4, 5, 6], False, 0)],
)
def test_shifts_and_reversals_hold_for_both_kinds_of_integral(repulsion, is_open, count):
    hcore, eri = ring_integrals(6, repulsion)
    hcore[0, 5] = hcore[5, 0] = 0 if is_open else -1
    system = fcidump(hcore, eri, (3, 3))
    operations = system.symmetry.point_operations(solve(system))
    assert len(operations) == count
    for matrix in (each.toarray() for each in operations):
        np.testing.assert_allclose(matrix.T @ hcore @ matrix, hcore)
        np.testing.assert_allclose(ao2mo.restore(1, ao2mo.full(eri, matrix), 6), eri)


def test_fingerprint_follows_the_integrals():
    plain, noisy, other = (
        fcidump(*ring_integrals(6, repulsion), (3, 3)).fingerprint()
        for repulsion in (4.0, 4 + 1e-15, [4, 4, 4, 4, 4, 4.00001])
    )
    assert plain == noisy != other

"""Hartree-Fock of molecules, against PySCF, separated atoms and the reference cases."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from molecule_samples import WATER, chain, in_ao_basis, molecule, solve
from pyscf import gto, scf

from dmet_mpi.errors import InputError, MeanFieldError, Stopped

CASES = Path(__file__).parents[1] / "reference" / "cases"
HYDROXYL = "O 0 0 0; H 0.3 0.5 0.78"


@pytest.mark.parametrize(
    "name",
    [
        "h10_ring_1.0",
        "h6_theta0.4",
        "h7_doublet",
        pytest.param("h36_size1", marks=pytest.mark.slow),
    ],
)
def test_reference_energies(name):
    case = tomllib.loads((CASES / f"{name}.toml").read_text())
    expected = json.loads((CASES / "expected.json").read_text())[name]["mean_field_energy"]
    table = case["system"]
    _, system = molecule(table["atoms"], table["basis"], spin=table.get("spin", 0))
    assert solve(system, case["mean_field"]["method"]).energy == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("atom", "options"),
    [
        (WATER, {"basis": "6-31g"}),
        (HYDROXYL, {"spin": 1}),
        (HYDROXYL, {"spin": -1}),
        ("O 0 0 0; O 0 0 1.21", {"basis": "6-31g", "spin": 2}),
        ("H 0 0 0", {"basis": "6-31g", "spin": 1}),
        ("He 0 0 0", {}),
        ("H 0 0 0; H 0 0 10", {}),
        ("Zn 0 0 0", {"basis": "lanl2dz", "ecp": "lanl2dz", "charge": 2}),
    ],
)
def test_energy_is_pyscfs_and_the_solution_is_tight(atom, options):
    mol, system = molecule(atom, **options)
    result = solve(system)
    assert result.energy == pytest.approx(scf.HF(mol).run(conv_tol=1e-11).e_tot, abs=1e-8)
    assert result.converged and not result.warnings
    for fock, density, n in zip(result.fock, result.density, system.nelec, strict=False):
        occupied = np.linalg.eigh(fock)[1][:, :n]
        np.testing.assert_allclose(density, occupied @ occupied.T, atol=1e-9)


@pytest.mark.parametrize(
    ("element", "spin", "count", "spacing"), [("H", 1, 2, 10), ("N", 3, 2, 6), ("H", 1, 8, 6)]
)
def test_uhf_dissociates_into_atoms_with_alternating_spins(element, spin, count, spacing):
    atom = scf.UHF(gto.M(atom=f"{element} 0 0 0", spin=spin, verbose=0)).run().e_tot
    _, system = molecule([(element, (0, 0, spacing * i)) for i in range(count)])
    result = solve(system, "uhf")
    assert result.energy == pytest.approx(count * atom, abs=1e-6)
    moments = np.bincount(system.orbital_sites, np.diag(result.density[0] - result.density[1]))
    np.testing.assert_allclose(moments, spin * (-1) ** np.arange(count), atol=1e-4)


@pytest.mark.parametrize("beta", [None, 1000.0])
@pytest.mark.parametrize("atom", ["O 0 0 0; O 0 0 1.21", "Li 0 0 0; F 0 0 4"])
def test_uhf_ends_where_pyscf_finds_no_instability(atom, beta):
    mol, system = molecule(atom, "6-31g")
    result = solve(system, "uhf", smearing_beta=beta)
    check = scf.UHF(mol).run(in_ao_basis(result))
    assert check.e_tot == pytest.approx(result.energy, abs=1e-7)
    assert check.stability(return_status=True)[2]
    assert result.energy <= scf.RHF(mol).run().e_tot + 1e-8


def test_rounding_does_not_choose_among_degenerate_solutions():
    first, second = (
        solve(molecule([("O", (shift, 0, 0)), ("H", (shift + 0.3, 0.5, 0.78))], spin=1)[1])
        for shift in (0.0, 0.7)
    )
    np.testing.assert_allclose(first.density, second.density, atol=1e-8)


def test_rhf_says_when_it_had_to_break_a_degeneracy():
    mol, system = molecule("H 0 0 0; H 0 1 0; H 1 0 0; H 1 1 0")
    assert "smearing_beta" in solve(system).warnings[0]
    smeared = solve(system, smearing_beta=100.0)
    np.testing.assert_allclose(np.linalg.eigvalsh(smeared.density[0]), [0, 0.5, 0.5, 1], atol=1e-8)


def test_smearing_has_one_fermi_level_for_each_spin():
    mol, system = molecule(chain(5), spin=1)
    expected = scf.addons.smearing(scf.UHF(mol), sigma=0.1, fix_spin=True).run(conv_tol=1e-13)
    result = solve(system, smearing_beta=10.0)
    assert result.energy == pytest.approx(expected.e_tot, abs=1e-6)
    np.testing.assert_allclose(np.trace(result.density, axis1=1, axis2=2), [3, 2], atol=1e-10)


@pytest.mark.parametrize("steps", [1, 4])
def test_an_unconverged_mean_field_is_pyscfs_after_as_many_steps(steps):
    mol, system = molecule(chain(12))
    with pytest.raises(MeanFieldError, match=r"max_iterations.*allow_unconverged"):
        solve(system, max_iterations=steps)
    result = solve(system, max_iterations=steps, allow_unconverged=True)
    assert (result.converged, result.iterations, len(result.warnings)) == (False, steps, 1)
    expected = scf.RHF(mol).run(max_cycle=steps).make_rdm1() / 2
    np.testing.assert_allclose(in_ao_basis(result)[0], expected, atol=1e-7)


def test_progress_can_stop_it():
    def stop(message):
        if "step 2" in message:
            raise Stopped(message)

    with pytest.raises(Stopped):
        solve(molecule(WATER)[1], progress=stop)


def test_a_nearly_dependent_basis_is_a_warning_and_then_an_error():
    assert "dependent" in solve(molecule(chain(6, 0.7), "6-31++g")[1]).warnings[0]
    with pytest.raises(InputError, match=r"system\.basis.*dependent"):
        solve(molecule(chain(6, 0.3), "6-31++g")[1])


@pytest.mark.parametrize("options", [{}, {"charge": 1, "spin": 1}])
def test_dipole_is_pyscfs(options):
    mol, system = molecule(WATER, **options)
    result = solve(system)
    expected = scf.hf.dip_moment(mol, 2 * in_ao_basis(result).mean(axis=0), verbose=0)
    np.testing.assert_allclose(
        system.observables.dipole(result, result.density), expected, atol=1e-9
    )


@pytest.mark.slow
def test_a_long_chain_pairs_up_from_end_to_end():
    """Peierls: short and long bonds take turns, with no wall between two patterns. PySCF gets
    there if it starts from molecules."""
    mol, system = molecule(chain(150), "sto-6g", auxiliary="def2-svp-jkfit")
    found = solve(system)
    pairs = np.kron(np.eye(75), np.ones((2, 2))) / (1 + mol.intor("int1e_ovlp")[0, 1])
    expected = scf.RHF(mol).density_fit("def2-svp-jkfit").kernel(pairs)
    assert found.converged and found.energy == pytest.approx(expected, abs=1e-6, rel=0)
    bonds = np.diagonal(found.density[0], 1)
    assert bonds[::2].min() > bonds[1::2].max()

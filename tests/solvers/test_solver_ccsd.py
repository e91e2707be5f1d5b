"""CCSD and Hartree-Fock against PySCF's own drivers."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import ao2mo, cc, gto
from solver_cases import (
    chain,
    exact,
    hubbard,
    hydrogen,
    molecule,
    potential,
    random_impurity,
    shifted,
    solve,
)

from dmet_mpi.common import silent
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import contract
from dmet_mpi.solvers import Impurity, scf

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"


@pytest.mark.parametrize(("atoms", "spin"), [(WATER, 0), (chain(5), 1)])
def test_equals_pyscf(atoms, spin):
    mean_field, impurity = molecule(atoms, spin=spin)
    reference = cc.CCSD(mean_field).run(conv_tol=1e-11, conv_tol_normt=1e-8, max_cycle=200)
    reference.solve_lambda()
    constant = mean_field.energy_nuc()
    assert solve("hf", impurity)[1].energy + constant == pytest.approx(mean_field.e_tot, abs=1e-10)
    solution = solve("ccsd", impurity)[1]
    assert solution.energy + constant == pytest.approx(reference.e_tot, abs=1e-8)
    rdm1 = np.array(reference.make_rdm1()) if spin else reference.make_rdm1()[None] / 2
    assert np.linalg.eigvalsh(solution.rdm1) == pytest.approx(np.linalg.eigvalsh(rdm1), abs=1e-7)


def test_an_excited_root_of_two_electrons_is_reported():
    """These integrals are so strong that Hartree-Fock stops in a minimum far above the lowest."""
    impurity = random_impurity(3, (1, 1), True, seed=39, strength=6)
    solver, solution = solve("ccsd", impurity)
    assert solution.energy > exact(impurity)[0] + 1
    assert "excited state" in solver.diagnostics(impurity.h1, solution, silent)[0]


@pytest.mark.parametrize(("basis", "charge"), [("sto-3g", 0), ("6-31g*", 0), ("6-31g*", 1)])
def test_both_rdms_equal_pyscfs(basis, charge):
    """With few orbitals and with many, which take different paths through the ladder."""
    mol = gto.M(atom=WATER, basis=basis, charge=charge, spin=charge, verbose=0)
    mf, n = mol.HF().run(conv_tol=1e-13, conv_tol_grad=1e-8), mol.nao
    reference = cc.CCSD(mf).run(conv_tol=1e-11, conv_tol_normt=1e-9, max_cycle=200)
    c = np.reshape(mf.mo_coeff, (-1, n, n))
    eri = [ao2mo.general(mol, c[[s, s, t, t]], compact=False) for s, t in SpinSpace.of(c).pairs]
    density = np.array([np.diag(1.0 * (np.arange(n) < k)) for k in mol.nelec[: len(c)]])
    h1, eri = c.mT @ mf.get_hcore() @ c, np.reshape(eri, (-1, n, n, n, n))
    solver, solution = solve("ccsd", Impurity(h1, eri, mol.nelec, 1, density))
    assert np.abs(2 / len(c) * solution.rdm1 - reference.make_rdm1()).max() < 1e-6
    assert np.abs(solver.rdm2(h1, solution, silent) - reference.make_rdm2()).max() < 1e-6


def non_aufbau(impurity):
    """The mean field with its highest electrons moved up one level."""
    orbitals = np.linalg.eigh(impurity.h1 + potential(impurity.eri, impurity.mean_field_rdm1))[1]
    n = impurity.nelec[0]
    occupied = orbitals[:, :, [*range(n - 1), n]]
    return occupied @ occupied.mT


@pytest.mark.parametrize("build", [lambda: hydrogen(3), lambda: hubbard(4.0)])
def test_hf_stays_on_a_solution_that_is_not_aufbau(build):
    impurity = build()
    density = non_aufbau(impurity)
    h1 = impurity.h1 + potential(impurity.eri, impurity.mean_field_rdm1 - density)
    excited = replace(impurity, h1=h1, mean_field_rdm1=density)
    assert solve("hf", excited)[1].rdm1 == pytest.approx(density, abs=1e-9)
    moved = solve("hf", excited, mu=1e-4)[1].rdm1
    fock = shifted(excited, 1e-4) + potential(impurity.eri, moved)
    assert abs(fock @ moved - moved @ fock).max() < 1e-9
    assert abs(moved - density).max() < 1e-2


@pytest.mark.parametrize("size", [1, 2, 3])
def test_ccsd_moves_to_the_aufbau_solution(size):
    impurity = hydrogen(size)
    excited = replace(impurity, mean_field_rdm1=non_aufbau(impurity))
    assert solve("ccsd", excited)[1].rdm1 == pytest.approx(
        solve("ccsd", impurity)[1].rdm1, abs=1e-8
    )


@pytest.mark.parametrize("name", ["hf", "ccsd"])
@pytest.mark.parametrize("build", [lambda: hydrogen(3), hubbard])
def test_second_order_steps_reach_the_same_solution(name, build, monkeypatch):
    expected = solve(name, build(), mu=0.05)[1].rdm1
    monkeypatch.setattr(scf, "_DIIS_STEPS", 0)
    seen = []
    solution = solve(name, build(), mu=0.05, progress=seen.append)[1]
    assert solution.rdm1 == pytest.approx(expected, abs=1e-8)
    assert 1 < sum("second-order" in line for line in seen) < 8


def test_a_guess_survives_any_gauge_of_its_orbitals():
    impurity = hydrogen(3)
    solver, solution = solve("ccsd", impurity, 1e-10)
    rotation = np.zeros((1, 6, 6))
    rotation[0, :3, :3], rotation[0, 3:, 3:] = np.linalg.qr(
        np.random.default_rng(0).normal(size=(2, 3, 3))
    )[0]
    state, seen = solution.wave_function, []
    guess = {k: solver._excitations.rotated(state[k], rotation) for k in ("amplitudes", "lambdas")}
    guess["orbitals"] = state["orbitals"] @ rotation
    again = solver.solve(impurity.h1, guess, 1e-8, seen.append).wave_function
    assert len(seen) == 3
    for key, array in guess.items():
        assert again[key] == pytest.approx(array, abs=1e-8)


@pytest.mark.parametrize(("distance", "expected"), [(1.0, 0), (2.0, 1)])
def test_stretched_bonds_are_reported(distance, expected):
    impurity = hydrogen(3, 12, distance)
    solver, solution = solve("ccsd", impurity)
    assert len(solver.diagnostics(impurity.h1, solution, silent)) == expected


@pytest.mark.parametrize(
    "subscripts",
    ["kc,kica->ia", "ia,jb->ijab", "kcld,ic,jd->klij", "ia,ia", "dljd->jl", "ia,ia->i"],
)
def test_contractions_equal_numpy(subscripts):
    rng = np.random.default_rng(0)
    terms = subscripts.split("->")[0].split(",")
    operands = [rng.normal(size=[2 + ord(x) % 4 for x in term]) for term in terms]
    assert contract(subscripts, *operands) == pytest.approx(np.einsum(subscripts, *operands))

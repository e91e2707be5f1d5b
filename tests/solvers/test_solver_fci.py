"""FCI against PySCF's, and on Hamiltonians whose ground state is easy to miss."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf.fci import addons, direct_spin1, direct_uhf
from solver_cases import exact, hubbard, hydrogen, pyscf_rdms, random_impurity, shifted, solve

from dmet_mpi.common import silent
from dmet_mpi.solvers import Impurity, spin_square
from dmet_mpi.solvers.fci.hamiltonian import PyscfHamiltonian, StringHamiltonian, diagonal
from dmet_mpi.solvers.fci.strings import strings


def model(h1, u, nelec, restricted, hund=0.0):
    """On-site repulsion `u`, and an exchange integral `hund` between all orbitals."""
    n, nspin = len(h1), 1 if restricted else 2
    eri = np.zeros((n,) * 4)
    p, q = np.indices((n, n))
    eri[p, q, p, q] = eri[p, q, q, p] = hund
    eri[(range(n),) * 4] = u
    density = np.array([np.eye(n) * k / n for k in nelec[:nspin]])
    return Impurity(np.array([h1] * nspin), np.array([eri] * (2 * nspin - 1)), nelec, 1, density)


def ring(n):
    return -np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)


def doubts(impurity, **arguments):
    solver, solution = solve("fci", impurity, **arguments)
    return " ".join(solver.diagnostics(impurity.h1, solution, silent))


@pytest.mark.parametrize("kind", [StringHamiltonian, PyscfHamiltonian])
@pytest.mark.parametrize(
    "build",
    [
        hubbard,
        lambda: replace(hubbard(), nelec=(5, 3)),
        lambda: replace(hubbard(), nelec=(6, 4)),
        lambda: replace(hubbard(), nelec=(1, 2)),
        lambda: hydrogen(3),
        lambda: random_impurity(6, (4, 2), False),
        lambda: random_impurity(5, (2, 0), False),
        lambda: random_impurity(5, (5, 2), False),
        lambda: random_impurity(10, (3, 4), False),
    ],
)
def test_products_and_rdms_equal_pyscf(kind, build):
    impurity = build()
    hamiltonian, sizes = kind(impurity.eri, impurity.nelec), (impurity.norb, impurity.nelec)
    ci = np.random.default_rng(0).normal(size=hamiltonian.shape)
    ci = ci + ci.T if impurity.restricted else ci
    ci /= np.linalg.norm(ci)
    h1, eri = impurity.h1[[0, -1]], impurity.eri[[0, len(impurity.eri) // 2, -1]]
    sigma = direct_uhf.contract_2e(direct_uhf.absorb_h1e(h1, eri, *sizes, 0.5), ci, *sizes)
    product = hamiltonian.product(impurity.h1, impurity.restricted)
    assert abs(product(ci.ravel()) - np.ravel(sigma)).max() < 1e-12
    filled = (strings(impurity.norb, n).occupations for n in impurity.nelec)
    energies = diagonal(impurity.h1, impurity.eri, *filled)
    assert abs(energies.ravel() - direct_uhf.make_hdiag(h1, eri, *sizes)).max() < 1e-12
    rdm1, rdm2 = pyscf_rdms(ci, impurity)
    assert abs(hamiltonian.rdm1(ci) - rdm1).max() < 1e-12
    assert abs(hamiltonian.rdm2(ci) - rdm2).max() < 1e-12


def test_rotated_vectors_equal_pyscf():
    rng = np.random.default_rng(0)
    u, ci = np.linalg.qr(rng.normal(size=(6, 6)))[0], rng.normal(size=(20, 15))
    rotated = strings(6, 3).rotation(u).T @ ci @ strings(6, 2).rotation(u)
    assert rotated == pytest.approx(addons.transform_ci(ci, (3, 2), u), abs=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda: hydrogen(3),
        lambda: hydrogen(3, 12, 2.2),
        lambda: hubbard(8.0, 18, (3, 1)),
        lambda: random_impurity(7, (4, 2), False, strength=1.0),
        lambda: random_impurity(16, (2, 0), False),
        lambda: random_impurity(20, (1, 1), True),
    ],
)
def test_equals_the_full_matrix(build):
    impurity = build()
    energy, rdm1, rdm2 = exact(impurity)
    solver, solution = solve("fci", impurity)
    assert solution.energy == pytest.approx(energy, abs=1e-11)
    assert abs(solution.rdm1 - rdm1).max() < 1e-9
    assert abs(solver.rdm2(impurity.h1, solution, silent) - rdm2).max() < 1e-8


def test_eight_orbitals_equal_pyscf():
    impurity = hydrogen(4)
    energy, ci = direct_spin1.kernel(
        impurity.h1[0],
        impurity.eri[0],
        8,
        (4, 4),
        tol=1e-15,
        lindep=1e-20,
        max_cycle=300,
        max_space=40,
    )
    solver, solution = solve("fci", impurity)
    assert solution.energy == pytest.approx(energy, abs=1e-10)
    assert abs(solution.rdm1 - pyscf_rdms(ci, impurity)[0]).max() < 1e-6
    assert solver.diagnostics(impurity.h1, solution, silent) == []


@pytest.mark.parametrize("tolerance", [1e-5, 1e-9])
@pytest.mark.parametrize("u", [0.5, 4.0, 20.0])
@pytest.mark.parametrize(
    ("n", "nelec", "restricted"),
    [(6, (2, 2), True), (6, (2, 2), False), (6, (3, 2), False), (7, (2, 2), True)],
)
def test_finds_the_ground_state_of_a_symmetric_open_shell(n, nelec, restricted, u, tolerance):
    impurity = model(ring(n), u, nelec, restricted)
    energy = solve("fci", impurity, tolerance)[1].energy
    assert energy == pytest.approx(exact(impurity)[0], abs=1e-7)


def test_leaves_a_guess_whose_symmetry_is_no_longer_the_lowest():
    """The second level of a ring is two orbitals of opposite parity, which the bond splits."""
    bond = np.zeros((6, 6))
    bond[0, 1] = bond[1, 0] = 0.2
    before, after = (model(ring(6) + sign * bond, 2.0, (3, 2), False) for sign in (1, -1))
    guess = solve("fci", before)[1].wave_function
    solution = solve("fci", after, 1e-8, guess)[1]
    assert abs(np.vdot(guess["ci"], solution.wave_function["ci"])) < 1e-6
    assert solution.energy == pytest.approx(exact(after)[0], abs=1e-10)


@pytest.mark.parametrize(("n", "electrons"), [(2, 1), (4, 2), (6, 2), (6, 3)])
def test_restricted_is_the_lowest_singlet_under_hunds_rule(n, electrons):
    h1 = np.diag(0.05 * np.arange(n) ** 1.5) + 0.05 * ring(n)
    impurity = model(h1, 4.0, (electrons, electrons), True, hund=0.3)
    solver, solution = solve("fci", impurity)
    assert solution.energy == pytest.approx(exact(impurity)[0], abs=1e-9)
    rdm2 = solver.rdm2(impurity.h1, solution, silent)
    assert spin_square(solution.rdm1, rdm2, np.eye(n)) == pytest.approx(0, abs=1e-8)
    assert "higher spin" in solver.diagnostics(impurity.h1, solution, silent)[0]


@pytest.mark.parametrize(("n", "nelec"), [(4, (2, 1)), (6, (3, 2))])
def test_a_degenerate_ground_state_is_doubted(n, nelec):
    assert "degenerate" in doubts(model(ring(n), 2.0, nelec, False))


def test_a_closed_shell_is_not_doubted():
    assert doubts(model(ring(6), 4.0, (3, 3), True)) == doubts(hubbard()) == ""


def test_an_excited_state_is_doubted():
    impurity = model(ring(6), 0.0, (3, 3), False)
    guess = solve("fci", replace(impurity, h1=-impurity.h1), 1e-12)[1].wave_function
    assert "warm_start" in doubts(impurity, guess=guess, tolerance=1e-6)


def test_isolated_sites():
    """The Hamiltonian is diagonal, so each electron has a site to itself at no cost."""
    impurity = model(np.zeros((6, 6)), 4.0, (3, 3), True)
    assert solve("fci", impurity)[1].energy == pytest.approx(0, abs=1e-12)
    assert "degenerate" in doubts(impurity)


@pytest.mark.parametrize("size", [2, 3])
def test_the_vector_keeps_the_sign_of_the_guess(size):
    solver, solution = solve("fci", hydrogen(size))
    for factor in (3.0, -0.5):
        guess = {"ci": factor * solution.wave_function["ci"]}
        ci = solver.solve(shifted(hydrogen(size), 0.01), guess, 1e-8, silent).wave_function["ci"]
        assert np.vdot(ci, guess["ci"]) / abs(factor) == pytest.approx(1, abs=1e-2)

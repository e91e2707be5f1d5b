"""What every solver promises, the table of solvers, and a user's own function."""

import subprocess
import sys
import tempfile
import threading
from dataclasses import replace

import h5py
import numpy as np
import pytest
from solver_cases import (
    chain,
    exact,
    hubbard,
    hydrogen,
    molecule,
    random_impurity,
    shifted,
    solve,
    transform,
)

from dmet_mpi.common import silent
from dmet_mpi.errors import InputError, SolverError, Stopped
from dmet_mpi.solvers import Impurity, SolverOptions, solver_class, spin_square
from dmet_mpi.solvers.rdms import energy_from_rdms

every_solver = pytest.mark.parametrize("name", ["fci", "ccsd", "hf"])
both_kinds = pytest.mark.parametrize(
    "build", [lambda: hydrogen(3), lambda: hubbard(8.0, 16)], ids=["molecule", "lattice"]
)

# In the first group one determinant is exact; in the second, CCSD is.
UNCORRELATED = [
    (1, (0, 0), True),
    (1, (1, 1), True),
    (3, (0, 0), True),
    (3, (3, 3), True),
    (1, (0, 0), False),
    (1, (1, 0), False),
    (1, (1, 1), False),
    (3, (0, 1), False),
    (3, (3, 0), False),
    (3, (3, 1), False),
    (3, (2, 3), False),
    (2, (2, 2), False),
]
TWO_PARTICLES = [
    (2, (1, 1), True),
    (4, (1, 1), True),
    (4, (3, 3), True),
    (4, (1, 1), False),
    (4, (2, 0), False),
    (4, (0, 2), False),
    (4, (4, 2), False),
    (3, (2, 1), False),
]


@pytest.mark.parametrize(
    ("name", "case"),
    [("hf", case) for case in UNCORRELATED]
    + [(name, case) for name in ("fci", "ccsd") for case in UNCORRELATED + TWO_PARTICLES],
    ids=str,
)
def test_edge_cases_equal_pyscf_fci(name, case):
    impurity = random_impurity(*case)
    energy, rdm1, rdm2 = exact(impurity)
    solver, solution = solve(name, impurity)
    assert solution.energy == pytest.approx(energy, abs=1e-8)
    assert solution.rdm1 == pytest.approx(rdm1, abs=1e-8)
    assert solver.rdm2(impurity.h1, solution, silent) == pytest.approx(rdm2, abs=1e-8)
    assert solver.diagnostics(impurity.h1, solution, silent) == []
    again = solver.solve(impurity.h1, solution.wave_function, 1e-9, silent)
    assert again.energy == pytest.approx(energy, abs=1e-8)


@every_solver
@both_kinds
def test_without_interaction_the_lowest_levels_are_filled(name, build):
    impurity = build()
    fock = impurity.h1 - 20 * impurity.mean_field_rdm1
    free = replace(impurity, h1=fock, eri=0 * impurity.eri)
    levels = np.linalg.eigvalsh(fock)[:, : impurity.nelec[0]]
    assert solve(name, free)[1].energy == pytest.approx(2 * levels.sum() / len(fock), abs=1e-9)


@every_solver
@both_kinds
@pytest.mark.parametrize("tolerance", [1e-5, 1e-7, 1e-9])
def test_the_tolerance_bounds_the_error_of_the_density(name, build, tolerance):
    solver, first = solve(name, build(), tolerance)
    h1 = shifted(build(), 2e-3)
    tight = solver.solve(h1, None, 1e-11, silent)
    for guess in (None, first.wave_function):
        assert abs(solver.solve(h1, guess, tolerance, silent).rdm1 - tight.rdm1).max() < tolerance


@every_solver
@both_kinds
def test_guesses_can_be_reused_and_extrapolated(name, build):
    def steps(guess, mu):
        seen = []
        solve(name, build(), 1e-8, guess, mu, seen.append)
        return len(seen)

    old = solve(name, build(), 1e-10, mu=1e-4)[1].wave_function
    new = solve(name, build(), 1e-10, old, mu=2e-4)[1].wave_function
    assert steps(new, 2e-4) <= 3
    assert steps({key: 2 * new[key] - old[key] for key in new}, 3e-4) < steps(new, 3e-4)


@every_solver
@both_kinds
def test_a_useless_guess_changes_nothing(name, build):
    good = solve(name, build())[1]
    rng = np.random.default_rng(1)
    for spoil in (
        lambda a: rng.normal(size=a.shape),
        lambda a: 0 * a,
        lambda a: a * np.nan,
        lambda a: a[:0],
    ):
        guess = {key: spoil(array) for key, array in good.wave_function.items()}
        assert solve(name, build(), guess=guess)[1].rdm1 == pytest.approx(good.rdm1, abs=1e-8)


@every_solver
@both_kinds
def test_a_result_does_not_depend_on_earlier_calls(name, build):
    solver, first = solve(name, build())
    solver.solve(shifted(build(), 0.1), first.wave_function, 1e-6, silent)
    assert solver.solve(build().h1, None, 1e-9, silent).rdm1 == pytest.approx(first.rdm1, abs=1e-13)


@every_solver
@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_the_unit_of_energy_does_not_matter(name, factor):
    impurity = hubbard(8.0, 16)
    scaled = replace(impurity, h1=factor * impurity.h1, eri=factor * impurity.eri)
    assert solve(name, scaled)[1].rdm1 == pytest.approx(solve(name, impurity)[1].rdm1, abs=1e-8)


@every_solver
def test_rotating_one_spins_bath_changes_nothing(name):
    impurity = hubbard(8.0, 16)
    u = np.array([np.eye(8), np.eye(8)])
    u[1, 4:, 4:] = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    eri = np.array([impurity.eri[0], transform(impurity.eri[1], *u), impurity.eri[2]])
    rotated = Impurity(u.mT @ impurity.h1 @ u, eri, (4, 4), 4, u.mT @ impurity.mean_field_rdm1 @ u)
    expected = u.mT @ solve(name, impurity)[1].rdm1 @ u
    assert solve(name, rotated)[1].rdm1 == pytest.approx(expected, abs=1e-8)


@every_solver
@both_kinds
def test_rdms_give_the_energy_without_files_or_threads(name, build, monkeypatch):
    impurity = build()
    solver_class(name)
    for owner, attribute in (
        (h5py.File, "__init__"),
        (tempfile, "NamedTemporaryFile"),
        (threading.Thread, "start"),
    ):
        monkeypatch.setattr(owner, attribute, lambda *a, **k: pytest.fail("I/O in a solver"))
    solver, solution = solve(name, impurity)
    rdm2 = solver.rdm2(impurity.h1, solution, silent)
    energy = energy_from_rdms(impurity.h1, impurity.eri, solution.rdm1, rdm2)
    assert energy == pytest.approx(solution.energy, abs=1e-8)


@every_solver
def test_a_stop_passes_through(name):
    def stop(_):
        raise Stopped("signal")

    with pytest.raises(Stopped):
        solve(name, hydrogen(3), progress=stop)


@every_solver
def test_no_convergence_says_what_to_change(name):
    with pytest.raises(SolverError, match="solver.max_iterations"):
        solve(name, hydrogen(3), mu=0.1, max_iterations=1)


def test_a_restricted_impurity_needs_equal_spins():
    with pytest.raises(SolverError, match="uhf"):
        solve("fci", random_impurity(3, (2, 1), True))


def test_memory_refuses_only_what_is_too_large():
    fci, ccsd, options = solver_class("fci"), solver_class("ccsd"), SolverOptions()
    assert fci.memory(16, (8, 8), False, options) > 24e9 > fci.memory(14, (7, 7), False, options)
    assert fci.memory(12, (6, 6), False, options) < 2e9
    assert ccsd.memory(50, (25, 25), True, options) < 2e9 < ccsd.memory(200, (9, 9), True, options)
    for estimate in (fci.memory, fci.cost):
        assert 1e50 < estimate(4000, (2000, 2000), False, options) < np.inf


def test_a_lattice_solve_imports_no_pyscf():
    code = """
import sys, numpy as np
from dmet_mpi.solvers import Impurity, SolverOptions, solver_class
eri = np.zeros((3, 8, 8, 8, 8)); eri[(1, *[range(8)] * 4)] = 4
h1 = -np.array([np.eye(8, k=1) + np.eye(8, k=-1)] * 2)
impurity = Impurity(h1, eri, (4, 4), 4, 0.5 * np.eye(8) - h1 / 4)
for name in ("fci", "hf"):
    solver = solver_class(name)(impurity, SolverOptions())
    solver.rdm2(h1, solver.solve(h1, None, 1e-6, len), len)
sys.exit("pyscf" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


def test_spin_square_of_a_determinant_equals_pyscf_uhf():
    mean_field, impurity = molecule(chain(5, 1.5), spin=1)
    solver, solution = solve("hf", impurity)
    rdm2 = solver.rdm2(impurity.h1, solution, silent)
    expected = mean_field.spin_square()[0]
    assert spin_square(solution.rdm1, rdm2, np.eye(5)) == pytest.approx(expected, abs=1e-6)


def test_spin_square_of_a_doublet_in_different_orbitals_for_each_spin():
    _, rdm1, rdm2 = exact(molecule(chain(5, 1.5), spin=1)[1])
    u = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    rdm1[1], rdm2[1] = u.T @ rdm1[1] @ u, transform(rdm2[1], np.eye(5), u)
    assert spin_square(rdm1, rdm2, u) == pytest.approx(0.75, abs=1e-10)


def test_spin_square_of_a_restricted_singlet():
    assert spin_square(*exact(hydrogen(2))[1:], np.eye(4)) == pytest.approx(0, abs=1e-10)


def test_the_table_takes_names_and_classes_only():
    assert solver_class(solver_class("hf")) is solver_class("hf")
    for choice in ("cisd", dict, None):
        with pytest.raises(InputError, match="fci, ccsd, .*dmrg"):
            solver_class(choice)


def own_solver(h1, eri, nelec):
    return exact(Impurity(h1, eri, nelec, 0, h1))


@pytest.mark.parametrize("restricted", [True, False])
def test_a_plain_function_is_a_solver(restricted):
    impurity = random_impurity(4, (2, 2), restricted)
    solver, solution = solve(own_solver, impurity, mu=0.1)
    energy, rdm1, rdm2 = exact(impurity, 0.1)
    assert solution.energy == pytest.approx(energy)
    assert solution.rdm1 == pytest.approx(rdm1)
    assert solver.rdm2(shifted(impurity, 0.1), solution, silent) == pytest.approx(rdm2)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda e, g, gg: (e, g), "three things"),
        (lambda e, g, gg: (e, g[0], gg), r"rdm1 with shape \(4, 4\); it must be \(1, 4, 4\)"),
        (lambda e, g, gg: (e, g, None), "rdm2 as real numbers"),
        (lambda e, g, gg: (e, 1j * g, gg), "rdm1 as real numbers"),
        (lambda e, g, gg: (np.nan, g, gg), "NaN or infinity in energy"),
        (lambda e, g, gg: (e, 2 * g, gg), "per spin"),
        (lambda e, g, gg: (e, g, gg.transpose(0, 1, 3, 2, 4)), "traces of rdm2"),
        (lambda e, g, gg: (e + 0.01, g, gg), "without any constant"),
        (lambda e, g, gg: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_slip_in_a_plain_function_is_named(slip, message):
    with pytest.raises(SolverError, match=message):
        solve(lambda *arguments: slip(*own_solver(*arguments)), hydrogen(2))

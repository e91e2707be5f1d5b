"""The fit over the impurity, beyond the reference cases of tests/reference/orders."""

import numpy as np
import pytest

import dmet_mpi

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
IMPURITY = {"fit": {"region": "impurity"}}


def test_fragments_that_the_spin_flips_share_a_solve_and_give_the_same_result():
    tables = IMPURITY | {
        "system": {"kind": "hubbard", "shape": [6, 4], "U": 6},
        "mean_field": {"start": "neel"},
        "dmet": {"density_tolerance": 1e-7},
    }
    shared, apart = (
        dmet_mpi.run(tables | {"fragments": {"shape": [3, 1], "symmetry": symmetry}})
        for symmetry in (True, False)
    )
    assert {len(each["impurities"]) for each in shared.iterations} == {1}
    assert len(apart.iterations[-1]["impurities"]) == 8
    assert shared.converged and shared.energy == pytest.approx(apart.energy, abs=1e-6)


def test_the_fitted_potential_of_a_molecule_is_stationary():
    """Baths are built here from D, and the derivative of the squared residual is numerical."""
    from pyscf import fci

    solved = []

    def solver(h1, eri, nelec):
        energy, ci = fci.direct_spin1.kernel(h1[0], eri[0], len(h1[0]), nelec, tol=1e-13)
        rdm1, rdm2 = fci.direct_spin1.make_rdm12(ci, len(h1[0]), nelec)
        solved.append(rdm1 / 2)
        return energy, rdm1[None] / 2, rdm2[None]

    atoms = "; ".join(f"H 0 0 {z}" for z in (0, 0.9, 2.1, 3.2, 4.6, 5.6))
    system = {"kind": "molecule", "atoms": atoms, "basis": "sto-3g"}
    tables = {
        "system": system,
        "fragments": {"atoms_per_fragment": 1},
        "dmet": {"density_tolerance": 1e-7},
    }
    result = dmet_mpi.run(tables | IMPURITY, solver=solver)
    assert result.converged and result.verdict == "least-squares"
    model, density = result.fock[0] + result.potential[0], result.density[0]

    def cost(change):
        total = 0
        for site, rdm1 in enumerate(result.rdm1[0].diagonal()):
            own = np.eye(6)[site]
            bath = density[site] * (1 - own)
            basis = np.column_stack([own, bath / np.linalg.norm(bath)])
            last = min(solved[-6:], key=lambda each: abs(each[0, 0] - rdm1))
            filled = np.linalg.eigh(basis.T @ (model + np.diag(change)) @ basis)[1][:, 0]
            total += np.sum((np.outer(filled, filled) - np.abs(last)) ** 2)
        return total

    assert [cost(1e-4 * x) - cost(-1e-4 * x) for x in np.eye(6)] == pytest.approx([0] * 6, abs=1e-9)


def test_a_restricted_lattice_that_stalls_is_advised_to_use_uhf():
    """It wanders at first. Given time and a level shift, rounding decides whether it settles."""
    tables = {
        "system": {"kind": "hubbard", "shape": [16, 16], "U": 8},
        "mean_field": {"method": "rhf"},
        "fragments": {"shape": [2, 2]},
        "fit": {"fallback": False},
        "dmet": {"patience": 3, "anchor_after": 0},
    }
    result = dmet_mpi.run(tables)
    assert not result.converged and 'Set mean_field.method = "uhf"' in result.warnings[-1]

"""A solver function with a context, and one with noise. The reference is PySCF's FCI."""

from functools import cache

import numpy as np
import pytest
from pyscf import fci, gto

import dmet_mpi

CHAIN = "; ".join(f"H 0 0 {1.1 * z}" for z in range(6))
SYSTEM = {"kind": "molecule", "atoms": CHAIN, "basis": "sto-3g"}
TABLES = {"system": SYSTEM, "fragments": {"atoms_per_fragment": 2}}

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def exact(h1, eri, nelec):
    energy, vector = fci.direct_spin1.kernel(h1[0], eri[0], len(eri[0]), nelec, tol=1e-13)
    rdm1, rdm2 = fci.direct_spin1.make_rdm12(vector, len(eri[0]), nelec)
    return energy, rdm1[None] / 2, rdm2[None]


@cache
def quiet_energy():
    return dmet_mpi.run(TABLES).energy


def noisy(seed, of_energy, of_rdms, declared):
    generator = np.random.default_rng(seed)

    def solver(h1, eri, nelec):
        sizes = of_energy, of_rdms, of_rdms
        found = zip(exact(h1, eri, nelec), sizes, strict=True)
        return *(generator.normal(x, size) for x, size in found), *declared

    return solver


def test_the_context_places_the_impurity_in_the_molecule():
    mol, seen = gto.M(atom=CHAIN, basis="sto-3g", verbose=0), []

    def solver(h1, eri, nelec, context):
        (context.scratch / "input").write_text("")
        np.testing.assert_allclose(
            mol.ao2mo(context.orbitals[0], compact=False).ravel(), eri.ravel(), atol=1e-9
        )
        seen.append((context, (answer := exact(h1, eri, nelec))[0] + context.constant))
        return answer

    tables = {"system": SYSTEM, "fragments": {"atoms": ["0-2", "3-5"], "symmetry": False}}
    dmet_mpi.run(tables | {"fit": {"method": "none"}}, solver=solver)
    assert [context.fragment for context, _ in seen[:2]] == [0, 1]
    assert seen[0][1] == pytest.approx(fci.FCI(mol.RHF().run()).kernel()[0], abs=1e-8)
    assert not seen[0][0].scratch.exists()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("of_rdms", "declared"), [(1e-3, 1e-3), (1e-4, (1e-3, 1e-4)), (0, (1e-3, 0))]
)
def test_a_noisy_solver_converges_to_within_its_bar(seed, of_rdms, declared):
    result = dmet_mpi.run(TABLES, solver=noisy(seed, 1e-3, of_rdms, [declared]))
    assert result.converged and 1e-3 < result.error_estimate < 3e-3 + 30 * of_rdms
    assert abs(result.energy - quiet_energy()) < 3 * result.error_estimate


def test_a_noisy_solver_on_a_region_has_its_own_bar():
    tables = {"system": SYSTEM, "active": {"atoms": [2, 3]}}
    result = dmet_mpi.run(tables, solver=noisy(0, 1e-3, 0, [(1e-3, 0)]))
    assert result.error_estimate == pytest.approx(1e-3)
    assert 0 < abs(result.energy - dmet_mpi.run(tables).energy) < 3e-3


@pytest.mark.parametrize(
    ("declared", "message"),
    [([], "returns their size"), ([1e-7], "returns their size"), ([-1.0], "one standard error")],
)
def test_noise_that_is_not_declared_is_an_error(declared, message):
    with pytest.raises(dmet_mpi.DmetError, match=message):
        dmet_mpi.run(TABLES, solver=noisy(0, 1e-3, 0, declared))

"""Generalised and complex impurities, against exact diagonalisation in the whole Fock space."""

import fock_space
import numpy as np
import pytest

from dmet_mpi.common import silent
from dmet_mpi.errors import SolverError
from dmet_mpi.integrals.cluster import GeneralIntegrals
from dmet_mpi.numerics.spin import NONCOLLINEAR, RESTRICTED, UNRESTRICTED
from dmet_mpi.solvers import Impurity, SolverOptions, solver_class
from dmet_mpi.solvers.fci import split
from dmet_mpi.solvers.scf import HartreeFock

CASES = {  # the spin space, its orbitals, those of the fragment, the electrons and the type
    "real spinors": (NONCOLLINEAR, 8, 4, (4, 0), float),
    "complex spinors": (NONCOLLINEAR, 8, 2, (5, 0), complex),
    "no bath": (NONCOLLINEAR, 6, 6, (3, 0), complex),
    "one fermion": (NONCOLLINEAR, 4, 2, (1, 0), float),
    "unrestricted": (UNRESTRICTED, 4, 2, (3, 2), complex),
    "restricted": (RESTRICTED, 4, 2, (2, 2), complex),
}


def random_impurity(spins, norb, n_fragment, nelec, dtype):
    """With a density interaction among the fragment's sites and those that the bath lies on."""
    random, nspin = np.random.default_rng(norb), len(spins)

    def noise(*shape):
        real, imaginary = random.normal(size=(2, *shape))
        return real + 1j * imaginary if dtype is complex else real

    h1 = noise(nspin, norb, norb)
    h1 = h1 + h1.conj().mT
    basis = np.zeros((nspin, norb + 3, norb), dtype)
    basis[:, :n_fragment, :n_fragment] = np.eye(n_fragment)
    basis[:, n_fragment:, n_fragment:] = np.linalg.qr(
        noise(nspin, norb + 3 - n_fragment, norb - n_fragment)
    )[0]
    repulsion = random.uniform(size=(norb + 3,) * 2)
    charges = basis.conj()[..., None] * basis[:, :, None]
    eri = np.array(
        [
            np.einsum("ipq,ij,jrs->pqrs", charges[s], repulsion + repulsion.T, charges[t])
            for s, t in spins.pairs
        ]
    )
    filled = [c[:, :n] for c, n in zip(np.linalg.eigh(h1)[1], nelec, strict=False)]
    density = np.array([c @ c.conj().T for c in filled])
    generalized = spins if spins.is_generalized else None
    return Impurity(h1, eri, nelec, n_fragment, density, generalized)


def exact(impurity):
    """The energy, and the 1-RDM in the impurity's spin space."""
    h, eri, nelec, n = impurity.h1[0], impurity.eri[0], impurity.nelec[0], impurity.norb
    if not impurity.spins.is_generalized:
        (h, eri), nelec, blocks = fock_space.with_spin(h, eri), impurity.nelec, impurity.eri
        h[1::2, 1::2], eri[1::2, 1::2, 1::2, 1::2] = impurity.h1[-1], blocks[-1]
        eri[::2, ::2, 1::2, 1::2] = blocks[len(blocks) // 2]
        eri[1::2, 1::2, ::2, ::2] = blocks[len(blocks) // 2].transpose(2, 3, 0, 1)
    energy, state = fock_space.ground_state(h, eri, nelec)
    rdm1 = np.array(
        [[np.vdot(state, e @ state) for e in row] for row in fock_space.hoppings(len(h))]
    ).T
    step = len(h) // n
    return energy, np.array([rdm1[s::step, s::step] for s in range(len(impurity.h1))])


def energy_of_rdms(impurity, rdm1, rdm2):
    weights = [0.5 if s == t else 1 for s, t in impurity.spins.pairs]
    one_body = impurity.spins.occupancy * np.einsum("spq,sqp", impurity.h1, rdm1)
    return one_body + np.einsum("x,xpqrs,xpqrs", weights, impurity.eri, rdm2)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "method", ["fci", "sparse fci", pytest.param("dmrg", marks=pytest.mark.dmrg)]
)
def test_the_ground_state_and_its_rdms_are_exact(case, method, monkeypatch):
    if method == "dmrg":
        pytest.importorskip("block2")
    if method == "sparse fci":
        monkeypatch.setattr(split, "DENSE", 2)
    impurity = random_impurity(*CASES[case])
    solver = solver_class(method.split()[-1])(impurity, SolverOptions(bond_dimension=100))
    solution, (energy, rdm1) = solver.solve(impurity.h1, None, 1e-9, silent), exact(impurity)
    rdm2 = solver.rdm2(impurity.h1, solution, silent)
    assert solution.energy == pytest.approx(energy, abs=1e-9)
    assert solution.rdm1 == pytest.approx(rdm1, abs=1e-7)
    assert energy_of_rdms(impurity, solution.rdm1, rdm2) == pytest.approx(energy, abs=1e-7)
    assert solver.diagnostics(impurity.h1, solution, silent) == []


@pytest.mark.parametrize("case", CASES)
def test_hartree_fock_is_stationary_by_diis_and_by_newton_steps(case):
    impurity = random_impurity(*CASES[case])
    solver, scf = solver_class("hf")(impurity, SolverOptions()), HartreeFock(impurity)
    solution = solver.solve(impurity.h1, None, 1e-9, silent)
    rdm2 = solver.rdm2(impurity.h1, solution, silent)
    assert energy_of_rdms(impurity, solution.rdm1, rdm2) == pytest.approx(solution.energy)
    start = scf.nearest(impurity.h1, impurity.mean_field_rdm1)
    for density in (solution.rdm1, scf._newton(impurity.h1, start, True, 1e-9, 30, silent).density):
        fock = impurity.h1 + GeneralIntegrals(impurity.eri, impurity.spins).veff(density)
        assert np.abs(fock @ density - density @ fock).max() < 1e-7


def test_fci_refuses_an_exchange_between_fragment_and_bath():
    eri = np.zeros((4,) * 4)
    eri[0, 2, 2, 0] = eri[2, 0, 0, 2] = 1
    with pytest.raises(SolverError, match="in one fragment"):
        split.SplitHamiltonian(eri, 2, 2, np.dtype(float))

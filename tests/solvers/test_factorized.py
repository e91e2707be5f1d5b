"""MP2, CCSD and (T) from factors, against PySCF's with the same fitted integrals."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pyscf import cc, gto, lib, mp

from dmet_mpi.common import silent
from dmet_mpi.solvers.factorized import ccsd
from dmet_mpi.solvers.factorized.problem import Channel, Problem
from dmet_mpi.solvers.factorized.response import Response
from dmet_mpi.solvers.factorized.triples import triples_energy

WATER = "O 0 0 0.1; H 0 0.8 -0.5; H 0.1 -0.7 -0.5"
MOLECULES = {
    "closed": (WATER, 0, 0),
    "open": (WATER, 1, 1),
    "no beta": ("H 0 0 0; H 0 0 1; H 0 1 2", 0, 3),
}


@cache
def reference(name):
    atoms, charge, spin = MOLECULES[name]
    mol = gto.M(atom=atoms, basis="6-31g", charge=charge, spin=spin, verbose=0)
    mf = mol.HF().density_fit().run(conv_tol=1e-13, conv_tol_grad=1e-9)
    factors = lib.unpack_tril(mf.with_df._cderi)
    plain = mf.undo_df()
    plain._eri = mf.with_df.get_eri()
    whole = cc.CCSD(plain).run(conv_tol=1e-11, conv_tol_normt=1e-8)
    levels, orbitals = (
        np.reshape(mf.mo_energy, (-1, mol.nao)),
        np.reshape(mf.mo_coeff, (-1, mol.nao, mol.nao)),
    )
    channels = [
        Channel(e[:n], e[n:], c.T @ factors @ c)
        for e, c, n in zip(levels, orbitals, mol.nelec, strict=False)
    ]
    return channels, [mp.MP2(plain).run().e_corr, whole.e_corr, whole.ccsd_t()], whole


def energies(channels, tolerance=1e-8):
    problem = Problem(tuple(channels))
    first = problem.first_order()
    amplitudes = ccsd.solve_ccsd(problem, first, tolerance, 60, silent)
    assert all(each.dtype == problem.dtype for each in amplitudes.doubles.values())
    triples = triples_energy(problem, amplitudes, 0.0, silent)
    return np.array([problem.energy(first), problem.energy(amplitudes), triples])


@pytest.mark.parametrize("room", [0, 1e9])
@pytest.mark.parametrize("name", MOLECULES)
def test_the_energies_are_pyscfs(name, room, monkeypatch):
    monkeypatch.setattr(ccsd, "LADDER_BYTES", room)
    channels, expected, _ = reference(name)
    assert energies(channels) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", ["closed", "open"])
def test_single_precision_and_the_shares_of_two_projectors_give_the_same(name):
    channels, expected, _ = reference(name)
    halves = [np.random.default_rng(0).normal(size=(c.nocc, 2)) / 3 for c in channels]
    shares = [
        energies(
            [
                replace(
                    c,
                    factors=c.factors.astype(np.float32),
                    projector=rest * np.eye(c.nocc) + sign * x @ x.T,
                )
                for c, x in zip(channels, halves, strict=True)
            ],
            1e-5,
        )
        for rest, sign in ((0, 1), (1, -1))
    ]
    assert sum(shares) == pytest.approx(expected, abs=1e-6)
    assert np.all(np.abs(shares[0]) > 1e-5) and np.all(np.abs(shares[1]) > 1e-5)


def response_of(channels):
    problem = Problem(tuple(channels))
    amplitudes = ccsd.solve_ccsd(problem, problem.first_order(), 1e-8, 60, silent)
    return Response(ccsd.Equations(problem, silent), amplitudes)


@pytest.mark.parametrize("name", ["closed", "open"])
def test_the_shares_of_two_projectors_add_up_to_pyscfs_density(name):
    channels, _, whole = reference(name)
    halves = [np.random.default_rng(0).normal(size=(c.nocc, 2)) / 3 for c in channels]
    total = np.array([np.diag(1.0 * (np.arange(len(c.fock)) < c.nocc)) for c in channels])
    for rest, sign in ((0, 1), (1, -1)):
        both = zip(channels, halves, strict=True)
        response = response_of(
            replace(c, projector=rest * np.eye(c.nocc) + sign * x @ x.T) for c, x in both
        )
        total += response.rdm1(response.multipliers(1e-8, 40))
    expected = np.reshape(whole.make_rdm1(), total.shape) * len(channels) / 2
    assert total == pytest.approx(expected, abs=1e-6)

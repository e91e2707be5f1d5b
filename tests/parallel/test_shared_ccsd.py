"""One CCSD on several ranks, against PySCF's with the same fitted integrals."""

import pickle
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from jobs import ROOT, errors, fault, faulty, results
from pyscf import cc, gto, lib, mp

from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.integrals.cluster import ThreeIndexIntegrals
from dmet_mpi.local_cc.cost import Size
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.solve import LoadedCluster
from dmet_mpi.solvers import Impurity, SolverOptions
from dmet_mpi.solvers.ccsd.solver import CcsdSolver

WATER = "O 0 0 0.1; H 0 0.8 -0.5; H 0.1 -0.7 -0.5"
# The last two have fewer orbitals of each kind than there are ranks.
MOLECULES = {
    "closed": (WATER, "6-31g", 0, 0),
    "open": (WATER, "6-31g", 1, 1),
    "tiny": ("H 0 0 0; H 0 0 1", "sto-3g", 0, 0),
    "no beta": ("H 0 0 0; H 0 0 1", "6-31g", 0, 2),
}
DOUBLE = TheoryOptions("ccsd(t)", 0.0, 1e-9, 60)
SINGLE = TheoryOptions("ccsd(t)", 1e-12, 1e-5, 60)

ETHANOL = ROOT / "tests" / "reference" / "molecules" / "ethanol.toml"
RDM2 = "dmet_mpi.solvers.ccsd.solver:CcsdSolver.rdm2"
STEP = "dmet_mpi.solvers.ccsd.equations:Equations.amplitude_step"


@cache
def reference(name):
    """The whole molecule as a cluster and as an impurity, and PySCF's results for both."""
    atoms, basis, charge, spin = MOLECULES[name]
    mol = gto.M(atom=atoms, basis=basis, charge=charge, spin=spin, verbose=0)
    fitted, n = mol.HF().density_fit().run(conv_tol=1e-13, conv_tol_grad=1e-9), mol.nao
    mf = fitted.undo_df()
    mf._eri = fitted.with_df.get_eri()
    whole = cc.CCSD(mf).run(conv_tol=1e-11, conv_tol_normt=1e-9, max_cycle=200)
    c, factors = np.reshape(mf.mo_coeff, (-1, n, n)), lib.unpack_tril(fitted.with_df._cderi)
    integrals = ThreeIndexIntegrals(tuple(lib.pack_tril(x.T @ factors @ x) for x in c))
    unit = np.array([np.eye(n)] * len(c))
    density = unit * (np.arange(n) < np.array(mol.nelec[: len(c)])[:, None, None])
    cluster = Cluster(unit, unit, density, unit * np.reshape(mf.mo_energy, (-1, 1, n)))
    impurity = Impurity(c.mT @ mf.get_hcore() @ c, integrals.dense(), mol.nelec, 1, density)
    return (
        LoadedCluster(cluster, integrals, (0.0, 0.0)),
        impurity,
        [mp.MP2(mf).run().e_corr, whole.e_corr, whole.ccsd_t()],
        (whole.e_tot - mol.energy_nuc(), whole.make_rdm1(), whole.make_rdm2()),
    )


def cluster_case(name, options, own=slice(None)):
    """With a looser level before the whole one, and a fragment of some mixed orbitals."""
    loaded, impurity = reference(name)[:2]
    n, cluster = impurity.norb, loaded.cluster
    mixed = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    loaded = replace(loaded, cluster=replace(cluster, own=cluster.own @ mixed[:, own]))
    counts = np.array([[o, n - o] for o in impurity.nelec[: len(impurity.h1)]])
    return loaded, np.array([counts // 2, counts]), options


@pytest.mark.thorough
@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_every_member_of_a_team_gets_pyscfs_results(launch, tmp_path, ranks):
    clusters = {(name, "double"): cluster_case(name, DOUBLE) for name in MOLECULES}
    for k, own in enumerate((slice(5), slice(5, None))):
        clusters["closed", k] = cluster_case("closed", SINGLE, own)
    impurities = {name: (reference(name)[1], 200) for name in MOLECULES}
    closed = reference("closed")[1]
    impurities["CCSD"], impurities["Hartree-Fock"] = (
        (closed, 2),
        (replace(closed, h1=closed.h1 / 2), 1),
    )
    (tmp_path / "cases").write_bytes(pickle.dumps((clusters, impurities)))
    job = launch.python(Path(__file__).with_name("shared_ccsd.py"), ranks=ranks)
    assert job.returncode == 0, job.stdout + job.stderr
    for rank in range(ranks):
        found = pickle.loads((tmp_path / f"found.{rank}").read_bytes())
        for name in MOLECULES:
            energies, (energy, rdm1, rdm2) = reference(name)[2:]
            assert found[name, "double"] == pytest.approx(energies, abs=1e-8)
            assert found[name][0] == pytest.approx(energy, abs=1e-8)
            assert np.abs(2 / len(found[name][1]) * found[name][1] - rdm1).max() < 1e-6
            assert np.abs(found[name][2] - rdm2).max() < 1e-6
        shares = found["closed", 0] + found["closed", 1]
        assert shares == pytest.approx(reference("closed")[2], abs=1e-6)
        assert "CCSD amplitude equations did not converge" in found["CCSD"]
        assert "Hartree-Fock equations did not converge" in found["Hartree-Fock"]


@pytest.mark.mpi
@pytest.mark.slow
def test_a_shared_impurity_stops_fails_and_restarts_on_other_ranks(launch, tmp_path):
    """All of the molecule is one impurity of 54 orbitals, with exact integrals."""
    whole = "system.basis=6-31g*", f"fragments.atoms=[{list(range(9))}]", "fit.method=none"
    line = ETHANOL, "--output=out", *(f"--set={each}" for each in whole)
    job = launch(*line, ranks=2, env=faulty(fault(STEP, "fail", "broken", 2, 1)))
    assert job.returncode == 1 and len(errors(job)) == 1 and "broken" in job.stderr
    job = launch(*line, "--restart", ranks=2, env=faulty(fault(RDM2, "send", "SIGUSR1", 1, 1)))
    assert job.returncode == 75, job.stdout + job.stderr
    job = launch(*line, "--restart", ranks=3, env=faulty(fault(STEP, "fail", "again")))
    assert job.returncode == 0, job.stdout + job.stderr
    atoms = tomllib.loads(ETHANOL.read_text())["system"]["atoms"]
    mf = gto.M(atom=atoms, basis="6-31g*", verbose=0).RHF().run(conv_tol=1e-11)
    expected = cc.CCSD(mf).run(conv_tol=1e-9).e_tot
    assert results(tmp_path)["energy"] == pytest.approx(expected, abs=1e-6, rel=0)


def test_only_large_problems_ask_for_more_ranks():
    small, large = Size(5, 20, 1), Size(20, 120, 1)
    assert small.useful_ranks(SINGLE) == 1 and large.useful_ranks(SINGLE) >= 16
    options = replace(SINGLE, theory="ccsd")
    assert large.memory(options, 500, 4) < 0.6 * large.memory(options, 500)
    ranks = [CcsdSolver.useful_ranks(2 * o, (o, o), True, SolverOptions()) for o in (10, 30)]
    assert ranks[0] == 1 and ranks[1] >= 4

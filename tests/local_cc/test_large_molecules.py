"""The paths that only a large molecule takes, which a small one is here made to take."""

import re

import numpy as np
import pytest
import scipy.linalg
from parallel.jobs import results
from pyscf import gto

import dmet_mpi
from dmet_mpi.driver.planning import make_plan
from dmet_mpi.input import load_input
from dmet_mpi.mean_field.following import Following
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.numerics.cholesky import ShelvedCholesky
from dmet_mpi.orbitals import overlap
from dmet_mpi.parallel.machine import Place, this_place
from dmet_mpi.scratch import Shelf
from dmet_mpi.workflows.base import Part
from dmet_mpi.workflows.groups import group_count

DIMER = "O 0 0 0; H 0.1 0 1; H 0.9 0.3 -0.3; O 0 0 3; H 0.1 0 4; H 0.8 0.3 2.7"
SYSTEM = {"kind": "molecule", "atoms": DIMER, "basis": "6-31g"}
AS_LARGE = """
import sys
from dmet_mpi.cli import main
from dmet_mpi.local_cc import requirements
from dmet_mpi.mean_field import hartree_fock
from dmet_mpi.numerics import dense, team
from dmet_mpi.orbitals import overlap
team.WORTH_SHARING = dense.WORTH_HELP = hartree_fock.FEWEST = requirements.ROUGH_FROM = 0
overlap.MANY = 10
sys.exit(main(["dimer.toml", "--output=out"]))
"""

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def box_of_waters(edge):
    places = 3.0 * np.indices((edge,) * 3).reshape(3, -1).T
    return "; ".join(f"O {x} {y} {z}; H {x + 1} {y} {z}; H {x} {y + 1} {z}" for x, y, z in places)


def symmetric(size, seed):
    matrix = np.random.default_rng(seed).standard_normal((size, size))
    return matrix + matrix.T


@pytest.mark.parametrize("change", [1e-3, 1.0])
def test_followed_orbitals_span_what_lapacks_eigenvectors_do(change):
    """The large change makes it diagonalise again."""
    fock = np.diag(np.r_[np.linspace(-3, -0.5, 8), np.linspace(0.2, 4, 22)]) + symmetric(30, 0) / 50
    eig, later = Following((8, 8)), fock + change * symmetric(30, 1)
    eig(fock)
    found, expected = eig(later)[1], np.linalg.eigh(later)[1][:, :8]
    np.testing.assert_allclose(found.T @ found, np.eye(30), atol=1e-13)
    np.testing.assert_allclose(found[:, :8] @ found[:, :8].T, expected @ expected.T, atol=1e-5)


def test_many_nearly_dependent_vectors_become_scipys_polar_factor(monkeypatch):
    monkeypatch.setattr(overlap, "MANY", 0)
    left, _, right = np.linalg.svd(symmetric(30, 2)[:, :20], full_matrices=False)
    vectors = left * np.geomspace(1, 1e-5, 20) @ right
    found = overlap.orthonormalized(vectors)
    np.testing.assert_allclose(found.T @ found, np.eye(20), atol=1e-12)
    np.testing.assert_allclose(found, scipy.linalg.polar(vectors)[0], atol=1e-6)


def test_a_factor_in_scratch_files_solves_as_numpy_does():
    matrix, edges = symmetric(20, 3) + 30 * np.eye(20), [0, 7, 14, 20]
    factor = ShelvedCholesky(
        lambda k: matrix[edges[k] :, edges[k] : edges[k + 1]].copy(), edges, Shelf("a test", 0)
    )
    np.testing.assert_allclose(factor.solve(np.ones(20)), np.linalg.solve(matrix, np.ones(20)))


@pytest.mark.thorough
def test_ranges_of_the_auxiliary_functions_change_no_correction_and_no_part(monkeypatch):
    system = SYSTEM | {"basis_correction": True, "monomers": [[0, 1, 2], [3, 4, 5]]}
    tables = {"system": system, "dmet": {"theory": "mp2"}}
    whole = dmet_mpi.run(tables)
    monkeypatch.setattr("dmet_mpi.integrals.direct_fit.ROOM", 9e4)
    cut = dmet_mpi.run(tables)
    assert cut.basis_correction == pytest.approx(whole.basis_correction, abs=1e-7)
    parts = whole.interaction["decomposition"]
    assert cut.interaction["decomposition"] == pytest.approx(parts, abs=1e-7)


@pytest.mark.thorough
def test_domains_keep_the_dispersion_of_the_whole_mp2():
    """Two stacked ethenes. test_theory.py holds the whole MP2 to PySCF's."""
    flat = [
        ("C", 0.67, 0),
        ("C", -0.67, 0),
        *(("H", x, y) for x in (1.23, -1.23) for y in (0.92, -0.92)),
    ]
    atoms = "; ".join(f"{s} {x + z / 9} {y} {z}" for z in (0, 3.6) for s, x, y in flat)
    system = SYSTEM | {"atoms": atoms, "monomers": [list(range(6)), list(range(6, 12))]}
    local, whole = (
        dmet_mpi.run({"system": system, "dmet": {"theory": "mp2", "domains": flag}}).interaction
        for flag in (True, False)
    )
    assert local["parts"]["mp2"] == pytest.approx(whole["parts"]["mp2"], rel=0.02)
    assert local["error_estimate"] > whole["error_estimate"] == 0


@pytest.mark.thorough
@pytest.mark.mpi
def test_ranks_that_share_the_dense_algebra_find_pyscfs_mean_field(launch, tmp_path):
    (path := tmp_path / "dimer.toml").write_text(
        f'[system]\nkind = "molecule"\nbasis = "6-31g"\natoms = "{DIMER}"\n'
        '[dmet]\ntheory = "ccsd"\ndomains = true\n'
    )
    job = launch.python("-c", AS_LARGE, ranks=3)
    assert job.returncode == 0, job.stdout + job.stderr
    expected = gto.M(atom=DIMER, basis="6-31g", verbose=0).RHF().density_fit().run().e_tot
    assert results(tmp_path)["mean_field_energy"] == pytest.approx(expected, abs=1e-6)
    assert results(tmp_path)["energy"] == pytest.approx(dmet_mpi.run(path).energy, abs=5e-6)


def test_a_check_plans_for_the_node_that_is_described(launch, tmp_path):
    """125 waters in def2-TZVP have 5,375 functions, and 1.6 TB of whole three-centre integrals."""
    atoms = box_of_waters(5)
    (tmp_path / "box.toml").write_text(
        f'[system]\nkind = "molecule"\nbasis = "def2-tzvp"\natoms = "{atoms}"\nsolvent = "water"\n'
        '[dmet]\ntheory = "ccsd(t)"\n'
    )
    job = launch("box.toml", "--check", "--node-cores=4", "--node-memory=48GB")
    assert job.returncode == 0, job.stderr
    assert "1 node of 4 cores and 48 GB" in job.stdout
    assert re.search(r"Estimated time +about [\d.]+ (h|min) on 4 cores", job.stdout)
    refused = launch("box.toml", "--check", "--ranks=8", "--node-memory=2")
    assert refused.returncode == 2 and "2 GB" in refused.stderr and "nodes" not in refused.stderr


def test_domains_become_the_whole_mp2_as_the_threshold_falls():
    system = {"kind": "molecule", "atoms": "O 0 0 0; O 0 0 1.21", "basis": "6-31g", "spin": 2}
    local, whole = (
        dmet_mpi.run({"system": system, "dmet": {"theory": "mp2", "domains": flag}}, overrides=keys)
        for flag, keys in ((True, ["bath.threshold=1e-7"]), (False, []))
    )
    assert local.energy == pytest.approx(whole.energy, abs=1e-6)


def test_the_order_of_the_atoms_does_not_decide_on_domains():
    """C14H30 lies exactly at the size from which they are used."""
    symbols, places = (
        np.array(["C"] * 14 + ["H"] * 30),
        1.5 * np.indices((4, 4, 3)).reshape(3, -1).T,
    )
    for seed in range(6):
        order = np.random.default_rng(seed).permutation(44)
        atoms = "; ".join("{} {} {} {}".format(symbols[k], *places[k]) for k in order)
        system = {"kind": "molecule", "atoms": atoms, "basis": "6-31g"}
        (calculation,) = load_input({"system": system, "dmet": {"theory": "ccsd"}}).calculations
        assert make_plan(calculation, OwnParts(), [this_place()]).needs.has_domains


@pytest.mark.parametrize(("memory", "groups"), [(1e11, 2), (3.5e9, 1)])
def test_molecules_whose_integrals_would_go_to_disk_do_not_run_side_by_side(memory, groups):
    system = SYSTEM | {"atoms": box_of_waters(3), "basis": "cc-pvdz"}
    (calculation,) = load_input({"system": system, "dmet": {"theory": "ccsd"}}).calculations
    node = Place("node", frozenset(range(2)), 2, memory)
    assert group_count([Part(name, calculation) for name in "ab"], [node] * 2) == groups

"""Point operations, counted against the orders of the groups and checked on all integrals."""

import numpy as np
import pytest
from molecule_samples import WATER, chain, molecule, solve
from pyscf import gto, scf
from scipy.spatial.transform import Rotation

from dmet_mpi.common import silent
from dmet_mpi.systems.molecule.hamiltonian import MoleculeOptions
from dmet_mpi.systems.molecule.pyscf_object import hamiltonian_of

METHANE = "C 0 0 0; H .63 .63 .63; H .63 -.63 -.63; H -.63 .63 -.63; H -.63 -.63 .63"
RING = [("H", (1.2 * np.cos(k * np.pi / 3), 1.2 * np.sin(k * np.pi / 3), 0)) for k in range(6)]
WITH_F = [*gto.basis.load("sto-3g", "O"), [2, [1.0, 1.0]], [3, [1.2, 1.0]]]


def displaced(atom):
    rotation = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    return [(name, rotation @ at + [1, 2, -3]) for name, at in gto.format_atom(atom, unit=1)]


def assert_symmetries(system, count):
    result = solve(system)
    operations = system.symmetry.point_operations(result)
    assert len(operations) == count
    eri = system.eri(result, np.eye(system.norb)[None], silent)
    same_site = system.orbital_sites[:, None] == system.orbital_sites
    for matrix in (each.toarray() for each in operations):
        np.testing.assert_allclose(matrix.T @ matrix, np.eye(system.norb), atol=1e-9)
        for kept in (result.hcore, result.density[0]):
            np.testing.assert_allclose(matrix.T @ kept @ matrix, kept, atol=1e-8)
        moved = system.eri(result, matrix[None], silent)
        assert np.abs(moved - eri).max() < 1e-8
        # Each atom's orbitals go to those of one atom, and some to another's.
        weights = same_site @ matrix**2
        np.testing.assert_allclose(weights.max(axis=0), 1, atol=1e-9)
        assert np.diag(weights).min() < 1e-9


@pytest.mark.parametrize(
    ("atom", "options", "count"),
    [
        (WATER, {"basis": {"O": WITH_F, "H": "sto-3g"}}, 2),
        (WATER, {"basis": "cc-pvdz", "localization": "meta-lowdin"}, 2),
        (WATER, {"basis": "6-31g*", "localization": "iao"}, 2),
        (METHANE, {}, 23),
        (RING, {}, 11),
        (chain(4), {}, 1),
        ("N 0 0 0; N 0 0 1.1", {}, 4),
        ("Cl 0 0 0; Cl 0 0 2", {"basis": "lanl2dz", "ecp": "lanl2dz"}, 4),
        ("Li 0 0 0; H 0 0 1.6", {}, 0),
        ("He 0 0 0", {}, 0),
        ("O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.75701 -0.469", {}, 0),
    ],
)
def test_operations_in_any_orientation(atom, options, count):
    assert_symmetries(molecule(displaced(atom), **options)[1], count)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"atom": WATER, "basis": "6-31g*", "cart": True}, 2),
        ({"atom": "H1 0 0 0; H2 0 0 1", "basis": {"H1": "sto-3g", "H2": "sto-3g"}}, 1),
        ({"atom": "H1 0 0 0; H2 0 0 1", "basis": {"H1": "sto-3g", "H2": "sto-6g"}}, 0),
        ({"atom": "He 0 0 0; ghost-He 0 0 1", "basis": "6-31g"}, 0),
        ({"atom": "ghost-H 0 0 -1; He 0 0 0; ghost-H 0 0 1", "basis": "6-31g"}, 1),
    ],
)
def test_labels_ghosts_and_cartesian_functions(options, count):
    mf = scf.RHF(gto.M(**options, verbose=0)).run(conv_tol=1e-13, conv_tol_grad=1e-9)
    assert_symmetries(hamiltonian_of(mf, MoleculeOptions()), count)

"""Magnetic starts. Expected counts are those of Hund's first rule for the ions."""

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.scf import hf

import dmet_mpi
from dmet_mpi.mean_field.moments import lost_moments, magnetic_start
from dmet_mpi.orbitals.overlap import Overlap
from dmet_mpi.systems.molecule.hamiltonian import atom_sites

pytestmark = pytest.mark.filterwarnings("ignore:Function int1e_r")  # PySCF, on its own integrals
PSEUDO = {"basis": "gth-szv-molopt-sr", "pseudo": "gth-pade"}


def start(metal, keys, moments=None, spin=0):
    """The electrons of each spin in the orbitals with some label, of two units of an oxide."""
    atoms = [(symbol, (0, 0, 3.0 * k)) for k, symbol in enumerate([metal, "O"] * 2)]
    mol = gto.M(atom=atoms, verbose=0, **keys)
    overlap = Overlap(mol.intor("int1e_ovlp"))
    guess = overlap.root @ hf.init_guess_by_minao(mol) @ overlap.root / 2
    hcore = overlap.inverse_root @ hf.get_hcore(mol) @ overlap.inverse_root
    density = magnetic_start(mol, atom_sites(mol)[0], guess, hcore, spin, moments)
    assert np.linalg.eigvalsh(density).max() < np.linalg.eigvalsh(guess).max() + 0.1
    return lambda label: density.diagonal(0, 1, 2)[:, mol.search_ao_label(label)].sum(axis=1)


@pytest.mark.parametrize("given", [True, False], ids=["given", "by default"])
@pytest.mark.parametrize(
    ("metal", "keys", "shell", "moment"),
    [
        ("Ni", PSEUDO, "3d", 2),
        ("Cu", PSEUDO, "3d", 1),
        ("Mn", PSEUDO, "3d", 5),
        ("Co", {"basis": "6-31g"}, ".d", 3),
        ("Pd", {"basis": "sto-3g"}, "4d", 2),
    ],
)
def test_a_metal_has_its_moment_in_its_outer_d_shell(metal, keys, shell, moment, given):
    count = start(metal, keys, [moment, 0, -moment, 0] if given else None)
    assert count(f"0 {metal} {shell}") == pytest.approx([5, 5 - moment], abs=0.1)
    assert count(f"2 {metal} {shell}") == pytest.approx([5 - moment, 5], abs=0.1)
    assert np.ptp(count("1 O")) < 0.02


def test_the_electrons_that_nickel_gives_up_fill_the_oxygen():
    assert start("Ni", PSEUDO)("1 O") == pytest.approx([4, 4], abs=0.1)


@pytest.mark.parametrize("spin", [4, -4])
def test_a_net_spin_makes_the_moments_parallel(spin):
    up, down = start("Ni", PSEUDO, spin=spin)("Ni 3d")
    assert up - down == pytest.approx(spin, abs=0.1)


def test_a_reversed_moment_is_named():
    assert not lost_moments([2, -2, 0], np.array([1.6, -1.6, -0.1]), 0)
    assert not lost_moments([-2, -2], np.array([1.6, 1.6]), 4)
    assert "(atoms 1)" in lost_moments([2, -2, 0], np.array([1.6, 0.9, 0]), 0)[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:S.2 is")
def test_two_manganese_ions_end_with_opposed_full_shells():
    """The reference is PySCF's UHF from its high-spin solution, with one ion's spins exchanged."""
    atoms = "Mn 1.38 0 0; Mn -1.38 0 0; O 0 1.242 0; O 0 -1.242 0"
    mol = gto.M(atom=atoms, basis="6-31g", verbose=0, spin=10)
    start = np.array([hf.init_guess_by_minao(mol) / 2] * 2)
    shells = mol.search_ao_label("Mn .d")
    start[1, shells] = start[1, :, shells] = 0
    density, second = (
        np.array(scf.UHF(mol).run(start).make_rdm1()),
        slice(*mol.aoslice_by_atom()[1, 2:]),
    )
    density[:, second, second] = density[::-1, second, second].copy()
    mol.spin = 0
    expected = scf.UHF(mol).run(density, max_cycle=200, conv_tol=1e-10)
    system = {"kind": "molecule", "atoms": atoms, "basis": "6-31g"}
    result = dmet_mpi.run(
        {
            "system": system,
            "mean_field": {"method": "uhf"},
            "fragments": {"atoms_per_fragment": 4},
            "solver": {"method": "hf"},
            "fit": {"method": "none"},
        }
    )
    assert expected.converged
    assert result.mean_field_energy == pytest.approx(expected.e_tot, abs=1e-7)
    moments = result.observables["spin_moments"]
    assert moments[0] == pytest.approx(-moments[1]) and abs(moments[0]) > 4.7

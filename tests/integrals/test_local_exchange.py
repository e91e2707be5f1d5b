"""J and K from the local fit, against PySCF's from the whole auxiliary basis."""

import numpy as np
import pytest
from pyscf import df, gto, lo

from dmet_mpi.common import silent
from dmet_mpi.integrals.local_exchange import LocalExchangeIntegrals
from dmet_mpi.integrals.pair_fit import atom_groups
from dmet_mpi.systems.molecule.local_exchange import LocalExchangeTwoBody


def fluorides(count, spacing=2.8):
    """A chain of HF with a centre of inversion."""
    half = [
        (name, np.array([x, 0, spacing * (k + 0.5) + z]))
        for k in range(count // 2)
        for name, x, z in (("F", 0, 0), ("H", 0.5, 0.8))
    ]
    return [(name, sign * point) for sign in (1, -1) for name, point in half]


@pytest.mark.parametrize(("spin", "room", "cart"), [(0, 1e9, False), (1, 0, True)])
def test_the_final_step_gives_the_energy_of_the_whole_fit(spin, room, cart):
    """Any determinant will do. With no room, all goes through scratch files."""
    mol = gto.M(atom=fluorides(4), basis="6-31g", charge=spin, spin=spin, cart=cart, verbose=0)
    mf = mol.HF().density_fit("cc-pvdz-jkfit").run(max_cycle=1)
    density = np.reshape(mf.make_rdm1(), (-1, mol.nao, mol.nao)) / (2 - spin)
    integrals = LocalExchangeIntegrals(mol, mf.with_df.auxmol, 1e-8, room)
    (coulomb, exchange), (j, k) = integrals.get_jk(density, silent), mf.get_jk(mol, density)
    assert np.abs(coulomb - j).max() < 1e-6 and np.abs(exchange - k).max() < 2e-3
    lowdin = lo.orth.lowdin(overlap := mf.get_ovlp())
    local = lowdin @ overlap @ density @ overlap @ lowdin
    error = (2 - spin) * np.vdot(density, k - exchange) / 2
    assert error > 1e-6
    assert integrals.energy_error(local, lowdin, silent) == pytest.approx(error, abs=1e-7)


def test_the_compression_of_distant_pairs_keeps_a_symmetry():
    mol = gto.M(atom=fluorides(4, 4.0), basis="6-31g", verbose=0)
    density, half = mol.RHF().get_init_guess()[None] / 2, mol.nao // 2
    signs = np.array([-1 if "p" in label else 1 for label in mol.ao_labels()])
    inversion = np.roll(np.diag(signs), half, axis=0)
    integrals = LocalExchangeIntegrals(mol, df.make_auxmol(mol, "cc-pvdz-jkfit"), 1e-8, 1e9)
    for matrix in integrals.get_jk((density + inversion @ density @ inversion) / 2, silent):
        assert np.abs(inversion @ matrix @ inversion - matrix).max() < 1e-10


def test_a_hydrogen_between_two_atoms_joins_neither():
    mol = gto.M(atom="F 0 0 -1.1; H 0 0 0; F 0 0 1.1; Li 0 5 0; H 0 6.5 0", charge=-1)
    assert [list(each) for each in atom_groups(mol)] == [[0], [1], [2], [3, 4]]


@pytest.mark.parametrize(
    ("atoms", "least_overlap", "suits"),
    [
        (fluorides(12), 1e-6, True),
        (fluorides(10), 1e-6, False),
        (fluorides(12), 0.9, False),
        ([("H", (0, 0, z)) for z in range(120)], 1e-6, False),
    ],
)
def test_it_is_kept_from_small_molecules_poor_bases_and_hydrogen(atoms, least_overlap, suits):
    mol = gto.M(atom=atoms, basis="sto-3g", verbose=0)
    two_body = LocalExchangeTwoBody(mol, df.make_auxmol(mol, "cc-pvdz-jkfit"), 0)
    assert two_body.suits(least_overlap) == suits

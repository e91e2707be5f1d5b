"""Lattices, against a hopping matrix built bond by bond and PySCF's Hartree-Fock on it."""

import itertools
import tracemalloc

import numpy as np
import pytest
from pyscf import gto, scf

import dmet_mpi
from dmet_mpi.common import silent
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.input import load_input
from dmet_mpi.method.system import build_hamiltonian, mean_field_options

SIGNS = {"periodic": 1, "antiperiodic": -1, "open": 0}


def mean_field(shape, tile, table=(), **system):
    tables = {
        "system": {"kind": "hubbard", "shape": shape, "U": 4, **system},
        "mean_field": {"method": "uhf", **dict(table)},
        "fragments": {"shape": tile},
    }
    calculation = load_input(tables).calculations[0]
    return build_hamiltonian(calculation).mean_field(
        mean_field_options(calculation.settings), calculation.fragments, silent
    )


def hopping(shape, boundary, t_prime):
    matrix = np.zeros((np.prod(shape),) * 2)
    for site, step in itertools.product(
        np.ndindex(*shape), itertools.product(range(-2, 3), repeat=len(shape))
    ):
        amplitude = {1: 1.0, 4 if len(shape) == 1 else 2: t_prime}.get(np.dot(step, step), 0.0)
        end = np.add(site, step)
        for position, length, edge in zip(end, shape, boundary, strict=True):
            amplitude *= 1 if 0 <= position < length else SIGNS[edge]
        matrix[np.ravel_multi_index(site, shape), np.ravel_multi_index(end % shape, shape)] -= (
            amplitude
        )
    return matrix


LATTICES = [
    ([8], [2], ["antiperiodic"]),
    ([6], [3], ["open"]),
    ([4, 4], [2, 1], ["periodic", "antiperiodic"]),
    ([6, 4], [3, 1], ["antiperiodic", "antiperiodic"]),
    ([4, 3], [1, 1], ["periodic", "open"]),
    ([4, 2, 2], [1, 1, 1], ["periodic", "periodic", "open"]),
]


@pytest.mark.parametrize(("shape", "tile", "boundary"), LATTICES)
def test_hopping_and_neel_state(shape, tile, boundary):
    ours, matrix = (
        mean_field(shape, tile, boundary=boundary, t_prime=0.15),
        hopping(shape, boundary, 0.15),
    )
    cells, n = ours.translations, len(matrix)
    assert cells.expand(ours.hcore[None])[0] == pytest.approx(matrix, abs=1e-12)

    mol = gto.M(verbose=0)
    mol.nelectron = n
    uhf = scf.UHF(mol)
    uhf.get_hcore, uhf.get_ovlp = lambda *_: matrix, lambda *_: np.eye(n)
    uhf._eri = np.zeros((n,) * 4)
    uhf._eri[(np.arange(n),) * 4] = 4
    up = 1 - np.indices(shape).sum(axis=0).ravel() % 2
    uhf.run(np.array([np.diag(up), np.diag(1 - up)], dtype=float), conv_tol=1e-13, max_cycle=200)
    assert ours.energy == pytest.approx(uhf.e_tot, abs=1e-9)
    assert cells.expand(ours.density) == pytest.approx(np.array(uhf.make_rdm1()), abs=1e-5)


@pytest.mark.parametrize(("shape", "tile", "boundary"), LATTICES)
def test_stored_matrices_act_as_their_plain_form(shape, tile, boundary):
    cells = mean_field(shape, tile, boundary=boundary).translations
    random = np.random.default_rng(0)
    stored = random.normal(size=(cells.orbitals.size, len(cells.cell)))
    plain = cells.expand(stored[None])[0]
    assert plain[:, cells.cell] == pytest.approx(stored)
    assert cells.symmetrize(stored) == pytest.approx((plain + plain.T)[:, cells.cell] / 2)
    assert cells.diagonal(stored) == pytest.approx(np.diag(plain))
    levels = np.repeat(
        np.linalg.eigvalsh(cells.to_k(cells.symmetrize(stored))), cells.weights, axis=0
    )
    assert np.sort(levels.ravel()) == pytest.approx(np.linalg.eigvalsh(plain + plain.T) / 2)


def test_each_spin_keeps_its_electrons_under_smearing():
    ours = mean_field([6, 6], [2, 2], {"smearing_beta": 20}, electrons=31, spin=3)
    assert ours.translations.diagonal(ours.density).sum(axis=1) == pytest.approx(
        [17, 14], abs=1e-10
    )


@pytest.mark.parametrize(("method", "electrons"), [("rhf", 36), ("uhf", 32)])
def test_a_degenerate_fermi_level_gets_smearing(method, electrons):
    chosen, given = (
        mean_field([6, 6], [2, 2], {"method": method} | table, electrons=electrons, U=8)
        for table in ({}, {"smearing_beta": 100})
    )
    assert "smearing_beta = 100 was chosen" in chosen.warnings[0] and chosen.energy == given.energy


def test_an_unconverged_mean_field_is_an_error_unless_allowed():
    with pytest.raises(MeanFieldError, match="allow_unconverged"):
        mean_field([6, 6], [2, 2], {"max_iterations": 1})
    ours = mean_field([6, 6], [2, 2], {"max_iterations": 1, "allow_unconverged": True})
    assert not ours.converged and ours.warnings


@pytest.mark.thorough
def test_a_large_lattice_stores_no_matrix_of_its_size():
    tables = {
        "system": {"kind": "hubbard", "shape": [60, 60], "U": 8},
        "mean_field": {"method": "uhf"},
        "fragments": {"shape": [2, 2]},
    }
    tracemalloc.start()
    result = dmet_mpi.run(tables)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 8 * 3600**2
    # The paper's 6x6 value: this deep in the Mott phase the lattice's size hardly matters.
    assert result.energy_per_site == pytest.approx(-0.51685, abs=3e-4)

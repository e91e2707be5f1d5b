"""DMET with the DMRG solver, from the input to the energy."""

import pytest

import dmet_mpi

pytestmark = [pytest.mark.dmrg, pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")]


@pytest.fixture(autouse=True)
def block2():
    pytest.importorskip("pyblock2")


def lattice(shape, tile, method, electrons, **solver):
    return {
        "system": {"kind": "hubbard", "shape": shape, "U": 8, "electrons": electrons},
        "mean_field": {"method": method},
        "fragments": {"shape": tile},
        "solver": {"method": "dmrg", **solver},
    }


@pytest.mark.parametrize(("method", "electrons"), [("rhf", 10), ("uhf", 12)])
def test_dmrg_gives_the_energy_of_fci(method, electrons):
    tables = lattice([12], [2], method, electrons)
    ours, exact = dmet_mpi.run(tables), dmet_mpi.run(tables, overrides=["solver.method=fci"])
    assert ours.converged
    assert ours.energy_per_site == pytest.approx(exact.energy_per_site, abs=1e-6)


@pytest.mark.slow
def test_dmrg_solves_a_4x2_fragment_in_less_memory_than_fci_needs():
    tables = lattice([8, 8], [4, 2], "uhf", 64, bond_dimension=200, max_memory_gb=8)
    with pytest.raises(dmet_mpi.InputError, match="16 orbitals"):
        dmet_mpi.run(tables, overrides=["solver.method=fci"])
    result = dmet_mpi.run(tables)
    assert result.converged
    # A larger fragment gains a little correlation over the paper's 2x2 value.
    assert 1.02 * -0.51685 < result.energy_per_site < -0.51685

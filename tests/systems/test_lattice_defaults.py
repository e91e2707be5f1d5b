"""The mean field and the spin that a lattice takes where its input leaves them open."""

import numpy as np
import pytest
from test_generalized import EXPECTED, hubbard, with_keys

import dmet_mpi
from dmet_mpi.input import load_input
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.method.system import build_hamiltonian
from dmet_mpi.systems.lattice.search.trials import Trials

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def lattice(name, shape, U, **system):
    return hubbard(shape, U, [1] * len(shape), {"kind": "lattice", "name": name} | system)


def in_field(shape, U, field, sites=None, **system):
    pins = [{"sites": f"0-{(sites or np.prod(shape)) - 1}", "field": field}]
    return hubbard(shape, U, [2] + [1] * (len(shape) - 1), {"pinning": pins} | system)


def read(tables):
    return load_input(tables).calculations[0]


def test_a_fragment_shape_alone_gives_table_1_of_the_paper():
    result = dmet_mpi.run(hubbard([6, 6], 8, [2, 2]))
    assert result.energy_per_site == pytest.approx(-0.51685, abs=1e-5)


def test_the_triangular_lattice_finds_its_120_degree_state():
    """The reference case has that state in closed form."""
    result = dmet_mpi.run(lattice("triangular", [12, 12], 8) | {"solver": {"method": "hf"}})
    assert result.energy == pytest.approx(EXPECTED["triangular"]["expect"]["energy"], abs=1e-5)


@pytest.mark.parametrize(("electrons", "exact"), [(10, -17.510), (14, -11.869)])
def test_a_doped_lattice_takes_no_ferromagnetic_rows(electrons, exact):
    """The energies are from exact diagonalisation. The rows lie 7 to 10 % above them."""
    result = dmet_mpi.run(hubbard([4, 4], 8, [2, 1], {"electrons": electrons}))
    assert result.converged and result.energy == pytest.approx(exact, rel=0.04)


@pytest.mark.parametrize(
    ("shape", "tile", "electrons", "exact"),
    [([3, 3], [3, 1], 10, -6.291), ([4, 2], [2, 1], 6, -12.555), ([4, 3], [2, 1], 6, -13.996)],
)
def test_a_small_closed_shell_is_not_fitted_by_an_excited_state(shape, tile, electrons, exact):
    """The energies are from exact diagonalisation. That fit lies about 30 % above them."""
    result = dmet_mpi.run(hubbard(shape, 4, tile, {"electrons": electrons}))
    assert result.converged and result.energy == pytest.approx(exact, rel=0.05)


TRIANGULAR = lattice("triangular", [6, 6], 8)


@pytest.mark.parametrize(
    ("tables", "method", "start"),
    [
        (lattice("chain", [24], 8), "rhf", None),
        (lattice("square", [24, 1], 8), "rhf", None),
        (lattice("square", [24, 2], 8), "uhf", "neel"),
        (lattice("square", [100, 100], 4), "uhf", "neel"),
        (lattice("square", [8, 8], 8, t_prime=-0.9), "uhf", "moments"),  # J2 > J1 / 2: rows
        (lattice("square", [6, 6], -4), "rhf", "charge"),
        (lattice("square", [6, 6], 2, V=1), "rhf", "charge"),  # 4 V > U
        (lattice("cubic", [6, 6, 6], 2, electrons=100), "rhf", None),
        # Hartree-Fock orders this lattice from U = 2.23 (Sorella and Tosatti, EPL 19, 699).
        (lattice("honeycomb", [6, 6], 2), "rhf", None),
        (lattice("honeycomb", [6, 6], 2.5), "uhf", "neel"),
        (lattice("kagome", [4, 4], 10), "ghf", "spiral"),
        (TRIANGULAR | {"solver": {"method": "ccsd"}}, "uhf", "neel"),
        (TRIANGULAR | {"output": {"files": "fcidump"}}, "uhf", "neel"),
        (TRIANGULAR | {"mean_field": {"method": "rhf"}}, "rhf", None),
        (in_field([6, 6], 8, 0.5), "ghf", "moments"),  # the spins flop and cant
        (in_field([6, 6], 8, 0.5, spin=0), "uhf", None),
        (in_field([4, 3], 8, 0.5, boundary="open"), "ghf", "moments"),
        (lattice("square", [6, 6], 8, electrons=26), "rhf", None),
        (lattice("square", [6, 6], 8, electrons=30), "uhf", "neel"),
        (lattice("triangular", [6, 6], 12, electrons=34), "ghf", "spiral"),  # nearly an insulator
    ],
)
def test_the_order_that_is_chosen(tables, method, start):
    chosen = read(tables).settings.mean_field
    assert (chosen.method, chosen.start) == (method, start)


@pytest.mark.parametrize(
    "tables",
    [
        TRIANGULAR,
        lattice("square", [8, 8], 8, t_prime=-0.9),
        lattice("honeycomb", [4, 4], 1),
        in_field([6, 6], 8, 0.5),
        in_field([24], 4, 1.0),
    ],
)
def test_the_resolved_settings_give_the_same_model_without_a_trial(tables, monkeypatch):
    first = read(tables)
    monkeypatch.delattr(Trials, "run")
    again = read(first.settings.model_dump(exclude_none=True))
    assert again.settings == first.settings
    assert build_hamiltonian(again).fingerprint() == build_hamiltonian(first).fingerprint()
    np.testing.assert_equal(vars(again.data.start), vars(first.data.start))


def test_a_check_without_time_gives_up_the_search_and_says_so():
    load_input(TRIANGULAR, deadline=(deadline := Deadline(-1)))
    assert "lowest mean field" in deadline.cuts[0]


def test_each_point_of_a_scan_has_its_own_order():
    scan = {"scan": {"key": "system.U", "values": [1, 4]}}
    points = load_input(lattice("honeycomb", [4, 4], 1) | scan).calculations
    assert [each.settings.mean_field.method for each in points] == ["rhf", "uhf"]
    assert not any(each.warnings for each in points)


def test_a_chain_above_its_saturation_field_is_polarised():
    """That field is sqrt(U^2 + 16) - U = 1.657, and a polarised chain has -h / 2 a site."""
    tables = in_field([24], 4, 2.0, boundary="antiperiodic")
    assert dmet_mpi.run(tables).energy_per_site == pytest.approx(-1, abs=1e-8)
    assert 0 < read(in_field([24], 4, 1.5)).settings.system.spin < 24


@pytest.mark.parametrize(
    ("tables", "spin"),
    [
        (in_field([24], 4, -2.0), -24),
        (in_field([24], 4, 2.0, spin=2), 2),
        (in_field([25], 4, -0.01), -1),
        (in_field([24], 4, 5.0, sites=12), 12),
        (in_field([10], 0, 1.3), 4),  # the two levels at -0.618 and +0.618 cross
        (in_field([24], 8, 0.01, electrons=10), 0),  # a chain is no ferromagnet (Lieb and Mattis)
        (in_field([24], -4, 0.6, electrons=20), 0),  # below the gap of its pairs
    ],
)
def test_the_spin_follows_the_fields(tables, spin):
    tables = with_keys(tables, fragments={"shape": [1]})
    assert read(tables).settings.system.spin == spin


@pytest.mark.parametrize(("field", "exact"), [(0.3, -5.834), (1.0, -6.563)])
def test_a_ring_in_a_field_has_the_energy_of_exact_diagonalisation(field, exact):
    assert dmet_mpi.run(in_field([10], 4, field)).energy == pytest.approx(exact, rel=0.015)


@pytest.mark.parametrize(
    ("shape", "U", "boundary", "spins"),
    [
        ([10], 2, "periodic", {0.5: 0, 1.5: 4}),
        ([10], 8, "periodic", {0.1: 0, 0.35: 2, 0.6: 4, 0.8: 6}),
        ([8], 4, "open", {0.2: 0, 0.5: 2, 1.0: 4, 1.4: 6}),
        ([3, 3], 4, "open", {0.2: 1, 1.0: 3, 2.2: 7}),
    ],
)
def test_the_spin_in_a_field_is_that_of_exact_diagonalisation(shape, U, boundary, spins):
    for field, spin in spins.items():
        tables = in_field(shape, U, field, boundary=boundary) | {"mean_field": {"method": "uhf"}}
        tables["fragments"] = {"shape": [1] * len(shape)}
        assert read(tables).settings.system.spin == spin


def test_a_solver_given_in_python_gets_a_mean_field_that_it_takes():
    result = dmet_mpi.run(TRIANGULAR | {"fit": {"method": "none"}}, solver="ccsd")
    assert result.density.shape == (2, 36, 36)

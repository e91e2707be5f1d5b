"""Pairing, non-collinear spins and complex hoppings: exact limits, and what each reduces to."""

import itertools
import json
from pathlib import Path

import fock_space
import numpy as np
import pytest
from scipy.optimize import fsolve
from test_lattices import INTERACTIONS, LADDER, bond, dense

import dmet_mpi
from dmet_mpi.errors import InputError
from dmet_mpi.report.plots.draw import draw_folder

CASES = Path(__file__).parents[1] / "reference" / "orders"
EXPECTED = json.loads((CASES / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")

TIGHT = {
    "dmet": {"energy_tolerance": 1e-9, "density_tolerance": 1e-7},
    "solver": {"tolerance": 1e-10, "electron_tolerance": 1e-10},
}
ONE_SHOT = {"fit": {"method": "none"}}


def hubbard(shape, U, tile, system=(), **tables):
    keys = {"kind": "hubbard", "shape": shape, "U": U, **dict(system)}
    return {"system": keys, "fragments": {"shape": tile}, **tables}


def with_keys(tables, **changes):
    return tables | {name: tables.get(name, {}) | keys for name, keys in changes.items()}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.slow] * (n in ("paired_U8", "attractive")))
        for n in EXPECTED
    ],
)
def test_reference_cases(name):
    """Each entry names its source."""
    case = EXPECTED[name]
    result = dmet_mpi.run(CASES / case["input"])
    found = result.record | {f"observables.{key}": v for key, v in result.observables.items()}
    assert result.converged
    # They are met far more closely than the entries ask.
    tolerance = min(case["tolerance"], 3e-5)
    assert {key: found[key] for key in case["expect"]} == pytest.approx(
        case["expect"], abs=tolerance
    )


@pytest.mark.thorough
def test_a_run_that_diis_holds_short_of_its_solution_goes_on_by_plain_steps():
    """The energy is libDMET's."""
    tables = hubbard([40, 40], 4, [2, 2], {"electrons": 1400}, mean_field={"method": "uhf"})
    result = dmet_mpi.run(with_keys(tables, fit={"region": "impurity"}))
    assert result.converged
    assert result.energy_per_site == pytest.approx(-1.0348, abs=5e-5)


SPACES = {
    "ghf": {"method": "ghf"},
    "spiral": {"wave_vector": [0.5]},
    "non-coplanar": {"moments": [[1, 1, 0], [0, 1, -1]], "magnetic_cell": [2]},
    "s": {"pairing": "s"},
    "d with magnetism": {"pairing": "d", "start": "neel"},
}


@pytest.mark.parametrize(("space", "terms"), list(itertools.product(SPACES, ("V", "J"))))
def test_a_bath_that_holds_everything_is_exact(space, terms):
    """Against exact diagonalisation of two cells of two orbitals, with every kind of term."""
    bonds = [bond(0, 1, [0], 0.5), bond(1, 0, [1], 0.2)]
    system = (
        LADDER
        | {"shape": [2], "electrons": 4, "V": bonds}
        | (INTERACTIONS["J"] if terms == "J" else {})
    )
    mean_field = SPACES[space] | (
        {"moments": [[1, 1, 0], [0, 1, -1]] * 2} if (space, terms) == ("non-coplanar", "V") else {}
    )
    tile = [2] if (space[0], terms) == ("d", "J") else [1]
    tables = {"system": {"kind": "lattice"} | system, "fragments": {"shape": tile}}
    result = dmet_mpi.run(tables | {"mean_field": mean_field} | ONE_SHOT)
    energy, state = fock_space.ground_state(*fock_space.with_spin(*dense(system)), 4)
    assert result.energy == pytest.approx(energy, abs=1e-7)
    spins = fock_space.spin_correlations(state, 4)[: 2 * tile[0], : 2 * tile[0]]
    assert np.sum(result.observables["correlations"][0]["spin"]) == pytest.approx(
        spins.sum(), abs=1e-6
    )


@pytest.mark.parametrize(
    ("U", "nelec", "mean_field"),
    [
        (4, (3, 3), {}),
        (4, (3, 1), {}),
        (-3, (2, 2), {"pairing": "s"}),
        (4, (2, 2), {"pairing": "d"}),
        (4, (3, 2), {"pairing": "d"}),
        (6, (3, 3), {"wave_vector": ["1/3"]}),
    ],
)
def test_a_ring_with_a_flux_is_exact(U, nelec, mean_field):
    """Against exact diagonalisation, with the whole twist on the bonds that cross the edge."""
    h, eri = np.zeros((6, 6), complex), np.zeros((6,) * 4)
    for i, (step, value) in itertools.product(range(6), ((1, -np.exp(0.1j * np.pi)), (2, 0.3))):
        h[(i + step) % 6, i] = value * np.exp(0.7j * np.pi * (i + step >= 6))
        eri[i, i, i, i] = U
    hoppings = [bond(0, 0, [1], -1) | {"phase": 0.1}, bond(0, 0, [2], 0.3)]
    system = {"kind": "lattice", "shape": [6], "U": U, "hoppings": hoppings, "twist": [0.7]}
    system |= {"electrons": sum(nelec), "spin": nelec[0] - nelec[1]}
    result = dmet_mpi.run({"system": system, "fragments": {"shape": [3]}, "mean_field": mean_field})
    assert result.converged
    exact = fock_space.ground_state(*fock_space.with_spin(h + h.conj().T, eri), nelec)[0]
    assert result.energy == pytest.approx(exact, abs=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("interacting", "region"),
    [
        (True, "fragment"),
        (False, "impurity"),
        pytest.param(True, "impurity", marks=pytest.mark.slow),
        pytest.param(False, "fragment", marks=pytest.mark.slow),
    ],
)
def test_each_space_reduces_to_the_collinear_real_one(region, interacting):
    tables = hubbard([6, 4], 5, [2, 1], {"boundary": ["antiperiodic", "periodic"]}, **TIGHT)
    tables |= {"fit": {"region": region}, "bath": {"interacting": interacting}}
    plain = dmet_mpi.run(tables := with_keys(tables, mean_field={"start": "neel"}))
    for keys in (
        {"mean_field": {"method": "ghf"}},
        {"mean_field": {"pairing": "d", "pairing_seed": 0}},
        {"system": {"boundary": "periodic", "twist": [1, 0]}},
        {"system": {"boundary": "periodic", "twist": [1 - 1e-9, 1e-9]}},
    ):
        result = dmet_mpi.run(with_keys(tables, **keys))
        assert result.converged
        assert result.energy_per_site == pytest.approx(plain.energy_per_site, abs=1e-8)
        for key in ("staggered_magnetization", "double_occupancy", "populations"):
            assert result.observables[key] == pytest.approx(plain.observables[key], abs=1e-6)
        for key, values in plain.observables["structure_factors"].items():
            found = result.observables["structure_factors"][key]
            assert np.array(found) == pytest.approx(np.array(values), abs=1e-5)


@pytest.mark.parametrize("U", [5 + 1e-9, 5 + 1e-6])
def test_noise_in_the_conserved_spin_does_not_stall_the_mixer(U):
    """Which runs stalled on it was a matter of rounding. The collinear run is the reference."""
    tables = hubbard([6, 4], U, [2, 1], {"boundary": ["antiperiodic", "periodic"]}, **TIGHT)
    tables = with_keys(tables, bath={"interacting": False}, mean_field={"start": "neel"})
    result = dmet_mpi.run(with_keys(tables, mean_field={"method": "ghf"}))
    assert result.converged and result.n_iterations < 20
    assert result.energy == pytest.approx(dmet_mpi.run(tables).energy, abs=1e-7)


def test_a_doped_lattice_with_a_zero_seed_stays_normal():
    tables = hubbard([16], 4, [2], {"electrons": 14}, fit={"region": "impurity"}, **TIGHT)
    tables["bath"] = {"interacting": False}
    paired = dmet_mpi.run(tables | {"mean_field": {"pairing": "s", "pairing_seed": 0}})
    assert paired.energy == pytest.approx(dmet_mpi.run(tables).energy, abs=1e-7)
    assert paired.observables["pairing"] < 1e-7


@pytest.mark.parametrize("terms", ["V", "antiperiodic"])
@pytest.mark.parametrize("space", ["spiral", "s"])
def test_hartree_fock_impurities_return_the_mean_field(space, terms):
    """The lattice's potential and the impurities' integrals are coded apart, and must agree."""
    system = {"kind": "lattice"} | LADDER | INTERACTIONS[terms] | {"twist": [0.2]}
    system |= {"U": [-4.0, -3.0], "electrons": 10} if space == "s" else {"U": [6.0, 5.0]}
    mean_field = {"pairing": "s"} if space == "s" else {"wave_vector": [1 / 3]}
    tables = {"system": system, "fragments": {"shape": [1]}, "mean_field": mean_field}
    tables["bath"] = {"interacting": True}
    result = dmet_mpi.run(tables | ONE_SHOT | {"solver": {"method": "hf"}})
    assert list(result.energies.values()) == pytest.approx([result.mean_field_energy] * 2, abs=1e-7)


@pytest.mark.parametrize("fit", ["ls", "alm"])
def test_the_attractive_mean_field_is_that_of_bcs_theory(fit):
    """The gap and number equations, solved here; and Wick's theorem for the charge at q = 0."""
    k = 2 * np.pi * np.arange(8) / 8
    levels, U, filling = -2 * np.add.outer(np.cos(k), np.cos(k)), -4, 0.75

    def averages(mu, gap):
        energies = np.hypot(levels - mu, gap)
        return energies, 1 - (levels - mu) / energies, gap / (2 * energies)

    def equations(x):
        _, filled, pairs = averages(*x)
        return filled.mean() - filling, U * pairs.mean() + x[1]

    energies, filled, pairs = averages(*fsolve(equations, [-0.5, 1], xtol=1e-12))
    tables = hubbard([8, 8], U, [2, 1], {"electrons": 48}, solver={"method": "hf"})
    result = dmet_mpi.run(tables | {"mean_field": {"pairing": "s"}, "fit": {"method": fit}})
    energy = np.mean(levels * filled) + U * (filling**2 / 4 + pairs.mean() ** 2)
    assert [result.energy, result.mean_field_energy] == pytest.approx([64 * energy] * 2, abs=1e-6)
    observed = result.observables
    assert observed["pairing"] == pytest.approx(pairs.mean(), abs=1e-7)
    assert abs(observed["bond_pairing"][0]["value"]) == pytest.approx(pairs.mean(), abs=1e-7)
    assert result.gap == pytest.approx(2 * energies.min(), abs=1e-6)
    factors = observed["structure_factors"]
    assert (factors["charge"][0][0], factors["spin"][0][0]) == pytest.approx(
        (4 * np.mean(pairs**2), 0), abs=1e-6
    )
    assert np.array(result.bands["momentum_distribution"][0]) == pytest.approx(filled / 2, abs=1e-5)


def test_the_structure_factors_of_free_electrons():
    """S(q) is the mean of n(k) [1 - n(k + q)], times 3/2 for spin and 2 for charge."""
    filled = np.abs(np.fft.fftfreq(12, 1 / 12)) <= 2
    exchange = np.array([np.mean(filled & ~np.roll(filled, q)) for q in range(12)])
    found = dmet_mpi.run(hubbard([12], 0, [2], {"electrons": 10}, **ONE_SHOT)).observables
    assert found["structure_factors"]["spin"] == pytest.approx(1.5 * exchange, abs=1e-7)
    assert found["structure_factors"]["charge"] == pytest.approx(2 * exchange, abs=1e-7)


def triangular(U, **mean_field):
    system = {"kind": "lattice", "name": "triangular", "shape": [6, 6], "U": U}
    return {"system": system, "fragments": {"shape": [1, 1]}, "mean_field": mean_field}


@pytest.mark.thorough
def test_the_triangular_lattice_orders_at_120_degrees(tmp_path):
    result = dmet_mpi.run(triangular(12, start="spiral"), output=tmp_path)
    moments = np.array(result.observables["moment_vectors"])[[0, 1, 6]]
    length = 2 * result.observables["order_parameter"]
    assert (result.converged, result.warnings) == (True, []) and length > 0.8
    assert moments[0] @ moments[1:].T == pytest.approx([-(length**2) / 2] * 2, abs=1e-5)
    spin = np.array(result.observables["structure_factors"]["spin"])
    assert np.argwhere(spin > 0.99 * spin.max()).tolist() == [[2, 4], [4, 2]]
    assert "order.png" in [path.name for path in draw_folder(tmp_path)]


@pytest.mark.parametrize(
    ("tables", "words", "is_given"),
    [
        (hubbard([10], -2, [1], {"electrons": 6}), 'mean_field.pairing = "s"', True),
        (hubbard([10], 2, [1], {"electrons": 6}), "fit.region", False),
    ],
)
def test_hints(tables, words, is_given):
    result = dmet_mpi.run(with_keys(tables, dmet={"max_iterations": 1}))
    assert any(words in warning for warning in result.warnings) == is_given


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"mean_field": {"pairing": "d", "method": "ghf"}}, "mean_field.pairing: goes with"),
        ({"mean_field": {"pairing": "d"}, "fragments": {"shape": [1, 1]}}, "live on bonds"),
        ({"mean_field": {"pairing": "s"}, "fit": {"method": "projected"}}, "fit.method"),
        ({"mean_field": {"pairing": "s"}, "solver": {"method": "ccsd"}}, "solver.method: ccsd"),
        ({"mean_field": {"pairing_seed": 0.1}}, "mean_field.pairing_seed"),
        ({"mean_field": {"start": "spiral"}}, "wave_vector: is missing"),
        ({"mean_field": {"wave_vector": ["1/3", 0]}}, "does not close"),
        ({"mean_field": {"wave_vector": ["1/0", 0]}}, "divides by zero"),
        ({"mean_field": {"wave_vector": [0.5, 0.5], "method": "uhf"}}, 'need "ghf"'),
        ({"mean_field": {"moments": [[1, 0]]}}, "needs 3 entries"),
        ({"mean_field": {"method": "ghf"}, "system": {"spin": 2}}, "system.spin: ghf"),
        ({"system": {"twist": [0.5]}}, "one phase for each"),
        ({"system": {"twist": [0.5, 0], "boundary": "open"}}, "open axis"),
        ({"system": {"twist": [0.5, 0]}, "bath": {"method": "mp2"}}, "bath.method"),
        ({"fit": {"region": "impurity", "method": "alm"}}, "fit.method"),
        ({"fit": {"smearing_beta": 10}}, "fit.smearing_beta"),
    ],
)
def test_bad_input_names_its_key(keys, fault):
    with pytest.raises(InputError, match=fault):
        dmet_mpi.run(with_keys(hubbard([4, 4], 4, [2, 2]), **keys))


def test_a_wannier90_file_keeps_its_imaginary_parts_on_request(tmp_path):
    """The sum of the lowest levels of H(k) = sum_R exp(ikR) H(R), which the file lists."""
    forward = np.array([[-1j, 0.3], [0.2 + 0.4j, 0.5]])
    matrices = {-1: forward.conj().T, 0: np.array([[0, 0.6j], [-0.6j, 1]]), 1: forward}
    rows = [
        f"{shift} 0 0 {m + 1} {n + 1} {matrix[m, n].real} {matrix[m, n].imag}"
        for (shift, matrix), n, m in itertools.product(matrices.items(), (0, 1), (0, 1))
    ]
    (path := tmp_path / "flux_hr.dat").write_text("\n".join(["a chain", "2", "3", "1 1 1", *rows]))
    system = {"kind": "lattice", "shape": [5], "wannier90": str(path), "electrons": 8}
    tables = {"system": system, "fragments": {"shape": [1]}} | ONE_SHOT
    with pytest.raises(InputError, match="system.imaginary = true"):
        dmet_mpi.run(tables)
    phases = np.exp(2j * np.pi * np.arange(5) / 5)[:, None, None]
    levels = np.linalg.eigvalsh(sum(phases**shift * m for shift, m in matrices.items()))
    result = dmet_mpi.run(with_keys(tables, system={"imaginary": True}))
    assert result.energy == pytest.approx(2 * np.sort(levels, axis=None)[:4].sum(), abs=1e-8)
    assert result.bands["momentum_distribution"][0] == pytest.approx(
        np.sum(levels <= np.sort(levels, axis=None)[3], axis=1)
    )


@pytest.mark.mpi
@pytest.mark.slow
def test_a_paired_complex_run_restarts_on_another_number_of_ranks(launch, tmp_path):
    (tmp_path / "in.toml").write_text(
        '[system]\nkind = "hubbard"\nshape = [12]\nU = -3\nelectrons = 8\ntwist = [0.2]\n'
        "pinning = [{ sites = [0, 1, 4, 5, 8, 9], potential = 0.2 }]\n"
        '[mean_field]\npairing = "s"\n[fragments]\nshape = [2]\n'
    )
    assert launch("in.toml", "--set", "dmet.max_iterations=5", ranks=2).returncode == 3
    assert launch("in.toml", "--restart").returncode == 0
    restarted = json.loads((tmp_path / "in.out" / "results.json").read_text())
    unbroken = dmet_mpi.run(tmp_path / "in.toml")
    assert restarted["n_iterations"] == unbroken.n_iterations
    assert restarted["energy"] == pytest.approx(unbroken.energy, abs=1e-8)
    assert len(draw_folder(tmp_path / "in.out")) == 6


@pytest.mark.dmrg
@pytest.mark.parametrize("tile", [[1], [2]])
def test_dmrg_agrees_with_fci_on_a_paired_complex_ring(tile):
    pytest.importorskip("block2")
    system = {"electrons": 2, "twist": [0.3]}
    tables = hubbard([4], -3, tile, system, mean_field={"pairing": "s"}, **ONE_SHOT)
    by_dmrg = dmet_mpi.run(tables | {"solver": {"method": "dmrg"}})
    assert by_dmrg.energy == pytest.approx(dmet_mpi.run(tables).energy, abs=1e-6)

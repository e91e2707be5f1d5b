"""Spectra and topology of lattices: exact limits, and known values."""

import json
from functools import reduce
from operator import getitem
from pathlib import Path

import fock_space
import numpy as np
import pytest
from scipy.sparse import csr_array

import dmet_mpi
from dmet_mpi.errors import InputError
from dmet_mpi.numerics.lanczos import resolvent_poles
from dmet_mpi.report.plots.draw import draw_folder
from dmet_mpi.solvers.fci import solver as fci

CASES = Path(__file__).parents[1] / "reference" / "spectra"
EXPECTED = json.loads((CASES / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def hubbard(shape, U, tile, system=(), **tables):
    keys = {"kind": "hubbard", "shape": shape, "U": U, **dict(system)}
    return {"system": keys, "fragments": {"shape": tile}, "spectra": {}} | tables


def broadened(spectra, levels, weights=1.0):
    """Lorentzians at `levels` (..., any), on the spectrum's energies."""
    distance = np.array(spectra["energies"])[:, None] - np.asarray(levels)[..., None, :]
    width = spectra["broadening"]
    return np.sum(np.asarray(weights)[..., None, :] * width / np.pi / (distance**2 + width**2), -1)


def haldane(U, level, shape=12, flux=0.5):
    """With t2 = 0.2. Without U, the gap closes at level = 3 sqrt(3) t2 sin(flux)."""
    nearest = [{"from": 0, "to": 1, "cell": c, "value": -1} for c in ([0, 0], [-1, 0], [0, -1])]
    second = [
        {"from": site, "to": site, "cell": c, "value": -0.2, "phase": sign * flux}
        for site, sign in ((0, 1), (1, -1))
        for c in ([1, 0], [-1, 1], [0, -1])
    ]
    system = {"kind": "lattice", "shape": [shape] * 2, "orbitals": 2, "U": U}
    system |= {"hoppings": nearest + second, "onsite": [level, -level]}
    system |= {"vectors": [[1, 0], [0.5, 0.75**0.5]], "positions": [[0, 0], [1 / 3, 1 / 3]]}
    return {"system": system, "fragments": {"shape": [1, 1]}}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * ("paired" in x)) for x in EXPECTED]
)
def test_reference_case(name):
    case, record = EXPECTED[name], dmet_mpi.run(CASES / EXPECTED[name]["input"]).record
    assert record["converged"]
    for key, value in case["expect"].items():
        assert abs(reduce(getitem, key.split("."), record) - value) <= case["tolerance"], key


@pytest.mark.parametrize("dtype", [float, complex])
def test_lanczos_poles_give_numpys_resolvent(dtype):
    random = np.random.default_rng(1).normal(size=(2, 33, 30))
    random = random[0] + 1j * random[1] if dtype is complex else random[0]
    matrix, start = random[:30] + random[:30].conj().T, random[[30, 31, 32, 30]]
    levels, amplitudes = resolvent_poles(matrix.dot, start, 50)
    exact = start.conj() @ np.linalg.solve((1 + 0.3j) * np.eye(30) - matrix, start.T)
    assert amplitudes.conj().T / (1 + 0.3j - levels) @ amplitudes == pytest.approx(exact)


@pytest.mark.parametrize(
    "keys", [{}, {"method": "uhf"}, {"method": "ghf"}, {"pairing": "d"}], ids=str
)
def test_free_electrons_have_their_bands(keys):
    """The levels are -2 t (cos kx + cos ky) - 4 t' cos kx cos ky, and 26 fill closed shells."""
    system = {"t_prime": -0.2, "electrons": 26}
    spectra = dmet_mpi.run(hubbard([8, 8], 0, [2, 1], system, mean_field=keys)).spectra

    def band(points):
        x, y = np.cos(2 * np.pi * np.moveaxis(points, -1, 0))
        return -2 * (x + y) + 0.8 * x * y

    mesh = np.sort(band(np.indices((8, 8)).reshape(2, -1).T / 8))
    middle, one = mesh[12:14].mean(), np.ones(1)
    assert spectra["gap"] == pytest.approx(mesh[13] - mesh[12], abs=1e-4)
    along = broadened(spectra, band(np.array(spectra["k"]))[:, None] - middle, one)
    assert spectra["spectral_function"] == pytest.approx(along, abs=2e-3)
    states = broadened(spectra, mesh - middle, one / 64)
    assert spectra["density_of_states"] == pytest.approx(states, abs=1e-3)
    surface = spectra["fermi_surface"]
    levels = band(np.stack(np.meshgrid(*surface["k"], indexing="ij"), -1)) - middle
    assert surface["weights"] == pytest.approx(0.1 / np.pi / (levels**2 + 0.01), abs=2e-3)
    assert spectra["quasiparticle_weight"] == pytest.approx(np.ones((2, 1)))


@pytest.mark.parametrize("keys", [{}, {"start": "neel"}], ids=str)
def test_without_hopping_there_are_two_levels_a_distance_u_apart(keys):
    spectra = dmet_mpi.run(hubbard([8], 6, [2], {"t": 0}, mean_field=keys)).spectra
    assert spectra["gap"] == pytest.approx(6, abs=1e-5)
    expected = broadened(spectra, [-3, 3], [0.5, 0.5])
    assert np.abs(spectra["spectral_function"] - expected).max() < 1e-4


def test_without_hopping_the_upper_level_has_the_weight_of_the_other_spin():
    spectra = dmet_mpi.run(hubbard([8], 6, [2], {"t": 0, "electrons": 6})).spectra
    expected = broadened(spectra, [0, 6], [5 / 8, 3 / 8])
    assert np.abs(spectra["density_of_states"] - expected).max() < 1e-3


def test_a_whole_lattice_has_the_same_gap_if_pairs_are_allowed():
    tables = hubbard([4], -4, [2], {"electrons": 2, "boundary": "periodic"})
    h = -np.roll(np.eye(4), 1, axis=0)
    gap = lehmann(np.kron(h + h.T, np.eye(2)), -4, (1, 1), np.arange(4) / 4)[2]
    result = dmet_mpi.run(tables | {"mean_field": {"pairing": "s"}})
    assert result.spectra["gap"] == pytest.approx(gap, abs=1e-5)


@pytest.mark.parametrize(("length", "size"), [(4, None), (6, 4)])
def test_a_lattice_that_folds_its_hoppings_has_no_chern_number(length, size):
    """The model of Qi, Wu and Zhang (PRB 74, 085308) has 1 for each spin. Here it is stretched
    along x, and so winds twice."""
    bonds = [(0, 0, 0, 0), (1, 1, 1, 1), (0, 1, 0.5, 0), (1, 0, 0.5, 1)]
    hoppings = [
        {"from": a, "to": b, "cell": cell, "value": 0.5, "phase": phase}
        for a, b, *phases in bonds
        for cell, phase in zip(([2, 0], [0, 1]), phases, strict=True)
    ]
    system = {"kind": "lattice", "shape": [length] * 2, "orbitals": 2, "onsite": [1, -1], "U": 0}
    result = dmet_mpi.run(
        {"system": system | {"hoppings": hoppings}, "fragments": {"shape": [1, 1]}}
    )
    assert result.observables["chern_number"] in (size, size and -size)


def test_a_semimetal_whose_cone_is_off_the_mesh_has_no_chern_number():
    assert dmet_mpi.run(haldane(0, 0.6 * 3**0.5, 4)).observables["chern_number"] is None


def lehmann(h, U, nelec, points):
    """The poles and the weights (k, pole) of a ring, from all states of Fock space."""
    n = len(h) // 2
    eri = np.zeros((n,) * 4)
    eri[(range(n),) * 4] = U
    matrix = csr_array(fock_space.hamiltonian(h, fock_space.with_spin(h[::2, ::2], eri)[1]))
    energy, state = fock_space.ground_state(h, fock_space.with_spin(h[::2, ::2], eri)[1], nelec)
    counts = np.array([index.bit_count() for index in range(4**n)])
    waves = np.kron(np.exp(2j * np.pi * np.outer(points, range(n))) / np.sqrt(n), np.eye(2))
    poles, weights = [], []
    for change in (-1, 1):
        kept = np.flatnonzero(counts == np.sum(nelec) + change)
        levels, states = np.linalg.eigh(matrix[kept][:, kept].toarray())
        moved = np.array(
            [(c.T if change > 0 else c) @ state for c in fock_space.annihilators(2 * n)]
        )
        overlaps = (waves if change > 0 else waves.conj()) @ moved[:, kept] @ states.conj()
        poles.append(change * (levels - energy))
        weights.append((np.abs(overlaps) ** 2).reshape(len(points), 2, -1).mean(axis=1))
    poles, weights = np.concatenate(poles), np.hstack(weights)
    seen, is_removal = (
        weights.sum(axis=0) > 1e-6,
        np.arange(len(poles)) < np.sum(counts == np.sum(nelec) - 1),
    )
    edges = poles[seen & is_removal].max(), poles[seen & ~is_removal].min()
    return poles - np.mean(edges), weights, edges[1] - edges[0]


@pytest.mark.parametrize(
    ("tile", "keys", "twist", "sliced"),
    [
        (4, {}, 1, False),
        (2, {}, 1, False),
        (2, {"method": "uhf"}, 1, True),
        (2, {"method": "ghf"}, 1, False),
        (2, {"pairing": "d"}, 1, False),
        (2, {"method": "uhf"}, 0.7, False),
    ],
    ids=str,
)
def test_an_impurity_that_is_the_lattice_gives_the_exact_spectrum(
    tile, keys, twist, sliced, monkeypatch
):
    monkeypatch.setattr(fci, "SLICED_FROM", 1 if sliced else fci.SLICED_FROM)
    system = {"twist": [twist], "t_prime": 0.0}
    result = dmet_mpi.run(hubbard([4], 3, [tile], system, mean_field=keys))
    h = -np.roll(np.eye(4), 1, axis=0) * np.exp(1j * np.pi * (twist - 1) / 4)
    h[0, 3] *= -1
    spectra, points = result.spectra, np.ravel(result.spectra["k"])
    poles, weights, gap = lehmann(np.kron(h + h.conj().T, np.eye(2)), 3, (2, 2), points)
    assert spectra["gap"] == pytest.approx(gap, abs=1e-5)
    assert spectra["spectral_function"] == pytest.approx(
        broadened(spectra, poles, weights), abs=1e-4
    )


@pytest.mark.thorough
@pytest.mark.parametrize("keys", [{}, {"pairing": "d"}], ids=str)
def test_a_doped_spectrum_is_positive_and_holds_the_electrons(keys, tmp_path):
    """The sum rules, short of the tails of the Lorentzians that lie beyond the range."""
    tables = hubbard([16, 16], 8, [2, 2], {"filling": 0.875}, mean_field=keys)
    spectra = dmet_mpi.run(tables, output=tmp_path).spectra
    energies, along = np.array(spectra["energies"]), np.array(spectra["spectral_function"])
    assert along.min() > 0 and np.max(spectra["self_energy"]["imaginary"]) < 0
    assert along.sum(axis=1) * np.diff(energies)[0] == pytest.approx(1, abs=0.01)
    below = np.sum(spectra["density_of_states"] * np.heaviside(-energies, 0.5))
    assert 2 * below * np.diff(energies)[0] == pytest.approx(0.875, abs=0.03)
    assert tmp_path / "spectra.png" in draw_folder(tmp_path)


def test_a_spectrum_is_added_to_a_finished_run_and_changed_without_a_solve(tmp_path, monkeypatch):
    tables = hubbard([24], 8, [2], {"boundary": "antiperiodic"})
    keys = {"fit": {"region": "impurity"}, "bath": {"interacting": False}}
    plain = dmet_mpi.run(tables | keys | {"spectra": None}, output=tmp_path)
    assert plain.observables["quasiparticle_gap"] is None and plain.spectra is None
    first = dmet_mpi.run(tables, output=tmp_path, restart=True)
    assert first.energy == plain.energy
    assert first.spectra["gap"] == pytest.approx(4.68, rel=0.1)  # Lieb and Wu
    monkeypatch.delattr(fci.FciSolver, "_iterate")
    monkeypatch.delattr(fci.FciSolver, "_diagonalise")
    other = {"range": [-1, 2], "broadening": 0.3, "path": ["X", [0.25], "G"]}
    second = dmet_mpi.run(tables | {"spectra": other}, output=tmp_path, restart=True).spectra
    assert second["gap"] == first.spectra["gap"]
    assert second["energies"][::20] == [-1, 2] and second["k"][0] == [0.5]


@pytest.mark.mpi
@pytest.mark.thorough
def test_ranks_share_a_spectrum_and_a_paired_impurity(launch, tmp_path):
    tables = hubbard([8, 8], -4, [2, 1], {"filling": 0.75}, mean_field={"pairing": "s"})
    (tmp_path / "job.py").write_text(
        "import dmet_mpi\nfrom dmet_mpi.numerics import dense\n"
        "from dmet_mpi.solvers.fci import solver\n"
        f"dense.WORTH_HELP, solver.LEAST_SLICE = 0, 10\ndmet_mpi.run({tables}, output='out')\n"
    )
    job = launch.python("job.py", ranks=3)
    assert job.returncode == 0, job.stderr
    shared, alone = json.loads((tmp_path / "out/results.json").read_text()), dmet_mpi.run(tables)
    assert shared["iterations"][-1]["impurities"][0]["ranks"] == 3
    assert shared["energy"] == pytest.approx(alone.energy, abs=1e-5)
    for key in ("spectral_function", "orbital_density_of_states"):
        assert shared["spectra"][key] == pytest.approx(np.array(alone.spectra[key]), abs=1e-3)


@pytest.mark.parametrize(("level", "flux", "size"), [(1.0, 0.5, 2), (1.1, 0.5, 0), (0.3, -0.3, 2)])
def test_the_haldane_model_has_its_chern_numbers(level, flux, size):
    """Haldane, PRL 61, 2015: one for each spin, with the sign of the flux."""
    observed = dmet_mpi.run(haldane(0, level, 6, flux)).observables
    reverse = dmet_mpi.run(haldane(0, level, 6, -flux) | {"fragments": {"shape": [2, 1]}})
    assert abs(observed["chern_number"]) == size and observed["z2"] is None
    assert reverse.observables["chern_number"] == -observed["chern_number"]


@pytest.mark.thorough
def test_the_haldane_hubbard_model_passes_through_four_phases(tmp_path):
    """Vanhala et al., PRL 116, 225305: between the Chern insulator and the Mott insulator, only
    one spin is topological."""
    scan = {"key": "system.U", "values": range(11)}
    points = dmet_mpi.run(haldane(0, 2.0) | {"scan": scan}, output=tmp_path).points
    numbers = [abs(each.observables["chern_number"]) for each in points]
    assert [n for k, n in enumerate(numbers) if not k or n != numbers[k - 1]] == [0, 2, 1, 0]
    assert tmp_path / "order.png" in draw_folder(tmp_path)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"spectra": {"range": [2, -2]}}, "spectra.range"),
        ({"spectra": {"path": "GKM"}}, "no point 'K'"),
        ({"spectra": {"path": ["G", [0.5]]}}, "2 components"),
        ({"solver": {"method": "ccsd"}}, "no Green's function"),
    ],
)
def test_faults_are_named(tables, words):
    with pytest.raises(InputError, match=words):
        dmet_mpi.run(hubbard([4, 4], 4, [2, 1]) | tables)

"""A small displacement makes a small change, also from a symmetric geometry, where orbitals are
degenerate and weights vanish. The bounds are those of physics: no force here reaches
1 hartree/bohr, and no force constant 5 hartree/bohr^2."""

import numpy as np
import pytest
from ase import Atoms, build, units
from pyscf import fci
from pyscf.tools import fcidump

import dmet_mpi
from dmet_mpi.local_cc import selection

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")
slow = pytest.mark.slow

NOISE = 3e-7  # hartree, of solves in single precision
SHAPES = {
    "ring": Atoms("H6", [(np.cos(k * np.pi / 3), np.sin(k * np.pi / 3), 0) for k in range(6)]),
    "chain": Atoms("H2", [(0, 0, 0), (0, 0, 0.9)], cell=[5, 5, 2.2]),
}
ATOMS = {"fragments": {"atoms_per_fragment": 1}}
ONE_SHOT = ATOMS | {"solver": {"method": "ccsd"}, "fit": {"method": "none"}}
PI = {"orbitals": ["C 2px"]}  # ASE's flat molecules lie in the yz plane, but for CH3
METHODS = {
    "one-shot": ONE_SHOT,
    "self-consistent": ATOMS,
    "mp2 bath": {"dmet": {"accuracy": "loose"}, "bath": {"method": "mp2"}},
    **{x: ATOMS | {"dmet": {"theory": x, "accuracy": "loose"}} for x in ("mp2", "ccsd", "ccsd(t)")},
    "pi": {"active": PI | {"roots": 2}},
    "grown pi": {"active": PI | {"solver": "ccsd"}, "bath": {"threshold": 3e-3}},
    "radical": {"active": {"orbitals": ["C 2pz", "1 H"]}},
    "unrestricted": {"active": {"orbitals": ["C 2pz", "1 H"], "solver": "ccsd"}},
    "first atom": {"active": {"atoms": [0], "solver": "ccsd"}},
}


@pytest.fixture(autouse=True)
def real_fragments(monkeypatch):
    monkeypatch.setattr(selection, "WORTH_OF_WHOLE", 0)


def run(name, basis, tables, shift, **keys):
    """`shift` is in bohr."""
    atoms = SHAPES[name] if name in SHAPES else build.molecule(name)
    rows = zip(atoms.symbols, atoms.positions + shift(atoms) * units.Bohr, strict=True)
    lines = [f"{symbol} {x:.12f} {y:.12f} {z:.12f}" for symbol, (x, y, z) in rows]
    system = {"kind": "molecule", "atoms": "; ".join(lines), "basis": basis}
    system["spin"] = round(atoms.get_initial_magnetic_moments().sum())
    if atoms.cell.any():
        system |= {"kind": "crystal", "cell": atoms.cell.tolist(), "kmesh": [1, 1, 3]}
    return dmet_mpi.run({"system": system} | tables, **keys)


def random(size, seed):
    def shift(atoms):
        direction = np.random.default_rng(seed).standard_normal((len(atoms), 3))
        return size * direction / np.linalg.norm(direction)

    return shift


def out_of_plane(height):
    return lambda atoms: height * np.outer(np.arange(len(atoms)) == 0, (1, 0, 0))


@pytest.mark.parametrize(
    ("method", "name", "basis"),
    [
        ("one-shot", "C2H2", "sto-3g"),
        ("self-consistent", "ring", "sto-3g"),
        ("mp2 bath", "CH4", "6-31g"),
        ("mp2", "N2", "6-31g"),
        ("ccsd(t)", "CH4", "6-31g"),
        ("pi", "C2H4", "6-31g"),
        ("grown pi", "H2CO", "6-31g"),
        ("first atom", "LiH", "6-31g"),
        pytest.param("one-shot", "NH3", "6-31g", marks=slow),
        pytest.param("self-consistent", "CH4", "sto-3g", marks=slow),
        pytest.param("mp2 bath", "C2H4", "6-31g", marks=slow),
        pytest.param("ccsd", "CO2", "6-31g", marks=slow),
        pytest.param("ccsd(t)", "C6H6", "sto-3g", marks=slow),
        pytest.param("pi", "H2CO", "cc-pvdz", marks=slow),
        pytest.param("radical", "CH3", "6-31g", marks=slow),
        pytest.param("unrestricted", "CH3", "6-31g", marks=slow),
        pytest.param("first atom", "CO2", "6-31g", marks=slow),
        pytest.param("one-shot", "chain", "6-31g", marks=slow),
        pytest.param("ccsd", "chain", "6-31g", marks=slow),
        pytest.param("first atom", "chain", "6-31g", marks=slow),
        pytest.param(
            *("one-shot", "CO2", "6-31g"),
            marks=[slow, pytest.mark.xfail(strict=True, reason="carbon's Schmidt bath gains rank")],
        ),
    ],
)
def test_a_tiny_displacement_hardly_moves_the_energy(method, name, basis):
    given = run(name, basis, METHODS[method], random(0, 0))
    for seed, size in enumerate((1e-5, 1e-3)):
        moved = run(name, basis, METHODS[method], random(size, seed))
        assert moved.energy == pytest.approx(given.energy, abs=size + NOISE)
        if given.active:
            gaps = given.active["excitation_energies"]
            assert moved.active["excitation_energies"] == pytest.approx(gaps, abs=size + NOISE)


@pytest.mark.parametrize(
    ("method", "name", "basis"),
    [
        ("mp2", "H2O", "sto-3g"),
        pytest.param("one-shot", "NH3", "sto-3g", marks=slow),
        pytest.param("self-consistent", "ring", "sto-3g", marks=slow),
        pytest.param("ccsd(t)", "NH3", "6-31g", marks=slow),
        pytest.param("grown pi", "H2CO", "6-31g", marks=slow),
        pytest.param("mp2", "chain", "sto-3g", marks=slow),
    ],
)
def test_a_tiny_displacement_hardly_moves_the_forces(method, name, basis):
    """A central difference errs by about 3e-5, and differently along different directions."""
    size = 1e-4
    given, moved = (run(name, basis, METHODS[method], random(x, 0), forces=True) for x in (0, size))
    np.testing.assert_allclose(moved.forces, given.forces, rtol=0, atol=5 * size)


@slow
@pytest.mark.parametrize("method", ["pi", "grown pi"])
def test_a_regions_term_has_no_step_all_along_a_distortion(method):
    """Sharp cuts make steps of 1 to 5 millihartree along this path."""
    heights = np.linspace(0, 1.2, 61)
    results = [run("H2CO", "6-31g", METHODS[method], out_of_plane(x)) for x in heights]
    terms = [each.correlation_energies["active"] for each in results]
    assert np.abs(np.diff(terms, 2)).max() < 5e-4


@pytest.mark.parametrize(("name", "labels"), [("H2CO", ["2px"]), ("HCO", ["2pz"])])
def test_a_fading_cluster_is_a_hamiltonian_that_pyscf_solves_alike(name, labels, tmp_path):
    """The second molecule is a radical, and its mean field is ROHF."""
    tables = {"active": {"orbitals": labels, "environment": "hf"}, "output": {"files": ["fcidump"]}}
    faded = run(name, "sto-3g", tables, random(0.3, 0), output=tmp_path)
    sharp = run(name, "sto-3g", tables, random(0.3, 0), overrides=["active.fade=false"])
    assert abs(sharp.energy - faded.energy) > 1e-5
    file = fcidump.read(str(tmp_path / "active.fcidump"), verbose=False)
    problem = file["H1"], file["H2"], file["NORB"], file["NELEC"]
    expected = fci.direct_spin1.kernel(*problem, ecore=file["ECORE"])[0]
    assert faded.energy == pytest.approx(expected, abs=1e-7)

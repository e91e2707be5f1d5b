"""[geometry] and [thermo], against PySCF's analytic Hessian and its thermochemistry."""

import json

import numpy as np
import pytest
from ase.build import molecule
from pyscf import dft, gto
from pyscf.data.nist import BOHR
from pyscf.hessian import thermo

import dmet_mpi
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.structure.functional import Functional
from dmet_mpi.structure.vibrations import straightened, symmetry_number

WATER = "O 0 0 0.1; H 0 0.8 -0.5; H 0 -0.8 -0.5"
CHEAP = {"method": "hf", "basis": "sto-3g"}

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def tables(atoms, geometry=CHEAP, **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": "sto-3g", **system}
    return {"system": system, "dmet": {"theory": "mp2"}, "geometry": geometry, "thermo": {}}


@pytest.mark.thorough
def test_frequencies_and_thermal_terms_are_pyscfs():
    result = dmet_mpi.run(tables(WATER, {"method": "PBE0-D3(BJ)", "basis": "sto-3g"}))
    mol = gto.M(atom=list(zip("OHH", result.optimization["coordinates"], strict=True)), verbose=0)
    mf = dft.RKS(mol, xc="pbe0-d3bj").density_fit("def2-universal-jkfit").run()
    assert np.abs(mf.nuc_grad_method().kernel()).max() < 3e-4
    modes = thermo.harmonic_analysis(mol, mf.Hessian().kernel())
    found = result.thermo
    assert found["frequencies"] == pytest.approx(modes["freq_wavenumber"], abs=3)
    expected = thermo.thermo(mf, modes["freq_au"])
    assert found["symmetry_number"] == expected["sym_number"][0] == 2
    assert found["zero_point_energy"] == pytest.approx(expected["ZPE"][0], abs=2e-5)
    for ours, theirs in (("enthalpy", "H_tot"), ("free_energy", "G_tot")):
        assert found[ours] - result.energy == pytest.approx(
            expected[theirs][0] - mf.e_tot, abs=2e-5
        )


@pytest.mark.thorough
def test_linear_water_is_followed_down_and_a_minimum_is_no_saddle_point():
    """Hehre, Radom, Schleyer and Pople give 100.0 degrees for Hartree-Fock in STO-3G."""
    result = dmet_mpi.run(tables("O 0 0 0; H 0 0 0.95; H 0 0 -0.95"))
    oxygen, *hydrogens = np.array(result.optimization["coordinates"])
    first, second = ((x - oxygen) / np.linalg.norm(x - oxygen) for x in hydrogens)
    assert np.degrees(np.arccos(first @ second)) == pytest.approx(100.0, abs=0.2)
    with pytest.raises(ConvergenceError, match="geometry.optimize"):
        dmet_mpi.run(tables("H 0 0 0; H 0 0 0.72", CHEAP | {"optimize": "saddle", "max_steps": 3}))


def test_a_restart_repeats_no_gradient_and_compare_has_free_energies(tmp_path, monkeypatch):
    """The atom's entropy is that of Sackur and Tetrode with two spin states: 114.72 J/(mol K) at 1
    bar in CODATA's key values."""
    asked, places, at = tables("H 0 0 0; H 0 0 0.8"), [], Functional.at
    monkeypatch.setattr(Functional, "at", lambda *x: places.append(x[1].tobytes()) or at(*x))
    with pytest.raises(ConvergenceError, match="geometry.max_steps = 1"):
        dmet_mpi.run(asked, overrides=["geometry.max_steps=1"], output=tmp_path)
    whole, again = (dmet_mpi.run(asked, output=tmp_path, restart=True) for _ in range(2))
    assert len(set(places)) == len(places) == whole.optimization["n_gradients"]
    assert again.thermo == whole.thermo and len(whole.thermo["frequencies"]) == 1
    plain = {"kind": "molecule", "geometry": str(tmp_path / "optimized.xyz"), "basis": "sto-3g"}
    there = dmet_mpi.run({"system": plain, "dmet": asked["dmet"]})
    assert there.energy == pytest.approx(whole.energy, abs=1e-7)
    with pytest.raises(dmet_mpi.InputError, match="a geometry that this input has not found"):
        dmet_mpi.run(asked, overrides=["geometry.basis=6-31g"], output=tmp_path, restart=True)

    atom = dmet_mpi.run(tables("H 0 0 0", spin=-1), overrides=[f"thermo.pressure={1 / 1.01325}"])
    assert 2625.5e3 * atom.thermo["entropy"] == pytest.approx(114.72, abs=0.02)
    change = dmet_mpi.compare([(2, atom), (-1, tmp_path)]).thermo["free_energy"]
    assert change == pytest.approx(2 * atom.thermo["free_energy"] - whole.thermo["free_energy"])


@pytest.mark.parametrize(
    "name, number",
    {"CO2": 2, "HCN": 1, "NH3": 3, "C2H4": 4, "C2H6": 6, "CH4": 12, "C6H6": 12, "CH3OH": 1}.items(),
)
def test_the_symmetry_number_survives_an_optimisers_noise(name, number):
    """The numbers are those of Herzberg's tables."""
    atoms = molecule(name)
    noisy = atoms.positions / BOHR + np.random.default_rng(1).normal(0, 3e-3, (len(atoms), 3))
    assert symmetry_number(tuple(atoms.symbols), straightened(noisy)) == number


@pytest.mark.parametrize(
    "change, fault",
    [
        ("geometry.method=b3lip", "geometry.method: PySCF has no functional"),
        ("geometry.basis=svp3", "geometry.basis"),
        ("geometry.optimize=['minimum', 'saddle']", "lists 2 words for 1"),
        ("thermo.pressure=101325", "thermo.pressure: is in atm"),
        ("system.ghosts=[1, 2]", "takes no system.ghosts"),
    ],
)
def test_bad_input_is_named(change, fault):
    with pytest.raises(dmet_mpi.InputError, match=fault):
        dmet_mpi.run(tables(WATER), overrides=[change])


@pytest.mark.mpi
@pytest.mark.thorough
def test_two_ranks_find_what_one_does(launch, tmp_path):
    """With the gradients, the density and the excited states all shared."""
    source = tmp_path / "water.toml"
    source.write_text(
        f"[system]\nkind = 'molecule'\natoms = '{WATER}'\nbasis = '6-31g*'\n"
        "[dmet]\ntheory = 'ccsd'\ndensity = true\n[excited]\nroots = 2\n"
        "[geometry]\nmethod = 'hf'\nbasis = 'sto-3g'\n[thermo]\n"
    )
    job, one = launch(source, ranks=2), dmet_mpi.run(source)
    assert job.returncode == 0, job.stdout + job.stderr
    two = json.loads((tmp_path / "water.out" / "results.json").read_text())
    assert two["thermo"]["free_energy"] == pytest.approx(one.thermo["free_energy"], abs=2e-6)
    assert two["observables"]["dipole"] == pytest.approx(one.observables["dipole"], abs=1e-4)
    assert two["excitation_energies"] == pytest.approx(one.excitation_energies, abs=1e-5)
    strengths = two["excited"]["oscillator_strengths"]
    assert strengths == pytest.approx(one.excited["oscillator_strengths"], abs=1e-4)

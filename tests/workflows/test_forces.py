"""Forces and the ASE calculator, against PySCF's analytic gradients."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.optimize import BFGS
from pyscf import cc, df, gto, qmmm

import dmet_mpi
from dmet_mpi.local_cc import selection
from dmet_mpi.report.results import read_results

WATER = "O 0 0 0.15; H 0 0.8 -0.469; H 0 -0.8 -0.469"
HYDROGEN = "H 0 0 0; H 0 0 0.8"
SQUARE = "H 0 0 0; H 1.1 0 0; H 0 1.1 0; H 1.1 1.1 0"
HARTREE_FOCK = {"active": {"atoms": [0], "solver": "hf", "environment": "hf"}}

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def molecule(atoms, basis="sto-3g", **system):
    return {"system": {"kind": "molecule", "atoms": atoms, "basis": basis, **system}}


def fitted(atoms, **keys):
    mol = gto.M(atom=atoms, basis="sto-3g", verbose=0, **keys)
    return mol.HF().density_fit(df.make_auxbasis(mol)).set(conv_tol=1e-12)


def test_ccsd_forces_are_pyscfs_from_two_directions(tmp_path):
    """The tolerance is that of the fitting, as PySCF's gradient has exact integrals."""
    mol = gto.M(atom=WATER, basis="6-31g", verbose=0)
    gradient = cc.CCSD(mol.RHF().run(), frozen=1).run().nuc_grad_method().kernel()
    tables = molecule(WATER, "6-31g") | {"dmet": {"theory": "ccsd"}}
    result = dmet_mpi.run(tables, forces=True, output=tmp_path)
    np.testing.assert_allclose(result.forces, -gradient, atol=1e-4)
    assert len(list(tmp_path.glob("displaced_*"))) == 4
    assert (tmp_path / "run.log").read_text().index("4 more energies") < 200


def test_a_nearly_symmetric_molecule_is_pulled_back():
    atoms = "H 0 0 -1.3; Be 0 0 0.0004; H 0 0 1.3"
    gradient = fitted(atoms).run().nuc_grad_method().kernel()
    tables = molecule(atoms) | {"active": HARTREE_FOCK["active"] | {"atoms": [1]}}
    assert dmet_mpi.run(tables, forces=True).forces[1][2] == pytest.approx(
        -gradient[1, 2], rel=0.05
    )


def test_point_charges_push_the_whole_molecule():
    mf = qmmm.mm_charge(fitted(HYDROGEN), [[0.5, 1.5, 0]], [1.0]).run()
    tables = molecule(HYDROGEN, point_charges=[[0.5, 1.5, 0, 1.0]]) | HARTREE_FOCK
    forces = dmet_mpi.run(tables, forces=True).forces
    np.testing.assert_allclose(forces, -mf.nuc_grad_method().kernel(), atol=5e-5)


def test_a_mean_field_that_breaks_the_symmetry_has_forces_that_break_it():
    """RHF pairs the atoms of a square along one of its axes, as it does in a narrower rectangle."""
    narrow = fitted("H 0 0 0; H 1 0 0; H 0 1.1 0; H 1 1.1 0").run()
    gradient = fitted(SQUARE).run(narrow.make_rdm1()).nuc_grad_method().kernel()
    result = dmet_mpi.run(
        molecule(SQUARE) | {"active": HARTREE_FOCK["active"] | {"atoms": "0-3"}}, forces=True
    )
    np.testing.assert_allclose(np.sort(np.abs(result.forces)), np.sort(np.abs(gradient)), atol=5e-5)
    assert np.ptp(np.abs(gradient[0, :2])) > 0.01


@pytest.mark.thorough
def test_displaced_clusters_keep_their_sizes_and_give_the_whole_molecules_forces(
    tmp_path, monkeypatch
):
    atoms = "F 0 0 0; H 0 0 0.93; F 0 0 2.7; H 0 0 3.63"
    tables = molecule(atoms, "6-31g") | {"dmet": {"theory": "ccsd(t)"}}
    exact = dmet_mpi.run(tables, forces=True).forces
    monkeypatch.setattr(selection, "WORTH_OF_WHOLE", 0)
    result = dmet_mpi.run(tables, forces=True, output=tmp_path)
    np.testing.assert_allclose(
        result.forces, exact, atol=5e-4
    )  # which moves a bond by 0.001 angstrom
    sizes = [
        [each["orbitals"] for each in read_results(f)["clusters"]]
        for f in tmp_path.glob("displaced_*")
    ]
    assert sizes == [[each["orbitals"] for each in result.clusters]] * 6


@pytest.mark.thorough
@pytest.mark.mpi
def test_ranks_share_the_displacements_and_a_restart_keeps_those_that_are_done(launch, tmp_path):
    (tmp_path / "in.toml").write_text(
        f'[system]\nkind = "molecule"\natoms = "{WATER}"\nbasis = "sto-3g"\n'
        '[dmet]\ntheory = "mp2"\n'
    )
    folder, source = tmp_path / "in.out", tmp_path / "in.toml"
    expected = dmet_mpi.run(source, forces=True, output=folder).forces
    for path in (folder / "displaced_002").glob("checkpoint*"):
        path.unlink()
    kept = (folder / "displaced_001" / "checkpoint.h5").stat().st_mtime_ns
    assert launch("in.toml", "--forces", "--restart", ranks=2).returncode == 0
    np.testing.assert_allclose(read_results(folder)["forces"], expected, atol=1e-6)
    assert (folder / "displaced_001" / "checkpoint.h5").stat().st_mtime_ns == kept
    assert read_results(folder / "displaced_002")["ranks"] == 1


def test_forces_are_refused_where_they_would_mean_nothing():
    lattice = {"system": {"kind": "hubbard", "shape": [4], "U": 1}, "fragments": {"shape": [2]}}
    with pytest.raises(dmet_mpi.InputError, match="--forces: is for one molecule or crystal"):
        dmet_mpi.run(lattice, forces=True)
    with pytest.raises(dmet_mpi.InputError, match="--forces: the MP2 bath"):
        dmet_mpi.run(
            molecule(WATER) | {"dmet": {"accuracy": "loose"}, "bath": {"method": "mp2"}},
            forces=True,
        )


def test_the_calculator_has_ases_units_and_takes_the_atoms_spin():
    atoms = Atoms("OH", [(0, 0, 0), (0, 0, 1.1)], magmoms=[1, 0])
    atoms.calc = dmet_mpi.Calculator(basis="sto-3g", **HARTREE_FOCK)
    mf = fitted("O 0 0 0; H 0 0 1.1", spin=1).run()
    forces = -mf.nuc_grad_method().kernel() * units.Hartree / units.Bohr
    np.testing.assert_allclose(atoms.get_forces(), forces, atol=5e-5 * units.Hartree / units.Bohr)
    assert atoms.get_potential_energy() == pytest.approx(mf.e_tot * units.Hartree, abs=1e-6)


def test_the_optimiser_finds_the_bond_of_hydrogen(tmp_path):
    """Szabo and Ostlund give 1.389 bohr for full CI in STO-3G."""
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.8)])
    atoms.calc = dmet_mpi.Calculator(basis="sto-3g", theory="ccsd", output=tmp_path)
    assert BFGS(atoms, logfile=None).run(fmax=0.005, steps=10)
    assert atoms.get_distance(0, 1) / units.Bohr == pytest.approx(1.389, abs=1e-3)


@pytest.mark.thorough
@pytest.mark.mpi
def test_a_script_under_mpirun_writes_its_log_once(launch, tmp_path):
    (tmp_path / "relax.py").write_text(
        "from ase import Atoms\nfrom ase.optimize import BFGS\nfrom dmet_mpi import Calculator\n"
        "atoms = Atoms('H2', [(0, 0, 0), (0, 0, 0.8)])\n"
        "atoms.calc = Calculator(basis='sto-3g', theory='ccsd')\n"
        "BFGS(atoms).run(steps=1)\n"
    )
    done = launch.python("relax.py", ranks=2)
    assert done.returncode == 0 and done.stdout.count("BFGS:") == 2

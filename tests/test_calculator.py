"""What the calculator takes from ASE's atoms, and ASE under MPI."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.units import Hartree
from pyscf import gto, mp, scf

import dmet_mpi

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def energy(atoms, **keys):
    atoms.calc = dmet_mpi.Calculator(theory="mp2", basis="6-31g", **keys)
    return atoms.get_potential_energy() / Hartree


def hydrogens(**keys):
    return Atoms("H2", [(0, 0, 0), (0, 0, 1.5)], **keys)


def by_pyscf(basis="6-31g", **state):
    mol = gto.M(atom="H 0 0 0; H 0 0 1.5", basis=basis, verbose=0, **state)
    return mp.MP2((scf.UHF if mol.spin else scf.RHF)(mol).run()).run().e_tot


@pytest.mark.parametrize(
    ("keys", "state"),
    [
        ({"info": {"Charge": 1, "multiplicity": 2}}, {"charge": 1, "spin": 1}),
        ({"info": {"spin": 3}}, {"spin": 2}),
        ({"info": {"spin": 2}, "magmoms": [1, 1]}, {"spin": 2}),
        ({"info": {"spin": 1, "charge": 0}}, {}),
        ({"magmoms": [(0.7071, -0.7071, 0)] * 2}, {"spin": 2}),
    ],
)
def test_the_state_is_that_of_the_atoms(keys, state):
    assert energy(hydrogens(**keys)) == pytest.approx(by_pyscf(**state), abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"info": {"charge": -1}, "charges": [1, 0]}, "charge: .*gives 1, and .*gives -1"),
        ({"info": {"charge": 0.5}}, "0.5 is no charge"),
        ({"magmoms": [(1, 0, 0), (0, 1, 0)]}, "not collinear"),
    ],
)
def test_an_unclear_state_is_refused(keys, message):
    with pytest.raises(dmet_mpi.InputError, match=message):
        energy(hydrogens(**keys))


def test_opposed_moments_are_the_start_of_the_mean_field():
    """PySCF's UHF from the same pattern, which is not the lowest one."""
    atoms = Atoms("H4", [(0, 0, 2.6 * k) for k in range(4)], magmoms=[1, 1, -1, -1])
    mf = scf.UHF(gto.M(atom=[("H", x) for x in atoms.positions], basis="6-31g", verbose=0))
    up = np.repeat([1, 1, 0, 0], 2)
    mf.kernel(np.array([mf.get_init_guess().sum(axis=0) * np.outer(x, x) for x in (up, 1 - up)]))
    assert energy(atoms) == pytest.approx(mp.MP2(mf).run().e_tot, abs=1e-4)
    atoms.set_initial_magnetic_moments([1, -1, 1, -1])
    assert energy(atoms) < mp.MP2(mf).run().e_tot - 5e-4


def test_changes_of_the_info_and_of_any_keyword_count(tmp_path):
    energy(atoms := hydrogens())
    atoms.info["multiplicity"] = 3
    assert atoms.get_potential_energy() / Hartree == pytest.approx(by_pyscf(spin=2), abs=1e-4)
    atoms.calc.set(output=tmp_path, verbose=False, comm=None, basis="sto-3g", spin=0)
    assert atoms.get_potential_energy() / Hartree == pytest.approx(by_pyscf("sto-3g"), abs=1e-4)
    assert list(tmp_path.glob("*/results.json"))
    atoms.calc.set(theory=None, solver="hf", fit="none", fragments={"atoms_per_fragment": 1})
    assert atoms.get_potential_energy() / Hartree == pytest.approx(-0.91087355, abs=1e-7)  # PySCF
    json.dumps(atoms.calc.todict())


@pytest.mark.thorough
@pytest.mark.mpi
def test_ase_learns_of_mpi_although_it_has_read_a_file(launch, tmp_path):
    hydrogens().write(tmp_path / "start.xyz")
    (tmp_path / "relax.py").write_text(
        "from ase.io import read\n"
        "from ase.optimize import BFGS\n"
        "from ase.parallel import parprint, world\n"
        "import dmet_mpi\n"
        "atoms = read('start.xyz')\n"
        "atoms.calc = dmet_mpi.Calculator(basis='sto-3g', theory='ccsd')\n"
        "BFGS(atoms).run(steps=1)\n"
        "atoms.rattle(0.01, seed=world.rank)\n"
        "try:\n"
        "    atoms.get_potential_energy()\n"
        "except dmet_mpi.InputError as error:\n"
        "    parprint(error)\n"
    )
    done = launch.python("relax.py", ranks=2)
    assert done.returncode == 0 and done.stdout.count("BFGS:") == 2
    assert done.stdout.count("the ranks hold different") == 1 and "legacy" not in done.stderr

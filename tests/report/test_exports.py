"""Molden, cube and FCIDUMP files, as PySCF and ASE read them back."""

import numpy as np
import pytest
from ase.io.cube import read_cube_data
from pyscf import fci, gto, scf
from pyscf.pbc import gto as periodic
from pyscf.tools import fcidump, molden

import dmet_mpi
from dmet_mpi.input import load_input
from dmet_mpi.systems.orbital_files import write_cube

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
METHYLENE = "C 0 0 0.1; H 0 0.99 -0.33; H 0 -0.99 -0.33"

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def molecule(files, atoms=WATER, basis="6-31g", **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": basis, **system}
    return {"system": system, "output": {"files": files}}


def exact_energy(path):
    read = fcidump.read(str(path), verbose=False)
    nelec = (read["NELEC"] + read["MS2"]) // 2, (read["NELEC"] - read["MS2"]) // 2
    return fci.direct_spin1.kernel(read["H1"], read["H2"], read["NORB"], nelec)[0] + read["ECORE"]


@pytest.mark.parametrize("keys", [{}, {"atoms": METHYLENE, "spin": 2}], ids=["rhf", "rohf"])
def test_fci_of_a_regions_file_is_the_runs_energy(keys, tmp_path):
    tables = molecule("fcidump", **keys) | {"active": {"atoms": [1], "environment": "hf"}}
    result = dmet_mpi.run(tables, output=tmp_path)
    assert result.files == ["active.fcidump"]
    assert exact_energy(tmp_path / "active.fcidump") == pytest.approx(result.energy, abs=1e-8)


def test_the_file_of_a_triplet_region_has_its_spin(tmp_path):
    tables = molecule("fcidump") | {"active": {"atoms": [1], "environment": "hf", "spin": 2}}
    result = dmet_mpi.run(tables, output=tmp_path)
    assert fcidump.read(str(tmp_path / "active.fcidump"), verbose=False)["MS2"] == 2
    assert exact_energy(tmp_path / "active.fcidump") == pytest.approx(result.energy, abs=1e-8)


def test_each_impurity_has_the_mean_fields_energy(tmp_path):
    tables = molecule(["fcidump"], frozen_core=True) | {"dmet": {"accuracy": "loose"}}
    tables |= {"bath": {"method": "mp2"}, "fragments": {"atoms": [[0], [1], [2]]}}
    result = dmet_mpi.run(tables, output=tmp_path)
    assert result.files == ["cluster_000.fcidump", "cluster_001.fcidump"]
    for name in result.files:
        mf = fcidump.to_scf(str(tmp_path / name), verbose=0).run(verbose=0)
        assert mf.e_tot == pytest.approx(result.mean_field_energy, abs=1e-8)


def test_a_lattices_file_has_the_exact_energy_of_two_halves(tmp_path):
    tables = {"system": {"kind": "hubbard", "shape": [6], "U": 4}, "fragments": {"shape": [3]}}
    result = dmet_mpi.run(tables | {"output": {"files": "fcidump"}}, output=tmp_path)
    assert exact_energy(tmp_path / result.files[0]) == pytest.approx(result.energy, abs=1e-6)


def test_an_unrestricted_file_has_molpros_blocks(tmp_path):
    tables = molecule("fcidump", METHYLENE, "sto-3g", spin=2) | {"mean_field": {"method": "uhf"}}
    result = dmet_mpi.run(
        tables | {"active": {"atoms": "0-2", "environment": "hf"}}, output=tmp_path
    )
    head, body = (tmp_path / "active.fcidump").read_text().split("&END")
    rows = np.loadtxt(body.splitlines())
    *blocks, constant = np.split(rows, np.flatnonzero(~rows.any(axis=1)) + 1)
    tensors = np.zeros((5, 7, 7, 7, 7))
    for tensor, block in zip(tensors, blocks, strict=True):
        p, q, r, s = block[:, 1:].astype(int).T
        tensor[p, q, r, s] = tensor[q, p, r, s] = tensor[p, q, s, r] = tensor[q, p, s, r] = block[
            :, 0
        ]
    aa, bb, ab = tensors[:3, 1:, 1:, 1:, 1:]
    aa, bb = (np.where(each, each, each.transpose(2, 3, 0, 1)) for each in (aa, bb))
    energy = fci.direct_uhf.kernel(tensors[3:, 1:, 1:, 0, 0], (aa, ab, bb), 6, (4, 2))[0]
    assert "IUHF=1" in head and energy + constant[0, 0] == pytest.approx(result.energy, abs=1e-8)


@pytest.mark.parametrize("method", ["rhf", "uhf", "rohf"])
def test_pyscf_gets_the_mean_fields_energy_from_molden(method, tmp_path):
    keys = {} if method == "rhf" else {"atoms": METHYLENE, "spin": 2}
    tables = molecule("molden", basis="6-31g*", density_fitting=False, **keys)
    tables |= {"mean_field": {"method": method}, "dmet": {"theory": "mp2"}}
    result = dmet_mpi.run(tables, output=tmp_path)
    mol, _, orbitals, occupations, *_ = molden.load(str(tmp_path / "mean_field.molden"))
    mf = (scf.hf.RHF if method == "rhf" else scf.uhf.UHF)(mol)
    energy = mf.energy_tot(mf.make_rdm1(orbitals, occupations))
    assert energy == pytest.approx(result.mean_field_energy, abs=1e-7)


def test_molden_has_pyscfs_core_levels_and_a_ghost_without_a_nucleus(tmp_path):
    tables = molecule("molden", f"{WATER}; He 0 0 2", ghosts=[3], density_fitting=False)
    dmet_mpi.run(tables | {"dmet": {"theory": "mp2"}}, output=tmp_path)
    mol, levels, orbitals, occupations, *_ = molden.load(str(tmp_path / "mean_field.molden"))
    mf = gto.M(atom=f"{WATER}; ghost-He 0 0 2", basis="6-31g", verbose=0).RHF().run(conv_tol=1e-11)
    assert levels == pytest.approx(mf.mo_energy, abs=1e-5)
    assert scf.RHF(mol).energy_tot(orbitals * occupations @ orbitals.T) == pytest.approx(mf.e_tot)
    assert "\nX   4   0 " in (tmp_path / "mean_field.molden").read_text()


@pytest.mark.thorough
def test_h_functions_are_refused_for_molden_before_the_run():
    tables = molecule("molden", "Ne 0 0 0", "cc-pv5z") | {"dmet": {"theory": "mp2"}}
    with pytest.raises(dmet_mpi.InputError, match="molden cannot hold the h functions"):
        load_input(tables)


@pytest.mark.parametrize("vectors", [2.5 - 2.5 * np.eye(3), 2 - 4 * np.eye(3)], ids=["fcc", "bcc"])
def test_the_cube_of_an_oblique_cell_fills_it(vectors, tmp_path):
    cell = periodic.M(a=vectors, atom="He 0.3 0 0", basis=[[0, [1.0, 1.0]]], verbose=0)
    write_cube(tmp_path / "a.cube", cell, cell.pbc_intor("int1e_ovlp")[0] ** -0.5)
    values, atoms = read_cube_data(str(tmp_path / "a.cube"))
    assert atoms.cell[:] == pytest.approx(vectors, abs=1e-4)
    assert np.mean(values**2) * cell.vol == pytest.approx(1, abs=1e-4)


def test_natural_orbitals_give_the_dipole_and_cubes_are_normalised(tmp_path):
    tables = molecule(["molden", "cube"], "H 0 0 0; He 0 0 0.8", charge=1)
    result = dmet_mpi.run(tables | {"fragments": {"atoms": [[0], [1]]}}, output=tmp_path)
    mol, _, orbitals, occupations, *_ = molden.load(str(tmp_path / "natural.molden"))
    dipole = scf.hf.dip_moment(mol, orbitals * occupations @ orbitals.T, verbose=0)
    assert dipole == pytest.approx(result.observables["dipole"], abs=1e-3)
    values, atoms = read_cube_data(str(tmp_path / "natural_001.cube"))
    volume = atoms.cell.volume / 0.529177**3 / values.size
    assert np.sum(values**2) * volume == pytest.approx(1, abs=0.01)

    (tmp_path / "mine.cube").touch()
    dmet_mpi.run(molecule([]) | {"dmet": {"theory": "mp2"}}, output=tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.glob("*.cube")] == ["mine.cube"]


def test_pictures_need_atoms():
    tables = {"system": {"kind": "hubbard", "shape": [6], "U": 4}, "fragments": {"shape": [3]}}
    with pytest.raises(dmet_mpi.InputError, match="output.files: molden is for molecules"):
        dmet_mpi.run(tables | {"output": {"files": "molden"}})

"""Auxiliary basis sets, pseudopotentials and cores that do not suit each other."""

from pathlib import Path

import pytest
from pyscf import cc, df, gto, mp, scf
from pyscf.pbc.gto import pseudo

import dmet_mpi
from dmet_mpi.input import load_input
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.systems.basis.pyscf_object import object_correlation_basis
from dmet_mpi.workflows.counterpoise import with_monomers

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def molecule(atoms, basis, **system):
    return {
        "system": {"kind": "molecule", "atoms": atoms, "basis": basis, **system},
        "fragments": {"atoms_per_fragment": atoms.count(";") + 1},
        "solver": {"method": "mp2"},
        "fit": {"method": "none"},
    }


def read(tables):
    return load_input(tables).calculations[0]


@pytest.mark.parametrize(
    ("atoms", "basis"),
    [("Rb 0 0 0; H 0 0 2.4", "sto-3g"), ("Zn 0 0 0", "3-21g"), ("Kr 0 0 0", "cc-pvdz")],
)
def test_the_default_fits_heavy_atoms(atoms, basis):
    """The reference is PySCF with exact integrals."""
    calculation = read(molecule(atoms, basis, density_fitting=True))
    exact = scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run()
    fitted = scf.RHF(exact.mol).density_fit(calculation.data.auxiliary_basis)
    assert fitted.energy_tot(exact.make_rdm1()) == pytest.approx(exact.e_tot, abs=1e-3)
    assert not calculation.warnings


def test_light_atoms_keep_pyscfs_default():
    data = read(molecule("O 0 0 0; S 0 0 1.5", "cc-pvdz", density_fitting=True)).data
    assert df.make_auxmol(data.mole(data.basis), data.auxiliary_basis).nao == (
        df.make_auxmol(data.mole(data.basis), "cc-pvdz-jkfit").nao
    )


@pytest.mark.parametrize(
    ("atoms", "basis", "ecp"),
    [
        ("He 0 0 0; He 0 0 3", "aug-cc-pvdz", None),
        ("He 0 0 0", "cc-pvtz", None),
        ("H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3", "sto-6g", None),
        ("H 0 0 0; I 0 0 1.61", "lanl2dz", "lanl2dz"),
    ],
)
def test_the_defaults_fit_bonds_and_correlation(atoms, basis, ecp):
    """The reference is PySCF's CCSD with exact integrals."""
    system = {"kind": "molecule", "atoms": atoms, "basis": basis, "ecp": ecp}
    result = dmet_mpi.run({"system": system, "dmet": {"theory": "ccsd", "accuracy": "exact"}})
    mf = scf.RHF(gto.M(atom=atoms, basis=basis, ecp=ecp and {"I": ecp}, verbose=0)).run()
    exact = cc.CCSD(mf).run()
    assert result.mean_field_energy == pytest.approx(mf.e_tot, abs=1e-4)
    for found in (result, dmet_mpi.from_pyscf(mf, theory="ccsd", accuracy="exact")):
        assert found.correlation_energies["mp2"] == pytest.approx(exact.emp2, rel=1.5e-3)
        assert found.correlation_energies["ccsd"] == pytest.approx(exact.e_corr, rel=1.5e-3)


def with_theory(atoms, basis, **system):
    system = {"kind": "molecule", "atoms": atoms, "basis": basis, **system}
    return read({"system": system, "dmet": {"theory": "mp2"}})


@pytest.mark.parametrize("basis", ["cc-pvdz", "def2-svp"])
def test_ordinary_elements_keep_their_partners(basis):
    data = with_theory("H 0 0 0; C 0 0 1.1; N 0 0 2.3", basis).data
    for symbol in data.symbols:
        assert data.auxiliary_basis[symbol] == gto.basis.load(f"{basis}-jkfit", symbol)
        assert data.correlation_basis[symbol] == gto.basis.load(f"{basis}-ri", symbol)


def test_free_atom_keeps_a_partner_that_the_default_replaces():
    keys = dict.fromkeys(("density_fitting", "correlation_fitting"), "free-atom")
    found = with_theory("He 0 0 0", "cc-pvdz", **keys)
    assert found.data.correlation_basis["He"] == gto.basis.load("cc-pvdz-ri", "He")
    assert not found.warnings


def test_monomers_and_ghosts_have_the_sets_of_the_whole():
    whole = with_theory("He 0 0 0; H 0 0 3; H 0 0 3.7", "sto-6g", monomers=[[0], [1, 2]])
    *parts, _ = with_monomers(whole, (), {}, Deadline()).parts
    assert len(parts) == 2
    for monomer in (part.work for part in parts):
        assert monomer.data.auxiliary_basis == whole.data.auxiliary_basis
        assert monomer.data.correlation_basis == whole.data.correlation_basis
    ghostly = gto.M(atom="He 0 0 0; ghost-He 0 0 3", basis="cc-pvdz")
    real, ghost = object_correlation_basis(ghostly, None).values()
    assert real == ghost


def test_an_objects_bond_functions_get_a_set():
    """The reference is PySCF's MP2 with exact integrals."""
    basis = {"He": "cc-pvdz", "X": [[0, [0.9, 1.0]], [1, [0.9, 1.0]]]}
    mf = scf.RHF(gto.M(atom="He 0 0 0; X 0 0 1.5; He 0 0 3", basis=basis, verbose=0)).run()
    found = dmet_mpi.from_pyscf(mf, theory="mp2").correlation_energies["mp2"]
    assert found == pytest.approx(mp.MP2(mf).run().e_corr, rel=1e-3)


@pytest.mark.slow
def test_the_default_fits_a_crystal_in_a_gth_basis():
    """The reference is PySCF's KRHF with plane waves (FFTDF), which need no auxiliary basis."""
    source = Path(__file__).parents[2] / "reference" / "crystals" / "diamond_gthszv_211.toml"
    overrides = ["system.density_fitting=null", "solver.method=hf", "fit.method=none"]
    result = dmet_mpi.run(source, overrides=overrides)
    assert result.mean_field_energy == pytest.approx(-8.6521027, abs=5e-5)


def test_a_named_set_is_tried_on_the_atoms():
    (warning,) = read(molecule("N 0 0 0; N 0 0 1.1", "6-31g", density_fitting="weigend")).warnings
    assert "Coulomb term alone" in warning
    with pytest.raises(dmet_mpi.InputError, match="system.density_fitting: .* for Xe"):
        read(molecule("Xe 0 0 0", "3-21g", density_fitting="def2-svp-jkfit"))


def test_an_objects_own_set_is_tried_too():
    mf = scf.RHF(gto.M(atom="Cd", basis="sto-3g", verbose=0)).density_fit().run()
    result = dmet_mpi.from_pyscf(mf, atoms=[[0]], solver="hf", fit="none")
    assert "mEh for Cd" in result.warnings[0]


def test_an_ecp_without_an_ri_partner_gets_a_set():
    """The reference is PySCF's MP2 with exact integrals."""
    keys = {"atoms": "Tl 0 0 0; H 0 0 1.9", "basis": "def2-svp", "ecp": "def2-svp"}
    system = {"kind": "molecule", "frozen_core": False, **keys}
    result = dmet_mpi.run({"system": system, "dmet": {"theory": "mp2"}})
    mf = scf.RHF(gto.M(atom=keys.pop("atoms"), verbose=0, **keys)).run()
    assert result.correlation_energies["mp2"] == pytest.approx(mp.MP2(mf).run().e_corr, rel=1e-3)


def cadmium(basis, name):
    cell = [[4, 0, 0], [0, 4, 0], [0, 0, 4]]
    system = {"kind": "crystal", "cell": cell, "atoms": "Cd 0 0 0", "kmesh": [1, 1, 1]}
    tables = molecule("Cd 0 0 0", basis, pseudo=name)
    return read(tables | {"system": tables["system"] | system}).data


@pytest.mark.parametrize(
    ("basis", "name"),
    [
        ("gth-szv-molopt-sr", "gth-hf-rev"),
        ("gth-szv-molopt-sr", {"Cd": "gth-hf-rev-q12"}),
        ("SZV-MOLOPT-SR-GTH-q12", "GTH-HF-rev-q12"),
    ],
)
def test_the_pseudopotential_has_the_valence_of_the_basis(basis, name):
    """CP2K's BASIS_MOLOPT lists cadmium's set as q12."""
    assert cadmium(basis, name).pseudo["Cd"] == pseudo.load("gth-hf-rev-q12", "Cd")


@pytest.mark.parametrize(
    ("basis", "name", "message"),
    [
        ("gth-szv-molopt-sr", "gth-hf-rev-q20", "20 valence electrons, but its basis .* 12"),
        ("gth-szv-molopt-sr", "gth-pade-q7", "for no element"),
        ("gth-szv-molopt-sr-q2", "gth-pade", "on no element"),
    ],
)
def test_another_valence_is_refused(basis, name, message):
    with pytest.raises(dmet_mpi.InputError, match=message):
        cadmium(basis, name)


def test_a_core_above_another_atoms_valence_is_frozen():
    """Iodine's 4p is frozen, and lies above zinc's 3s. The reference is PySCF's MP2."""
    atoms = "Zn 0 0 0; I 0 0 2.5"
    keys = {"ecp": "def2-svp", "charge": 1}
    result = dmet_mpi.run(molecule(atoms, "def2-svp", frozen_core=True, **keys))
    mf = scf.RHF(gto.M(atom=atoms, basis="def2-svp", verbose=0, **keys)).run()
    on_iodine = (mf.mo_coeff * (mf.get_ovlp() @ mf.mo_coeff))[mf.mol.aoslice_by_atom()[1, 2] :]
    is_iodine = on_iodine.sum(axis=0) > 0.5
    frozen = [*(~is_iodine).nonzero()[0][:5], *is_iodine.nonzero()[0][:4]]
    assert max(frozen) > 8
    assert result.energy == pytest.approx(mp.MP2(mf, frozen=frozen).run().e_tot, abs=1e-6)

"""Geometries and basis sets. PySCF's own loaders, given harmless names, are the reference."""

import numpy as np
import pytest
from pyscf import df, gto

from dmet_mpi.errors import InputError
from dmet_mpi.input import load_input

WATER = "O 0 0 0.1\nH 0 0.75 -0.5\nH 0 -0.75 -0.5"
IODIDE = "H 0 0 0; I 0 0 1.6"


def load(**system):
    system = {"kind": "molecule", "basis": "sto-3g"} | system
    if "geometry" not in system:
        system.setdefault("atoms", WATER)
    return load_input({"system": system, "fragments": {"atoms_per_fragment": 1}}).calculations[0]


def rebuilt(data, basis):
    atoms = list(zip(data.symbols, data.coordinates, strict=True))
    return gto.M(atom=atoms, unit="bohr", basis=basis, ecp=data.ecp, spin=data.spin)


def assert_is_water(data):
    assert data.symbols == ("O", "H", "H")
    np.testing.assert_allclose(data.coordinates, gto.M(atom=WATER).atom_coords(), atol=1e-12)


@pytest.fixture
def xyz(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "m.xyz").write_bytes(text.encode(encoding))
        return tmp_path / "m.xyz"

    return write


@pytest.mark.parametrize(
    "atoms",
    [
        "o 0 0 .1; h 0 7.5D-1 -.5; h 0 -0.75 -0.5;",
        "O,0,0,0.1\n\n H1, 0, 0.75, -0.5 # first; of two\nH2 0,-0.75,-0.5",
        "8\t0 0 0.1\n1 0 0.75 −0.5\n1 0 -0.75 -0.5",
    ],
)
def test_atoms_text(atoms):
    assert_is_water(load(atoms=atoms).data)


@pytest.mark.parametrize(
    "text",
    [
        f"3\n\n{WATER}",
        f"\n  3\nÅ\n{WATER}\n\n\n".replace("\n", "\r\n"),
        "3\n7\nO 0 0 0.1 -0.8\nH 0 0.75 -0.5 0.4\nH 0 -0.75 -0.5 0.4",
        f'3\nLattice="9 0 0 0 9 0 0 0 9" pbc="F F F"\n{WATER}',
        "3\nProperties=q:R:1:pos:R:3:Z:I:1\n9 0 0 0.1 8\n9 0 0.75 -0.5 1\n9 0 -0.75 -0.5 1",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-16", "latin-1"])
def test_xyz(xyz, text, encoding):
    assert_is_water(load(geometry=xyz(text, encoding)).data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"3\n{WATER}", "comment line"),
        (f"2\n\n{WATER}", "line 5.*too small"),
        (f"3\n\n{WATER}\n" * 2, r"2 frames.*\[scan\] geometries"),
        (f'3\nLattice="9 0 0 0 9 0 0 0 9"\n{WATER}', "periodic"),
        (f"3\nProperties=species:S:1:pos:R:3:q:R:1\n{WATER}", "announces 5"),
        (f"3\nProperties=species:S:1\n{WATER}", "pos:R:3"),
        ("1\n\nHe 0,5 0,5 0,5", "decimal points"),
        ("1\n\nHe 2.0 0 0 0", "nuclear charge"),
        ("1\n\nHe 0 nan 0", "line 3.*finite"),
        ("1\n\nQ 0 0 0", "not an element"),
        (f"3\ncharge=0.5\n{WATER}", "no whole number"),
        ("99999999999\n\n", "20,000"),
    ],
)
def test_bad_xyz(xyz, text, message):
    with pytest.raises(InputError, match=message):
        load(geometry=xyz(text))


def test_charge_and_spin_in_a_comment(xyz):
    path = xyz(f"3\ncharge=1\n{WATER}")
    taken, overruled = load(geometry=path), load(geometry=path, charge=0)
    assert (taken.data.charge, taken.data.spin, taken.settings.system.charge) == (1, 1, 1)
    assert (overruled.data.charge, overruled.data.spin) == (0, 0)
    assert "charge=1" in taken.warnings[0] and "charge=1" in overruled.warnings[0]
    assert load(geometry=xyz(f"3\ncharge=0 multiplicity=3\n{WATER}")).data.spin == 2


def test_unit(xyz):
    path = xyz(f"3\nin Bohr\n{WATER}")
    assert "system.unit" in load(geometry=path).warnings[0]
    assert load(geometry=path, unit="Bohr").data.coordinates[1].tolist() == [0, 0.75, -0.5]


def test_geometry_is_found_from_the_input_and_replaces_atoms(tmp_path, xyz):
    xyz(f"3\n\n{WATER}")
    path = tmp_path / "input.toml"
    path.write_text('[system]\nkind="molecule"\natoms="He 0 0 0"\nbasis="sto-3g"')
    overrides = ["system.geometry=m.xyz", "system.basis.o=6-31g", "fragments.atoms=[[0],[1,2]]"]
    first = load_input(path, overrides)
    (again,) = load_input(first.settings.model_dump(mode="json")).calculations
    assert_is_water(again.data)
    assert [len(fragment) for fragment in again.fragments] == [9, 2]


@pytest.mark.parametrize(
    ("atoms", "basis", "ecp"),
    [
        (WATER, "cc-pVDZ", None),
        (WATER, "6-31++g", None),
        (WATER, "6-31G**", None),
        (WATER, "6-31g(d)", None),
        (WATER, "6-311+g(2d,p)", None),
        (WATER, "6-311++G(3df,3pd)", None),
        (WATER, "minao", None),
        (WATER, "dyall-v2z", None),
        (WATER, {"default": "sto-3g", "O": "cc-pcvdz"}, None),
        (WATER, "ccecp-cc-pvdz", "ccecp"),
        (IODIDE, "def2-svp", "def2-svp"),
        ("H 0 0 0; Ag 0 0 1.6", {"H": "cc-pvdz", "Ag": "aug-cc-pvdz-pp"}, {"Ag": "cc-pvdz-pp"}),
    ],
)
def test_basis_is_pyscfs(atoms, basis, ecp):
    read = load(atoms=atoms, basis=basis, ecp=ecp)
    expected = gto.M(atom=atoms, basis=basis, ecp=ecp or {}, verbose=0)
    mol = rebuilt(read.data, read.data.basis)
    assert (mol._basis, mol._ecp, mol.nelec) == (expected._basis, expected._ecp, expected.nelec)
    slices = [list(range(*row[2:])) for row in expected.aoslice_by_atom()]
    assert [fragment.tolist() for fragment in read.fragments] == slices
    assert read.warnings == ()


@pytest.mark.parametrize(
    ("basis", "fitting"),
    [("sto-3g", True), ("6-31g*", True), ("sto-6g", "free-atom"), ("cc-pvdz", "weigend")],
)
def test_auxiliary_basis_is_pyscfs(basis, fitting):
    data = load(basis=basis, density_fitting=fitting).data
    mol = gto.M(atom=WATER, basis=basis, verbose=0)
    expected = df.make_auxmol(mol, df.make_auxbasis(mol) if fitting != "weigend" else fitting)
    overlap = rebuilt(data, data.auxiliary_basis).intor("int1e_ovlp")
    np.testing.assert_allclose(overlap, expected.intor("int1e_ovlp"), atol=1e-12)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ({"basis": "cc-pvdx"}, "did you mean cc-pvdz"),
        ({"basis": {"O": "sto-3g"}}, "no basis for H"),
        ({"basis": {"default": "sto-3g", "H1": "6-31g"}}, "neither"),
        ({"atoms": IODIDE, "basis": "cc-pvdz"}, "no functions for I"),
        ({"atoms": IODIDE, "basis": "def2-svp"}, 'set ecp = "def2-svp"'),
        ({"atoms": IODIDE, "basis": "minao"}, "system.ecp"),
        ({"atoms": IODIDE, "basis": "lanl2dz", "ecp": "def2-svp"}, "core of 46"),
        ({"atoms": "Zn 0 0 0", "basis": "cc-pwcvdz-pp"}, "system.ecp"),
        ({"atoms": "Zn 0 0 0", "basis": "bfd-vtz"}, "system.ecp"),
        ({"atoms": "C 0 0 0", "basis": "ccecp-cc-pvdz"}, 'set ecp = "ccecp"'),
        ({"atoms": "Na 0 0 0", "basis": "lanl2dz", "ecp": "lanl2dz", "charge": 1}, "leaves 0"),
        ({"ecp": "sto-3g"}, "not the name of an ECP"),
        ({"ecp": {"O": "lanl2dz"}}, "no ECP for O"),
        ({"density_fitting": "nonesuch"}, "system.density_fitting"),
        ({"charge": 1}, "system.spin: 0 is impossible with 9"),
        ({"charge": -6}, "hold only 14"),
        ({"multiplicity": 3}, "did you mean spin"),
        ({"atoms": "H 0 0 0; H 0 0 0.01"}, "0 and 1 coincide"),
        ({"atoms": "H; H 1 0.74"}, "Cartesian"),
        ({"atoms": "H 0,5 1"}, "decimal points"),
        ({"atoms": "water.xyz"}, "system.geometry"),
        ({"atoms": WATER, "geometry": "m.xyz"}, "only one"),
    ],
)
def test_bad_molecule(system, message):
    with pytest.raises(InputError, match=message):
        load(**system)


def test_doubtful_basis_is_warned_of():
    assert "relativistic" in load(atoms="Ca 0 0 0", basis="cc-pvdz-dk").warnings[0]
    assert "fitting" in load(density_fitting="sto-3g").warnings[0]


def test_input_stays_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('evaluated','w').close()"
    text = f"H S\n1.0 ({code})\n"
    for name in ("sto-3g", "sto3g", "def2-svp-jkfit", "lanl2dz", "own"):
        (tmp_path / name).write_text(text)
    data = load(ecp="lanl2dz", density_fitting=True).data
    assert data.basis["H"][0][1][0] == 3.42525091  # the tightest exponent of STO-3G hydrogen
    for key in ("basis", "ecp", "density_fitting", "atoms"):
        for value in (text, "own", f"H 0 0 {code}", "sto-3g@1s", "6-31g(../own)"):
            with pytest.raises(InputError, match=f"system.{key}"):
                load(**{key: value})
    assert not (tmp_path / "evaluated").exists()


def test_thousands_of_atoms_are_admitted():
    assert len(load(atoms=";".join(f"H 0 0 {z}" for z in range(2000))).fragments) == 2000

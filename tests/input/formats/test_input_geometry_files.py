"""Files as chemists bring them. The geometries are written here, so the right atoms are known."""

import csv
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto

import dmet_mpi
from dmet_mpi.errors import InputError
from dmet_mpi.input import load_input
from dmet_mpi.input.formats.geometry.comment import parameters
from dmet_mpi.input.formats.geometry.detection import read_geometry
from dmet_mpi.report.plots import curves
from dmet_mpi.report.results import along_parameter

FAULTS = Path(__file__).parents[2] / "reference" / "faults"
ATOMS = [("O", 0.0, 0.0, 0.117), ("H", 0.0, 0.757, -0.469), ("H", 0.0, -0.757, -0.469)]
WATER = "".join(f"{s} {x:.3f} {y:.3f} {z:.3f}\n" for s, x, y, z in ATOMS)
HYDROXYL = "O 0 0 0\nH 0 0 0.97\n"


@pytest.fixture
def load(tmp_path):
    def read(text, name="m.xyz", **system):
        (tmp_path / name).write_text(text)
        system = {"kind": "molecule", "basis": "sto-3g", "geometry": tmp_path / name} | system
        tables = {"system": system, "fragments": {"atoms_per_fragment": 1}}
        return load_input(tables).calculations[0]

    return read


def assert_is_water(calculation):
    data, reference = calculation.data, gto.M(atom=WATER).atom_coords()
    assert data.symbols == ("O", "H", "H")
    distances = [np.linalg.norm(c[:, None] - c, axis=2) for c in (data.coordinates, reference)]
    np.testing.assert_allclose(*distances, atol=2e-4)


def columns(before=("", "", ""), middle=("", "", ""), after=("", "", "")):
    parts = zip(before, middle, after, ATOMS, strict=True)
    return "3\n\n" + "".join(f"{a} {s} {b} {x} {y} {z} {c}\n" for a, b, c, (s, x, y, z) in parts)


@pytest.mark.parametrize(
    "text",
    [
        (FAULTS / "flag_column.xyz").read_text(),
        columns(middle=(-1, 0, 0)),
        columns(middle=(1, 2, 3)),
        columns(middle=(15.999, 1.008, 1.008)),
        columns(middle=(-0.83, 0.41, 0.41)),
        columns(middle=("0.0",) * 3),
        columns(before=(1, 2, 3)),
        "3\n\n1 8 0 0 0.117\n2 1 0 0.757 -0.469\n3 1 0 -0.757 -0.469",
    ],
)
def test_an_extra_column_is_named(load, text):
    with pytest.raises(InputError, match="line 3.* extra (first )?column"):
        load(text)


@pytest.mark.parametrize("after", [(-0.83, 0.41, 0.41), ("0.01 0.2 -0.1",) * 3, (1, 1, 2), "abc"])
def test_columns_after_the_coordinates_are_left_alone(load, after):
    assert_is_water(calculation := load(columns(after=after)))
    assert not calculation.warnings


@pytest.mark.parametrize(
    "atoms",
    [
        "O 0 0 0; HE1 0 .757 .586; HE2 0 -.757 .586",
        "C 0 0 0; CA 0 0 1.52",
        "CD1 0 0 0; NE2 0 0 1.33; H 0 0 2.33",
        "O 0 0 0; HG 0 0 0.96; HO 0 0.9 -0.3",
    ],
)
def test_protein_labels_are_not_taken_for_other_elements(load, atoms):
    with pytest.raises(InputError, match="label '(HE1|CA|CD1|HG)' is ambiguous"):
        load(atoms.replace("; ", "\n"))


@pytest.mark.parametrize(
    "atoms",
    ["CA 0 0 0; O 0 0 1.82", "NA 0 0 0; CL 0 0 2.36", "HE1 0 0 0; O 0 0 3", "CL 0 0 0; F 0 0 1.63"],
)
def test_elements_in_capitals_stay_what_they_are(load, atoms):
    calculation = load(atoms.replace("; ", "\n"))
    assert calculation.data.symbols[0] == atoms[:2].capitalize() and not calculation.warnings


@pytest.mark.parametrize(
    ("comment", "charge", "spin"),
    [
        ("charge: 2", 2, 0),
        ("Charge = +1 Multiplicity = 2", 1, 1),
        ("charge=-1,mult=2", -1, 1),
        ("total charge 2+; spin multiplicity 3", 2, 2),
        ('{"charge": 1, "multiplicity": 4}', 1, 3),
        ("chrg 1 | 2S+1=2", 1, 1),
        ("multiplicity: triplet", 0, 2),
        ("0 3", 0, 2),
        ("-1 2 water", -1, 1),
        ("unpaired=2", 0, 2),
        ("charge/multiplicity: 1 2", 1, 1),
        ("Charge and mult = -1, 4", -1, 3),
        ("charge mult 1 2", 1, 1),
        ("molecular_charge=0 molecular_multiplicity=3", 0, 2),
        ("ICHARG=2 MULT=1", 2, 0),
        ("charge (e) = 2, multiplicity (2S+1) = 3", 2, 2),
        ("num_unpaired=2", 0, 2),
        ("(0,3)", 0, 2),
    ],
)
def test_charge_and_multiplicity_in_a_comment_are_used(load, comment, charge, spin):
    calculation = load(f"3\n{comment}\n{WATER}")
    assert (calculation.data.charge, calculation.data.spin) == (charge, spin)
    assert "is used" in calculation.warnings[0]


@pytest.mark.parametrize(
    "comment",
    [
        "triplet water",
        "the dication",
        "S=1",
        "spin: 2",
        "q=2",
        "charge 2 removed",
        "S = 0.5",
        "anion",
        "charge: 0 uhf: 2",
        "charge: +2e",
        "charge(2) mult(1)",
        "total_spin=2",
        "qtot=2",
        "Sz=1",
        "water 1 2",
        "+2 charge",
        "2 unpaired electrons",
        "[H2O]2+",
        "H2O+",
        "optimised H2O-, step 3",
        "H2O(+)",
        "H2O(2+) at B3LYP",
        "water +1",
    ],
)
def test_doubtful_words_are_refused_until_the_input_settles_them(load, comment):
    with pytest.raises(InputError, match="in doubt; set system.(charge|spin)"):
        load(f"3\n{comment}\n{WATER}")
    data = load(f"3\n{comment}\n{WATER}", charge=2, spin=0).data
    assert (data.charge, data.spin) == (2, 0)


@pytest.mark.parametrize(
    "comment",
    ["charge transfer", "0 1", "step 3, 2 s 5", "singlet", "1 1", "E(1s) 2s: 2"]
    + ["spin=0 step=4", "from Multiwfn 3", "E = -76.02 a.u.", "charge=0 mult=1 frame=3"]
    + ["Mulliken charge: 2", "n=3 m=3", "multiple 2", "gradient in Eh/bohr", "q=0.35", "UHF/6-31G"]
    + ["B3LYP/6-31+G(d)", "H2O + H", "(+)-camphor", "MOF-5", "energy -76", "PBE-D3+ATM"],
)
def test_other_words_draw_none(load, comment):
    assert not load(f"3\n{comment}\n{WATER}").warnings


def test_numbers_that_count_frames_are_no_charges(tmp_path):
    (tmp_path / "f.xyz").write_text("".join(f"3\n{k} 1\n{WATER}" for k in range(4)))
    tables = {"system": {"kind": "molecule", "basis": "sto-3g"}, "fragments": {"atoms": ["0-2"]}}
    points = load_input(tables | {"scan": {"geometries": tmp_path / "f.xyz"}}).calculations
    assert [point.data.charge for point in points] == [0] * 4
    (tmp_path / "f.xyz").write_text(f"3\n0 1\n{WATER}3\n1 2\n{WATER}")
    with pytest.raises(InputError, match="frame = 1: system.charge: the XYZ comment says '1 2'"):
        load_input(tables | {"scan": {"geometries": tmp_path / "f.xyz"}})


def test_orcas_frames_are_parted_by_a_sign(tmp_path):
    (tmp_path / "f.allxyz").write_text(f"3\nStep 1\n{WATER}>\n2\nStep 2\n{HYDROXYL}>\n")
    assert [len(frame.symbols) for frame in read_geometry(tmp_path / "f.allxyz")] == [3, 2]


@pytest.mark.parametrize("unit", ["Bohr", "atomic units"])
def test_a_comment_that_says_bohr_needs_the_unit(load, unit):
    with pytest.raises(InputError, match="system.unit: the XYZ comment speaks of bohr"):
        load(f"3\nwater in {unit}\n{IN_BOHR}")
    assert_is_water(load(f"3\nwater in {unit}\n{IN_BOHR}", unit="bohr"))
    assert_is_water(load(f"3\nconverted from {unit}\n{WATER}"))


def test_a_refused_spin_names_the_comment(load):
    with pytest.raises(InputError, match="note that the XYZ comment says 'mult=1'"):
        load(f"2\nmult=1\n{HYDROXYL}")


def test_the_moments_and_charges_of_ase(load, tmp_path):
    from ase import Atoms

    result = dmet_mpi.run(FAULTS / "moments.toml")
    assert result.energy == pytest.approx(-38.43545160, abs=1e-7)  # PySCF's UHF of the triplet
    assert "initial_magmoms" in result.warnings[0]
    Atoms("OH", [(0, 0, 0), (0, 0, 0.97)], charges=[-1.3, 0.3]).write(tmp_path / "ion.xyz")
    assert load((tmp_path / "ion.xyz").read_text()).data.charge == -1
    Atoms("H2", [(0, 0, 0), (0, 0, 2)], magmoms=[1, -1]).write(tmp_path / "pair.xyz")
    with pytest.raises(InputError, match="opposed.*uhf"):
        load((tmp_path / "pair.xyz").read_text())


def pdb(names=(" OW ", "HE21", " HG "), elements=("", "", ""), first=""):
    return "".join(
        f"HETATM{k:5} {name} HOH A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00{element:>12}"
        f"{first * (k == 0)}\n"
        for k, (name, element, (_, x, y, z)) in enumerate(zip(names, elements, ATOMS, strict=True))
    )


def molfile(more="", atoms=ATOMS, bonds=((1, 2), (1, 3)), dimension="3D"):
    head = f"water\n{'':20}{dimension}\n\n{len(atoms):3}{len(bonds):3}{'  0' * 8}999 V2000\n"
    lines = [f"{x:10.4f}{y:10.4f}{z:10.4f} {s:<3} 0  0  0  0\n" for s, x, y, z in atoms]
    return head + "".join(lines + [f"{a:3}{b:3}  1  0\n" for a, b in bonds]) + more + "M  END\n"


ROUTE = "%chk=water.chk\n#p hf/sto-3g\n\nwater\n\n"
Z_MATRIX = "O1\nH2 O1 r\nH3 1 r 2 a\n\nr=0.95731\na 104.5125\n"
IN_BOHR = "".join(
    f"{s} {x / 0.52917721} {y / 0.52917721} {z / 0.52917721}\n" for s, x, y, z in ATOMS
)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.xyz", WATER),
        ("m.xyz", f"water\n{WATER}"),
        ("m.pdb", "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1\n" + pdb() + "END\n"),
        ("m.txt", "MODEL 1\n" + pdb(("CA  ",) * 3, "OHH") + "ENDMDL\nEND\n"),
        ("m.mol", molfile()),
        ("m.sdf", molfile() + "> <name>\nwater\n\n$$$$\n"),
        ("m.gjf", f"{ROUTE}0 1\n{WATER.replace('0.000', '0')}\n1 2 1.0\n"),
        ("m.com", f"{ROUTE}0,1 0,1\n" + WATER.replace(" 0.000 ", "(Fragment=1) -1 0.000 ", 1)),
        ("m.gjf", f"{ROUTE}0 1\n{Z_MATRIX}"),
        ("m.gjf", ROUTE.replace("3g", "3g units=au") + f"0 1\n{IN_BOHR}"),
    ],
)
def test_each_format_gives_the_molecule(load, name, text):
    assert_is_water(calculation := load(text, name))
    assert not calculation.warnings


@pytest.mark.parametrize(
    ("name", "text", "charge", "spin"),
    [
        ("m.pdb", pdb(elements="OHH", first="2+"), 2, 0),
        ("m.mol", molfile("M  CHG  1   1   1\nM  RAD  1   1   2\n"), 1, 1),
        ("m.gjf", f"{ROUTE}-1 4\n{WATER}", -1, 3),
    ],
)
def test_each_format_gives_its_charge(load, name, text, charge, spin):
    data = load(text, name).data
    assert (data.charge, data.spin) == (charge, spin)


def methyl(name, length):
    atoms = [(" C1 ", 0, 0, 0), (name, 0, 0, length), (" H1 ", 1.03, 0, -0.33)]
    atoms += [(" HE2", -0.515, 0.892, -0.33), (" HG ", -0.515, -0.892, -0.33)]
    return "".join(f"HETATM    1 {n}{'':14}{x:8.3f}{y:8.3f}{z:8.3f}\n" for n, x, y, z in atoms)


@pytest.mark.parametrize(("name", "length"), [(" Br ", 1.94), (" Cl1", 1.78), (" NA ", 2.3)])
def test_a_pdb_name_in_the_wrong_columns_is_no_other_element(load, name, length):
    if not name.isupper():
        assert load(methyl(name, length), "m.pdb").data.symbols == ("C", name[1:3], *"HHH")
    with pytest.raises(InputError, match=f"line 2: .* lies like {name[1:3].capitalize()}"):
        load(methyl(name.upper(), length), "m.pdb")


@pytest.mark.parametrize(("name", "length"), [(" CA ", 1.53), (" NE2", 1.33), (" SG ", 1.81)])
def test_a_protein_keeps_its_pdb_names(load, name, length):
    data = load(methyl(name, length), "m.pdb", spin=int(name[1] != "N")).data
    assert data.symbols == ("C", name[1], *"HHH")


def test_labels_are_checked_in_a_z_matrix_and_in_any_case(load):
    with pytest.raises(InputError, match="label 'HE1' is ambiguous"):
        load(f"{ROUTE}0 1\nO\nHE1 1 0.96\nHE2 1 0.96 2 104.5\n", "m.gjf")
    for text in (WATER.replace("H", "He1"), "Ca 0 0 0\nO 0 0 1.2"):
        with pytest.raises(InputError, match="bonded like [HC].*system.formula"):
            load(text)
    assert load("Ca 0 0 0\nO 0 0 1.2", formula="OCa").data.symbols == ("Ca", "O")
    assert not load("Cr 0 0 0\nCr 0 0 1.68").warnings
    assert not load("He 0 0 0\nH 0 0 0.77", charge=1).warnings
    assert not load("Sc 0 0 0\nO 0 0 1.668", spin=1).warnings


def in_a_line(name, **places):
    atoms = [(label[0], x, 0, 0) for label, x in places.items()]
    if name == "m.mol":
        return molfile("", atoms, [(k, k + 1) for k in range(1, len(atoms))])
    return "".join(f"HETATM    1  {s:<17}{x:8.3f}{y:8.3f}{z:8.3f}\n" for s, x, y, z in atoms)


@pytest.mark.parametrize("name", ["m.mol", "m.pdb"])
def test_missing_hydrogens_are_refused_until_the_formula_is_confirmed(load, name):
    """The skeletons of methanol, formaldehyde, acetylene and water; then CO, N2, O2 and CO2."""
    for places in ({"C": 0, "O": 1.43}, {"C": 0, "O": 1.21}, {"C": 0, "C2": 1.2}, {"O": 0}):
        with pytest.raises(InputError, match="hydrogens.*system.formula"):
            load(in_a_line(name, **places), name)
    assert load(in_a_line(name, C=0, O=1.43), name, formula="CO").data.symbols == ("C", "O")
    with pytest.raises(InputError, match="system.formula: is 'CH3OH', but the atoms are C O"):
        load(in_a_line(name, C=0, O=1.43), name, formula="CH3OH")
    whole = [{"C": 0, "O": 1.13}, {"N": 0, "N2": 1.1}, {"O": 0, "O2": 1.21}]
    for places in (*whole, {"O": -1.16, "C": 0, "O2": 1.16}):
        assert len(load(in_a_line(name, **places), name).data.symbols) == len(places)


def test_a_pdb_file_with_only_some_of_its_hydrogens_is_refused(load):
    """Ethanol as docking programs keep it, and a whole water beside one of a crystal."""

    def pdb(*atoms):
        return "".join(
            f"HETATM{k:5d}  {x:<3} {residue}    {at:8.3f}{y:8.3f}{0:8.3f}{x:>24}\n"
            for k, (x, residue, at, y) in enumerate(atoms, 1)
        )

    one, two = "HOH A   1", "HOH A   2"
    skeleton = ("C", 0, 0), ("C", 1.52, 0), ("O", 2, 1.35), ("H", 2.96, 1.35)
    water = ("O", one, 0, 0), ("H", one, 0.76, 0.59), ("H", one, -0.76, 0.59)
    for atoms in ([(x, "EOH A   1", *at) for x, *at in skeleton], [*water, ("O", two, 0, -2.9)]):
        with pytest.raises(InputError, match="lack their hydrogens.*system.formula"):
            load(pdb(*atoms), "m.pdb")
    assert not load(pdb(*water), "m.pdb").warnings


def test_a_drawing_is_no_molecule(load):
    with pytest.raises(InputError, match="marked 2D.*system.formula"):
        load(molfile(dimension="2D"), "m.mol")


@pytest.mark.parametrize(
    ("keywords", "between", "in_bohr"),
    [
        ("charge nosymm", "", 3 / 0.52917721),
        ("geom=connectivity Charge", "1 2 1.0 3 1.0\n2\n3\n\n", 3 / 0.52917721),
        ("Charge=Bohrs", "", 3),
    ],
)
def test_the_background_charges_of_a_gaussian_input(load, keywords, between, in_bohr):
    text = ROUTE.replace("3g", f"3g {keywords}") + f"0 1\n{WATER}\n{between}0. 0. 3. -0.5\n\n"
    calculation = load(text, "m.gjf")
    assert calculation.data.point_charges == pytest.approx(np.array([[0, 0, in_bohr, -0.5]]))
    (again,) = load_input(calculation.settings.model_dump(mode="json")).calculations
    assert np.array_equal(again.data.point_charges, calculation.data.point_charges)
    assert load(text, "m.gjf", point_charges=[]).data.point_charges is None
    with pytest.raises(InputError, match="give them in one place"):
        load(text, "m.gjf", point_charges=[[0, 0, 5, 1]])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.mol2", "@<TRIPOS>MOLECULE\nwater\n", "a format that is not read"),
        ("m.xyz", "$coord\n0 0 0 o\n$end\n", "a format that is not read"),
        ("m.mol", molfile().replace("V2000", "V3000"), "V3000"),
        ("m.pdb", " " + pdb(), "line 1: ATOM or HETATM must"),
        ("m.mol", molfile()[:120], "record 1"),
        ("m.pdb", pdb().replace("0.757", "x.757"), "line 2.*'x.757' is not a finite number"),
        ("m.gjf", f"{ROUTE}0 1\n{Z_MATRIX[:-12]}", "line 9.*defined"),
        ("m.gjf", f"{ROUTE}0 1\n{WATER}H-Bq 0.0 0.0 3.0", "not an element"),
        ("m.gjf", ROUTE.replace("3g", "3g charge") + f"0 1\n{WATER}", "no section of background"),
        ("m.gjf", ROUTE.replace("3g", "3g charge") + f"0 1\n{Z_MATRIX}", "axes of Cartesian"),
        ("m.gjf", f"{ROUTE}0 1\n{Z_MATRIX}".replace("2 a", "1 a"), "distinct earlier"),
        ("m.xyz", f"{WATER}\n{WATER}", "line 5: follows a gap"),
        ("m.xyz", f"Q 0 0 0\n{WATER}", "line 1.*not an element"),
    ],
)
def test_what_is_not_read_is_named(load, name, text, message):
    with pytest.raises(InputError, match=message):
        load(text, name)


def test_basis_names_with_brackets(load):
    chloride = "H 0 0 0\nCl 0 0 1.27"
    for name, theirs in (("cc-pV(D+d)Z", "ccpvdpdz"), ("aug-cc-pV(D+d)Z", "augccpvdpdz")):
        data = load(chloride, basis=name).data
        assert data.mole(data.basis).nao == gto.M(atom=chloride, basis=theirs).nao
    for name in ("def2-TZVP(-f)", "cc-pV(T+f)Z"):
        with pytest.raises(InputError, match="give it as a file") as caught:
            load(chloride, basis=name)
        assert "did you mean" not in str(caught.value)


def test_ranges_in_fragments():
    def fragments(atoms):
        tables = {"system": {"kind": "hubbard", "shape": [10], "U": 1}}
        found = load_input(tables | {"fragments": {"atoms": atoms}}).calculations[0].fragments
        return [each.tolist() for each in found]

    assert fragments(["0-2, 9", ["3 - 4", 5], "6–8"]) == [[0, 1, 2, 9], [3, 4, 5], [6, 7, 8]]
    for bad in ("5-0", "0-", "0-999999999"):
        with pytest.raises(InputError, match=f"fragments.atoms: '{bad}'"):
            fragments([bad])


def test_a_general_fcidump_is_read_if_it_is_symmetric(tmp_path):
    mol = gto.M(atom="H 0 0 0; H 0 0 0.8; H 0 0.3 1.7", spin=1)
    eri = mol.intor("int2e")
    lines = [f"{v:.15f} {i + 1} {j + 1} {k + 1} {m + 1}" for (i, j, k, m), v in np.ndenumerate(eri)]
    tables = {
        "system": {"kind": "fcidump", "file": tmp_path / "f"},
        "fragments": {"atoms": ["0-2"]},
    }

    def read(lines):
        text = ["&FCI NORB=3,NELEC=3,MS2=1,IGENERAL=1, &END", *lines, "-1 1 1 0 0", "0 0 0 0 0"]
        (tmp_path / "f").write_text("\n".join(text))
        return load_input(tables).calculations[0].data.eri

    assert read(lines) == pytest.approx(mol.intor("int2e", aosym="s8"), abs=1e-13)
    for lacking in range(len(lines)):
        if len(set(lines[lacking].split()[1:])) > 1:
            with pytest.raises(InputError, match="without all their permutations"):
                read(lines[:lacking] + lines[lacking + 1 :])


@pytest.mark.parametrize(
    ("comment", "expected"),
    [
        ("R(H-H)=0.9 d(1,2) = 2 O-H=1.5A", {"R(H-H)": 0.9, "d(1,2)": 2.0, "O-H": 1.5}),
        ("r=0,9 s=3/4 t=10,25", {}),
        ("r=1,theta=2", {"r": 1.0, "theta": 2.0}),
    ],
)
def test_the_named_numbers_of_a_comment(comment, expected):
    assert parameters(comment) == expected


def test_a_scan_carries_the_numbers_of_its_comments(tmp_path):
    frames = (
        f"2\nenergy=-1.{k}, R={r}A T=300\nH 0 0 0\nH 0 0 {r}\n" for k, r in enumerate((0.6, 0.9))
    )
    (tmp_path / "f.xyz").write_text("".join(frames))
    tables = {"system": {"kind": "molecule", "basis": "sto-3g"}, "fragments": {"atoms": ["0-1"]}}
    result = dmet_mpi.run(
        tables | {"scan": {"geometries": tmp_path / "f.xyz"}}, output=tmp_path / "o"
    )
    rows = list(csv.DictReader((tmp_path / "o" / "scan.csv").read_text().splitlines()))
    assert [(row["frame"], row["R"], row["comment_energy"]) for row in rows] == [
        ("0", "0.6", "-1.0"),
        ("1", "0.9", "-1.1"),
    ]
    axes = curves.scan_curve(along_parameter(result.record)).axes[0]
    assert axes.get_xlabel() == "R" and list(axes.lines[0].get_xdata()) == [0.6, 0.9]


def test_each_disordered_part_of_a_pdb_file_keeps_its_first_location(tmp_path):
    sites = [
        ("O", "A", 1),
        ("O", "B", 1),
        ("N", "C", 1),
        ("N", "D", 1),
        ("O", "B", 2),
        ("O", "C", 2),
    ]
    sites += [("O", "A", 3), ("O", "B", 4), ("S", " ", 5), ("S", "B", 5), ("OB", "B", 1)]
    rows = [
        f"HETATM{x:5}  {name:<3}{place}UNK A{residue:4}    {3.0 * x:8.3f}{0:8.3f}{0:8.3f}"
        for x, (name, place, residue) in enumerate(sites)
    ]
    (tmp_path / "a.pdb").write_text("\n".join(rows))
    (frame,) = read_geometry(tmp_path / "a.pdb")
    assert frame.coordinates[:, 0].tolist() == [0, 6, 12, 18, 24]


def test_isotopes_in_a_mol_file_are_hydrogen(tmp_path):
    rows = [f"{x:10.4f}{0:10.4f}{0:10.4f} {s:<3} 0  0" for x, s in ((0, "D"), (0.74, "T"))]
    text = "\n".join(["", "", "", "  2  0  0  0  0  0  0  0  0  0999 V2000", *rows, "M  END"])
    (tmp_path / "a.mol").write_text(text)
    assert read_geometry(tmp_path / "a.mol")[0].symbols == ("H", "H")
    (tmp_path / "a.mol").write_text(text.replace("T ", "Qq"))
    with pytest.raises(InputError, match="atom 1.*'Qq' is not an element"):
        read_geometry(tmp_path / "a.mol")

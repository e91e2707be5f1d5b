"""CIF and POSCAR files. The expected atoms are the International Tables', or those written."""

import gemmi
import numpy as np
import pytest
from ase import Atoms
from ase.geometry import cellpar_to_cell
from ase.io import write
from ase.spacegroup import crystal

from dmet_mpi import InputError
from dmet_mpi.input import load_input
from dmet_mpi.input.formats.geometry.detection import read_crystal

CUBE, HEXAGONAL = (5, 5, 5, 90, 90, 90), (4, 4, 6, 90, 90, 120)
COLUMNS = ("label", "fract_x", "fract_y", "fract_z")


@pytest.fixture
def read(tmp_path):
    def frame_of(text):
        (tmp_path / "file").unlink(missing_ok=True)  # to overwrite it, ext4 waits for the disk
        (tmp_path / "file").write_text(text)
        return read_crystal(tmp_path / "file")[0]

    return frame_of


def cif(head, rows, cell=CUBE, more=()):
    names = [f"length_{x}" for x in "abc"] + [f"angle_{x}" for x in ("alpha", "beta", "gamma")]
    lines = [f"_cell_{name} {value}" for name, value in zip(names, cell, strict=True)]
    lines += [head, "loop_", *(f"_atom_site_{name}" for name in (*COLUMNS, *more)), *rows]
    return "\n".join(["data_test", *lines, ""])


def named(name):
    return f"_symmetry_space_group_name_H-M '{name}'"


def fractions(frame):
    return frame.coordinates @ np.linalg.inv(frame.cell)


def assert_same_points(found, expected):
    apart = found[:, None] - np.array(expected)
    distances = np.abs(apart - apart.round()).max(axis=2)
    assert len(found) == len(expected) and distances.min(axis=0).max() < 1e-7


@pytest.mark.thorough
def test_random_structures_in_every_setting(read):
    """The file names its group in one of three ways. The cell is a random one, made symmetric."""
    random = np.random.default_rng(7)
    for index, group in enumerate(gemmi.spacegroup_table()):
        operations = list(group.operations())
        turns = np.array([each.float_seitz() for each in operations])[:, :3, :3]
        vectors = 60 * np.eye(3) + random.normal(size=(3, 3)) * 4
        metric = (turns.mT @ vectors @ vectors.T @ turns).mean(axis=0)
        lengths = np.sqrt(np.diag(metric))
        angles = np.degrees(np.arccos((metric / np.outer(lengths, lengths))[[1, 0, 0], [2, 2, 1]]))
        heads = [
            named(group.xhm().replace(":", " :")),
            f"_space_group_name_Hall\n;{group.hall}\n;",
            "loop_\n_space_group_symop_operation_xyz\n"
            + "\n".join(o.triplet() for o in operations),
        ]
        site = (np.array([0.05, 0.16, 0.34]) + random.random(3) / 50).round(5).tolist()
        row = "Na1 {}(2) {} {}".format(*site)
        for head in (heads[0], heads[1 + index % 2]):
            frame = read(cif(head, [row], [*lengths, *angles]))
            assert_same_points(fractions(frame), [each.apply_to_xyz(site) for each in operations])
            assert frame.cell @ frame.cell.T == pytest.approx(metric) and not frame.warnings


@pytest.mark.parametrize("number", [2, 14, 62, 139, 166, 194, 216, 225])
def test_the_atoms_are_in_the_order_of_ases(read, number):
    cell = (30, 30, 30, 90, 90, 120 if number in (166, 194) else 90)
    sites = [(0, 0, 0), (0.11, 0.27, 0.36)]
    rows = [f"{name} {x} {y} {z}" for name, (x, y, z) in zip(("Na", "O"), sites, strict=True)]
    frame = read(cif(f"_space_group_IT_number {number}", rows, cell))
    expected = crystal("NaO", sites, spacegroup=number, cellpar=cell)
    assert frame.symbols == tuple(expected.symbols)
    assert frame.coordinates == pytest.approx(expected.positions)


@pytest.mark.parametrize(
    ("name", "cell", "row", "count"),
    [
        ("P2(1)/n", (4, 5, 6, 90, 99, 90), "C .1 .2 .3", 4),
        ("P 21/b", (4, 5, 6, 90, 90, 99), "C .1 .2 .3", 4),
        ("P 21/n 21/m 21/a", (4, 5, 6, 90, 90, 90), "C .1 .25 .3", 4),
        ("F 4/m -3 2/m", CUBE, "C 0 0 0", 4),
        ("F d -3 m Z", CUBE, "C .125 .125 .125", 8),
        ("F d -3 m S", CUBE, "C 0 0 0", 8),
        ("R -3 m", (4, 4, 4, 70, 70, 70), "C 0 0 0", 1),
        ("R-3m", HEXAGONAL, "C 0 0 0", 3),
    ],
)
def test_the_spellings_of_a_space_group(read, name, cell, row, count):
    frame = read(cif(named(name), [row], cell))
    assert len(frame.symbols) == count and not frame.warnings


def test_an_unnamed_origin_follows_from_the_formula_or_is_in_doubt(read):
    head, rows = named("F d -3 m"), ["C .125 .125 .125"]
    assert "origin" in read(cif(head, rows)).doubts[0]
    frame = read(cif(f"{head}\n_chemical_formula_sum C\n_cell_formula_units_Z 8", rows))
    assert len(frame.symbols) == 8 and not frame.warnings


def test_the_code_of_a_setting_and_a_short_list_of_operations(read):
    head = "_space_group_IT_number 062\n_space_group_IT_coordinate_system_code cab"
    assert len(read(cif(head, ["C .1 .2 .25"], (4, 5, 6, 90, 90, 90))).symbols) == 4  # Pbnm
    assert (
        "fewer operations" in read(cif(OPERATIONS + "_space_group_IT_number 225", SALT)).doubts[0]
    )


def test_slips_in_names_do_not_matter(read):
    head = (
        "_name sodium chloride\n_title 'The atoms' places'\n_volume 1\n_volume 2\n_empty\n"
        "_symmetry_space_group_name_H-M F m -3 m"
    )
    assert len(read(cif(head, SALT).replace("data_test", "data_Na Cl")).symbols) == 8
    with pytest.raises(InputError, match="_cell_length_a twice"):
        read(cif("_cell_length_a 7", SALT))


def test_rounded_thirds_are_made_exact(read):
    frame = read(cif(named("P 63/m m c"), ["Mg .333 .667 .25"], HEXAGONAL))
    assert_same_points(fractions(frame), [[1 / 3, 2 / 3, 1 / 4], [2 / 3, 1 / 3, 3 / 4]])


def test_symbols_in_capitals_and_repeated_rows(read):
    rows = ["A 0 0 0 NA+", "B .5 .5 .5 CL1-", "C 1 0 0 Na", "E .2 0 0 D"]
    frame = read(cif("", rows, more=["type_symbol"]))
    assert frame.symbols == ("Na", "Cl", "H") and "rows C repeat" in frame.warnings[0]
    frame = read(cif("", ["NA1 0 0 0", "CL1 .5 .5 .5"]))
    assert frame.symbols == ("Na", "Cl") and not frame.doubts
    assert "CA1 as Ca" in read(cif("", ["CA1 0 0 0", "C2 .3 0 0"])).doubts[0]
    frame = read(cif("_chemical_formula_sum 'C O'", ["CA1 0 0 0", "OW .5 .5 .5"]))
    assert frame.symbols == ("C", "O") and not frame.warnings


def test_a_magnetic_file_gives_its_whole_cell(read):
    head = (
        "loop_\n_parent_propagation_vector.id\n_parent_propagation_vector.kxkykz\nk1 [0 0 1/2]\n"
        "loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n-x,-y,-z,-1\n"
        "loop_\n_space_group_symop_magn_centering.xyz\nx,y,z,+1\nx,y,z+1/2,-1"
    )
    frame = read(cif(head, ["Mn .1 0 0"]))
    assert_same_points(fractions(frame), [[x, 0, z] for x in (0.1, 0.9) for z in (0, 0.5)])
    assert "has moments" in frame.stated["spin"].words


SALT = ["Na 0 0 0", "Cl .5 .5 .5"]
OPERATIONS = "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (cif("", ["Na 0 0 0", "K 0 1 0.001"]), "'Na' and 'K' share a site"),
        (cif("", ["Na 0 0 0 0.5(1)"], more=["occupancy"]), "partly occupied"),
        (cif("", ["Na 0 0 0 1/2"], more=["occupancy"]), "occupancy of the site 'Na'"),
        (cif("", ["Wat1 0 0 0"]), "label 'Wat1' names no element"),
        (cif("", ["Na 0 ? 0"]), "coordinate of the site 'Na' is missing"),
        (cif("", ["Na 0 0 0", "Cl 0 0"]), "line 9"),
        (cif("", SALT, (4, 4, 4, 20, 20, 90)), "describe no cell"),
        (cif(named("P 6"), SALT), "do not suit the space group"),
        (cif(named("Q 7"), SALT), "not a known space group"),
        (cif(named("P 4") + "\n_space_group_IT_number 2", SALT), "has not the number"),
        (cif(OPERATIONS + "-y,x,z", SALT), "no group"),
        (cif(OPERATIONS + "x,y", SALT), "not a symmetry operation"),
        (cif("", SALT) + cif("", SALT).replace("test", "other"), "2 structures"),
    ],
)
def test_faulty_cif_files_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


BOX = '1\nLattice="5 0 0 0 5 0 0 0 {}" {}\nBe 0 0 0\n'


@pytest.mark.parametrize(
    ("text", "message", "keys"),
    [
        (cif("_chemical_formula_sum 'Cl2 Na'", SALT), "holds Na Cl", {"formula": "NaCl"}),
        (cif("_chemical_formula_sum 'H2 O'", ["O 0 0 0"]), "holds O,", {"formula": "O"}),
        (
            cif(named("Fm-3m"), ["He 0 0 0 8"], more=["symmetry_multiplicity"]),
            "has 4 atoms",
            {"formula": "He4"},
        ),
        (BOX.format(5, "charge=2"), "neutral", {"formula": "Be"}),
        (BOX.format(9, 'pbc="T T F" mult=3'), "takes no moments", {"spin": 2}),
    ],
    ids=range(5),
)
def test_a_doubtful_file_is_refused_with_the_key_that_settles_it(tmp_path, text, message, keys):
    (tmp_path / "f").write_text(text)
    system = {"kind": "crystal", "geometry": tmp_path / "f", "basis": "sto-3g", "kmesh": [1, 1, 1]}
    tables = {"fragments": {"shape": [1, 1, 1]}}
    with pytest.raises(InputError, match=f"{message}.*system.{next(iter(keys))}"):
        load_input(tables | {"system": system})
    assert load_input(tables | {"system": system | keys}).calculations


def test_random_structures_as_ase_writes_them_for_vasp(tmp_path):
    random = np.random.default_rng(3)
    for case in range(40):
        count, cell = random.integers(1, 9), cellpar_to_cell(random.uniform(60, 110, 6))
        symbols = random.choice(["H", "Co", "Cl", "C", "S"], count)
        atoms = Atoms(symbols, scaled_positions=random.random((count, 3)), cell=cell, pbc=True)
        if case % 3 == 0:
            atoms.set_velocities(random.normal(size=(count, 3)))
        write(tmp_path / "f", atoms, "vasp", direct=case % 2, vasp5=case % 5 > 0)
        (frame,) = read_crystal(tmp_path / "f")
        assert frame.symbols == tuple(atoms.symbols) and not frame.warnings
        assert np.vstack([frame.cell, frame.coordinates]) == pytest.approx(
            np.vstack([cell, atoms.positions])
        )


def poscar(comment="water", scale="1", species="H O\n2 1", mode="Direct", end=""):
    rows = "0 0 0\n.25 0 0\n0 .5 0"
    return f"{comment}\n{scale}\n2 0 0\n0 2 0\n0 0 2\n{species}\n{mode}\n{rows}\n{end}"


@pytest.mark.parametrize(
    ("text", "height", "is_warned"),
    [
        (poscar(end="\n0 0 0\n0 0 0\n0 0 0\n\n1\n"), 1, False),
        (poscar(species="H_h O/5f3a\n2 1", mode="Selective\ndirect"), 1, False),
        (poscar(scale="-64", mode="Cartesian"), 1, False),
        (poscar(scale="1 3 1"), 3, False),
        (poscar("H2O", species="2 1"), 1, False),
        (poscar("cubic OH2", species="2 1"), 1, False),
        (poscar("HHO", species="1 1 1"), 1, True),
    ],
)
def test_the_forms_of_a_poscar(read, text, height, is_warned):
    frame = read(text)
    assert frame.symbols == ("H", "H", "O") and bool(frame.warnings) == is_warned
    assert frame.coordinates[2] == pytest.approx([0, height, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (poscar(species="H O\n1 1"), "line 11: is a position beyond"),
        (poscar(species="H O\n2 2"), "cut short"),
        (poscar(species="H Q\n2 1"), "line 6: 'Q' is not an element"),
        (poscar(species="2 1"), "need a line of elements"),
        (poscar("H2O2", species="2 1"), "need a line of elements"),
        (poscar("silicon B3", species="3"), "need a line of elements"),
        (poscar("In vacuum", species="3"), "need a line of elements"),
        (poscar("P1", species="3"), "need a line of elements"),
        (poscar(mode=""), "Direct or Cartesian"),
    ],
)
def test_faulty_poscars_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)

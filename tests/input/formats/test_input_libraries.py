"""Why each reader is our own: an ordinary file that the libraries refuse or misread.

The right atoms are those written. A reader can go once a library passes its cases.
"""

from contextlib import suppress

import gemmi
import pytest
from ase.io import read
from pyscf.tools import fcidump

from dmet_mpi.input.formats.fcidump import read_fcidump
from dmet_mpi.input.formats.geometry.detection import read_crystal, read_geometry

PDB = "".join(
    f"HETATM{k:5} {name} MOL A   1    {x:8.3f}{0:8.3f}{0:8.3f}  1.00  0.00\n"
    for k, (name, x) in enumerate([(" HG ", 0), (" Cl ", 1.3)])
)
MOL = "\n\n\n  2  1 V2000\n 0.0 0.0 0.0 D 0 0\n 0.0 0.0 1.3 Cl 0 0\n  1  2  1\nM  END\n"
POSCAR = "OH2\n1\n5 0 0\n0 5 0\n0 0 5\n2 1\nCartesian\n1 0 0\n0 1 0\n0 0 0\n"
CIF = "data_x\n" + "".join(f"_cell_length_{axis} 3.57\n" for axis in "abc")
CIF += "".join(f"_cell_angle_{angle} 90\n" for angle in ("alpha", "beta", "gamma"))
CIF += "_symmetry_space_group_name_H-M 'F d -3 m Z'\nloop_\n_atom_site_label\n"
CIF += "".join(f"_atom_site_fract_{axis}\n" for axis in "xyz") + "C .125 .125 .125\n"


def by_gemmi(path):
    if path.suffix == ".pdb":
        return [each.atom.element.name for each in gemmi.read_pdb(str(path))[0].all()]
    sites = gemmi.read_small_structure(str(path)).get_all_unit_cell_sites()
    return [site.element.name for site in sites]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "text", "symbols"),
    [
        ("a.xyz", "2\n\nH1 0 0 0\n17 0 0 1.3\n", ["H", "Cl"]),
        ("a.pdb", PDB, ["H", "Cl"]),
        ("a.sdf", MOL, ["H", "Cl"]),
        ("a.gjf", "# hf/sto-3g\n\ntitle\n\n0 1\nH 0 0 0\nH 0 0 1\n\n", ["H", "H"]),
        ("POSCAR", POSCAR, ["H", "H", "O"]),
        ("a.cif", CIF, ["C"] * 8),
    ],
    ids=["xyz", "pdb", "sdf", "gaussian", "poscar", "cif"],
)
def test_a_geometry_that_the_libraries_get_wrong(tmp_path, name, text, symbols):
    (path := tmp_path / name).write_text(text)
    (frame,) = (read_crystal if name in ("POSCAR", "a.cif") else read_geometry)(path)
    theirs = []
    for reader in (lambda path: list(read(path, parallel=False).symbols), by_gemmi):
        with suppress(Exception):
            theirs.append(reader(path))
    assert list(frame.symbols) == symbols and symbols not in theirs


def test_pyscf_loses_a_fcidumps_constant_among_its_orbital_energies(tmp_path):
    text = "&FCI NORB=1,NELEC=2,MS2=0,\n&END\n4 1 1 1 1\n-1 1 1 0 0\n0.5 0 0 0 0\n3 1 0 0 0\n"
    (path := tmp_path / "FCIDUMP").write_text(text)
    assert read_fcidump(path).constant == 0.5 != fcidump.read(str(path), verbose=False)["ECORE"]

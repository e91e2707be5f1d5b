"""Which format a geometry file has."""

import re
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.formats.geometry.comment import with_bare_numbers
from dmet_mpi.input.formats.geometry.frame import Frame
from dmet_mpi.input.formats.geometry.gaussian import parse_gaussian
from dmet_mpi.input.formats.geometry.molfile import parse_molfile
from dmet_mpi.input.formats.geometry.pdb import parse_pdb
from dmet_mpi.input.formats.geometry.xyz import parse_xyz
from dmet_mpi.input.spelling import TYPOGRAPHY
from dmet_mpi.input.text import read_text

# A line that only this format has, and the endings of its files.
_READERS: dict[Callable[[str], Iterable[Frame]], tuple[str, tuple[str, ...]]] = {
    parse_pdb: (r"^(?:ATOM  |HETATM).{24}[ \d.+-]{24}", (".pdb", ".ent")),
    parse_molfile: (r"^[ \d]{6,}V[23]000|^M  END", (".mol", ".sdf", ".sd")),
    parse_gaussian: (r"\A\s*+(?:[%!].*+\n)*+ *+#[pnt]? ?\S+/", (".gjf", ".com", ".gau", ".gjc")),
}
_NOT_READ = {
    "a Tripos MOL2 file": (r"^@<TRIPOS>", (".mol2",)),
    'a CIF file, for kind = "crystal"': (r"^_cell_length_a|^_atom_site", (".cif", ".mmcif")),
    'a VASP file, for kind = "crystal"': (
        r"^(?:Direct|Cartesian)\s*$",
        (".vasp", "poscar", "contcar"),
    ),
    "a Turbomole file": (r"^\$coord", (".tmol", "coord")),
    "a Molden file": (r"^\[Molden Format\]", (".molden",)),
    "an XML file": (r"\A<", (".cml", ".xml")),
    "a Gaussian checkpoint or cube": (r"^Number of atoms +I", (".fchk", ".fch", ".cube", ".cub")),
    "a program's output": (r"Entering Gaussian System", (".log", ".out")),
    "another program's input": (r"^\* ?xyz|^\$molecule", (".inp", ".in", ".nw", ".mop")),
    "a GROMACS file": (r"(?!)", (".gro",)),
    "a bare Z-matrix": (r"(?!)", (".zmat", ".gzmat")),
    "a list of SMILES": (r"(?!)", (".smi", ".smiles")),
}
_HEAD = 200_000  # characters in which a format shows


def read_geometry(path: Path, deadline: Deadline | None = None) -> list[Frame]:
    """Every frame of a file. Its content counts before its name."""
    text = read_text(path, limits.XYZ_BYTES).translate(TYPOGRAPHY)
    try:
        frames = _frames(text, path.name.lower(), deadline or Deadline())
        if len(frames) > limits.SCAN_POINTS:
            raise InputError(f"has more frames than the limit of {limits.SCAN_POINTS:,}")
    except InputError as error:
        raise InputError(f"{path.name}: {fault}" for fault in error.faults) from None
    return frames


def _frames(text: str, name: str, deadline: Deadline) -> list[Frame]:
    def listed(frames: Iterable[Frame]) -> list[Frame]:
        return list(islice(deadline.within(frames, "the first {} frames"), limits.SCAN_POINTS + 1))

    def shows(mark: str) -> bool:
        return bool(re.search(mark, text[:_HEAD], re.MULTILINE | re.IGNORECASE))

    marked = [reader for reader, (mark, _) in _READERS.items() if shows(mark)]
    try:
        return with_bare_numbers(listed(parse_xyz(text)))
    except InputError:
        for reader in marked or [r for r, (_, ends) in _READERS.items() if name.endswith(ends)]:
            return listed(reader(text))
        for kind, (mark, endings) in _NOT_READ.items():
            if shows(mark) or name.endswith(endings):
                raise InputError(
                    f"is {kind}, a format that is not read as a molecule; convert it to XYZ, PDB, "
                    "MOL, SDF or Gaussian input"
                ) from None
        raise

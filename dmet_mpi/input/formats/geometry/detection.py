"""Which format the geometry file of a molecule or a crystal has."""

import re
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.formats.geometry.cif import parse_cif
from dmet_mpi.input.formats.geometry.comment import with_bare_numbers
from dmet_mpi.input.formats.geometry.gaussian import parse_gaussian
from dmet_mpi.input.formats.geometry.molfile import parse_molfile
from dmet_mpi.input.formats.geometry.pdb import parse_pdb
from dmet_mpi.input.formats.geometry.poscar import parse_poscar
from dmet_mpi.input.formats.geometry.xyz import parse_frames, parse_xyz, with_cell
from dmet_mpi.input.text import naming, read_text
from dmet_mpi.systems.geometry.frame import Frame

# A line that only this format has, and the endings of its files.
_READERS: dict[Callable[[str], Iterable[Frame]], tuple[str, tuple[str, ...]]] = {
    parse_pdb: (r"^(?:ATOM  |HETATM).{24}[ \d.+-]{24}", (".pdb", ".ent")),
    parse_molfile: (r"^[ \d]{6,}V[23]000|^M  END", (".mol", ".sdf", ".sd")),
    parse_gaussian: (r"\A\s*+(?:[%!].*+\n)*+ *+#[pnt]? ?\S+/", (".gjf", ".com", ".gau", ".gjc")),
}
_HEAD = 200_000  # characters in which a format shows
_REAL = r"[ \t]*+[+-]?[\d.][\d.eEdD+-]*+"
# A comment, the scale, and three vectors.
_POSCAR = re.compile(
    rf"\s*?[^\n]*+\n\s*+{_REAL}[^\n]*+\n(?:\s*+(?:{_REAL}){{3}}[ \t]*+(?:[!#][^\n]*+)?\n){{3}}"
)


def read_geometry(path: Path, deadline: Deadline | None = None) -> list[Frame]:
    """Every frame of a file. Its content counts before its name."""
    text, name = read_text(path, limits.XYZ_BYTES), path.name.lower()
    with naming(path):
        try:
            return with_bare_numbers(_all_frames(parse_xyz(text), deadline))
        except InputError as error:
            faults = error.faults
        marked = [r for r, (mark, _) in _READERS.items() if re.search(f"(?im){mark}", text[:_HEAD])]
        for reader in marked or [r for r, (_, ends) in _READERS.items() if name.endswith(ends)]:
            return _all_frames(reader(text), deadline)
        is_named_xyz = name.endswith("xyz") and not re.match(r"\s*[$@<[_]", text)
        if is_named_xyz or re.match(r"\s*\d+\s", text):
            raise InputError(faults)
        raise InputError(
            "has a format that is not read as a molecule; convert it to XYZ, PDB, MOL, SDF or "
            f'Gaussian input. CIF and POSCAR files need kind = "crystal". As XYZ, {faults[0]}'
        )


def _all_frames(frames: Iterable[Frame], deadline: Deadline | None) -> list[Frame]:
    within = (deadline or Deadline()).within(frames, "the first {} frames")
    if len(found := list(islice(within, limits.SCAN_POINTS + 1))) > limits.SCAN_POINTS:
        raise InputError(f"has more frames than the limit of {limits.SCAN_POINTS:,}")
    return found


def read_crystal(path: Path, deadline: Deadline | None = None) -> list[Frame]:
    text = read_text(path, limits.XYZ_BYTES)
    with naming(path):
        if re.search(r"^\s*_cell[_.]length_a", text, re.MULTILINE | re.IGNORECASE):
            return [parse_cif(text)]
        if _POSCAR.match(text):
            return [parse_poscar(text)]
        return _all_frames(map(with_cell, parse_frames(text)), deadline)

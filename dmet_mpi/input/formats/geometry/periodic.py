"""Crystals from CIF, POSCAR and extended XYZ files. ASE reads the first two."""

import re
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.elements import element
from dmet_mpi.input.formats.geometry.comment import pairs
from dmet_mpi.input.formats.geometry.frame import Frame
from dmet_mpi.input.formats.geometry.through_ase import frame_from
from dmet_mpi.input.formats.geometry.xyz import parse_frames
from dmet_mpi.input.spelling import TYPOGRAPHY, number
from dmet_mpi.input.text import read_text

_REAL = r"[ \t]*+[+-]?[\d.][\d.eEdD+-]*+"
# A comment, the scale, and three vectors.
_POSCAR = re.compile(
    rf"\s*?[^\n]*+\n\s*+{_REAL}[^\n]*+\n(?:\s*+(?:{_REAL}){{3}}[ \t]*+(?:[!#][^\n]*+)?\n){{3}}"
)


def read_crystal(path: Path, deadline: Deadline | None = None) -> list[Frame]:
    text = read_text(path, limits.XYZ_BYTES).translate(TYPOGRAPHY)
    try:
        if re.search(r"^\s*_cell[_.]length_a", text, re.MULTILINE | re.IGNORECASE):
            return [_cif(text)]
        if _POSCAR.match(text):
            return [_poscar(text)]
        frames = (deadline or Deadline()).within(parse_frames(text), "the first {} frames")
        return list(map(_with_cell, frames))
    except InputError as error:
        raise InputError(f"{path.name}: {fault}" for fault in error.faults) from None


def _through_ase(text: str, kind: str, what: str) -> tuple[Frame, Any]:
    from ase.io import read

    found: list[Any] = []

    def first() -> Any:
        found.extend(read(StringIO(text), ":", kind))
        return found[0]

    frame = frame_from(first, what)
    if len(found) > 1:
        raise InputError(f"has {len(found)} structures; keep one")
    return replace(frame, cell=np.array(found[0].cell)), found[0]


def _cif(text: str) -> Frame:
    frame, atoms = _through_ase(text, "cif", "the CIF file")
    shares = [share for site in atoms.info.get("occupancy", {}).values() for share in site.values()]
    if any(isinstance(share, int | float) and abs(share - 1) > 0.01 for share in shares):
        raise InputError("has sites that are only partly occupied; give an ordered structure")
    return frame


def _poscar(text: str) -> Frame:
    """An old file names its elements only in its comment. ASE would look for other files."""
    lines = [line for line in text.split("\n") if line.strip()]
    if len(lines) > 1 and len(lines[1].split()) == 3 and number(lines[0]) is not None:
        lines.insert(0, "")  # the comment was blank
    if len(lines) > 5 and lines[5].split()[0].isdecimal():
        named = list(map(element, re.findall("[A-Z][a-z]?(?![a-z])", lines[0])))
        if len(named) != len(lines[5].split()) or None in named:
            raise InputError("line 6: the counts need a line of elements above them")
        lines.insert(5, " ".join(map(str, named)))
    return _through_ase("\n".join(lines) + "\n", "vasp", "the POSCAR file")[0]


def _with_cell(frame: Frame) -> Frame:
    """A plain XYZ frame has none."""
    if "lattice" not in (info := pairs(frame.comment)):
        return frame
    cell = np.array(
        [number(word) for word in re.split(r"[\s,\[\]]+", info.get("lattice", "")) if word],
        dtype=float,
    )
    if cell.shape != (9,) or not np.isfinite(cell).all():
        raise InputError("Lattice= needs nine numbers in every frame")
    warnings = [
        f"{each.words}; that is not used for a crystal"
        for each in frame.stated.values()
        if each.value != 0
    ]
    if re.search("[fF0]", info.get("pbc", "")):
        warnings.append(
            "the file's cell is not periodic along every axis; it is taken as a box that is"
        )
    return replace(frame, cell=cell.reshape(3, 3), warnings=(*frame.warnings, *warnings))

"""Crystals from CIF, POSCAR and extended XYZ files."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.formats.geometry.cif import parse_cif
from dmet_mpi.input.formats.geometry.comment import pairs
from dmet_mpi.input.formats.geometry.detection import all_frames
from dmet_mpi.input.formats.geometry.frame import Frame
from dmet_mpi.input.formats.geometry.poscar import parse_poscar
from dmet_mpi.input.formats.geometry.xyz import parse_frames
from dmet_mpi.input.spelling import number
from dmet_mpi.input.text import naming, read_text

_REAL = r"[ \t]*+[+-]?[\d.][\d.eEdD+-]*+"
# A comment, the scale, and three vectors.
_POSCAR = re.compile(
    rf"\s*?[^\n]*+\n\s*+{_REAL}[^\n]*+\n(?:\s*+(?:{_REAL}){{3}}[ \t]*+(?:[!#][^\n]*+)?\n){{3}}"
)


def read_crystal(path: Path, deadline: Deadline | None = None) -> list[Frame]:
    text = read_text(path, limits.XYZ_BYTES)
    with naming(path):
        if re.search(r"^\s*_cell[_.]length_a", text, re.MULTILINE | re.IGNORECASE):
            return [parse_cif(text)]
        if _POSCAR.match(text):
            return [parse_poscar(text)]
        return all_frames(map(_with_cell, parse_frames(text)), deadline)


def _with_cell(frame: Frame) -> Frame:
    """A plain XYZ frame has none."""
    if "lattice" not in (info := pairs(frame.comment)):
        return frame
    cell = np.array(list(map(number, re.findall(r"[^\s,\[\]]+", info["lattice"]))), dtype=float)
    if cell.shape != (9,) or not np.isfinite(cell).all():
        raise InputError("Lattice= needs nine numbers in every frame")
    if re.search("[fF0]", info.get("pbc", "")):
        warning = "the file's cell is not periodic along every axis; it is taken as a box that is"
        frame = replace(frame, warnings=(warning,))
    return replace(frame, cell=cell.reshape(3, 3))

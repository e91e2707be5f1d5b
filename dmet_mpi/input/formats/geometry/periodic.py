"""Crystals from CIF, POSCAR and extended XYZ files."""

import re
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.formats.geometry.comment import pairs
from dmet_mpi.input.formats.geometry.frame import Frame
from dmet_mpi.input.formats.geometry.poscar import parse_poscar
from dmet_mpi.input.formats.geometry.xyz import parse_frames
from dmet_mpi.input.spelling import TYPOGRAPHY, number
from dmet_mpi.input.text import read_text

_VACUUM = 4.0  # angstrom; layers that are nearer touch, as those of graphite do at 3.4
_REAL = r"[ \t]*+[+-]?[\d.][\d.eEdD+-]*+"
# A comment, the scale, and three vectors.
_POSCAR = re.compile(
    rf"\s*?[^\n]*+\n\s*+{_REAL}[^\n]*+\n(?:\s*+(?:{_REAL}){{3}}[ \t]*+(?:[!#][^\n]*+)?\n){{3}}"
)


def read_crystal(path: Path, deadline: Deadline | None = None) -> list[Frame]:
    text = read_text(path, limits.XYZ_BYTES).translate(TYPOGRAPHY)
    try:
        if re.search(r"^\s*_cell[_.]length_a", text, re.MULTILINE | re.IGNORECASE):
            from dmet_mpi.input.formats.geometry.cif import parse_cif

            return [parse_cif(text)]
        if _POSCAR.match(text):
            return [parse_poscar(text)]
        frames = (deadline or Deadline()).within(parse_frames(text), "the first {} frames")
        return list(map(_with_cell, frames))
    except InputError as error:
        raise InputError(f"{path.name}: {fault}" for fault in error.faults) from None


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
    return replace(frame, cell=cell.reshape(3, 3), doubts=_lacks_vacuum(frame, cell, info))


def _lacks_vacuum(frame: Frame, cell: Array, info: dict[str, str]) -> tuple[str, ...]:
    """An axis that pbc calls open is repeated too, which is right only across a vacuum."""
    flags = re.findall(r"\b[tf01]", info.get("pbc", "").lower())
    normals = np.linalg.pinv(cell.reshape(3, 3))
    free = 1 - np.ptp(frame.coordinates @ normals, axis=0)
    is_close = free < _VACUUM * np.linalg.norm(normals, axis=0)
    if not any(flag in "f0" and close for flag, close in zip(cycle(flags), is_close)):
        return ()
    return ("the cell is repeated along an axis that pbc calls open; give it a vacuum there",)

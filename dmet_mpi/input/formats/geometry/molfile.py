"""MDL MOL and SDF files, with their charges and radicals."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input.formats.geometry.frame import Columns, Frame, Stated, frame_of

_VALENCE = {"C": 4, "N": 3, "O": 2, "S": 2, "Si": 4, "P": 3}
# The longest bond in angstrom; with hydrogens on them, these atoms are farther apart.
_DIATOMICS: dict[tuple[str, ...], float] = {("C", "O"): 1.17, ("N", "O"): 1.19, ("O", "O"): 1.3}
_AROMATIC = 4  # the code of a bond of order 1.5
_DOUBLET = 4  # among the codes of an atom's charge, which is otherwise 4 less the code


def parse_molfile(text: str) -> Iterator[Frame]:
    """One frame for each record."""
    records = [
        each for each in re.split(r"^\$\$\$\$.*\n?", text, flags=re.MULTILINE) if each.strip()
    ]
    if not records:
        raise InputError("is empty")
    return (_record(each.split("\n"), f"record {k}") for k, each in enumerate(records, 1))


def _record(lines: list[str], where: str) -> Frame:
    at = next((k for k, line in enumerate(lines[:8]) if re.search("V[23]000", line)), 3)
    lines = [""] * (3 - at) + lines[max(at - 3, 0) :]
    if "V3000" in "".join(lines[3:4]):
        raise InputError(f"{where} is in the V3000 format, which is not read; write V2000 or XYZ")
    try:
        atoms = [lines[4 + atom].split() for atom in range(int(lines[3][:3]))]
        charges, unpaired, bonds = _chemistry(lines, len(atoms))
        rows = [
            (f"{where}, atom {atom}", f"{symbol} {x} {y} {z}")
            for atom, (x, y, z, symbol, *_) in enumerate(atoms)
        ]
    except (ValueError, IndexError):
        raise InputError(
            f"{where}: its atoms, bonds or M lines do not match the counts in its line 4"
        ) from None
    frame = frame_of(rows, Columns())
    wanted = np.array([_VALENCE.get(symbol, 0) for symbol in frame.symbols])
    short = np.flatnonzero(bonds + np.abs(charges) + unpaired < wanted - 0.6)
    bare_geometry = "H" in frame.symbols and not bonds.any()
    warnings = []
    if len(short) and not bare_geometry and not _is_diatomic(frame):
        warnings.append(
            f"atom {short[0]} of the MOL file has too few bonds; hydrogens that the file only "
            "implies are not added"
        )
    if lines[1][20:22] == "2D" and len(frame.symbols) > 1:
        warnings.append("the MOL file is marked 2D: its coordinates are a drawing, not a geometry")
    stated = {
        key: Stated(total, f"the MOL file's {name} sum to {total}")
        for key, name, total in (
            ("charge", "charges", int(charges.sum())),
            ("spin", "unpaired electrons", int(unpaired.sum())),
        )
        if total
    }
    return replace(frame, rows=(), unit="angstrom", stated=stated, warnings=tuple(warnings))


def _is_diatomic(frame: Frame) -> bool:
    """Whether it is a real molecule of two atoms whose bonds the format cannot count."""
    length = np.linalg.norm(frame.coordinates[0] - frame.coordinates[-1])
    return bool(length < _DIATOMICS.get(tuple(sorted(frame.symbols)), 0.0))


def _chemistry(lines: list[str], natom: int) -> np.ndarray:
    """Each atom's charge, unpaired electrons and bonds, as (3, natom)."""
    found, first_bond = np.zeros((3, natom)), 4 + natom
    codes = np.array([int([*line.split(), "0", "0"][5]) for line in lines[4:first_bond]])
    found[0], found[1] = (4 - codes) * (codes > 0), codes == _DOUBLET
    for line in lines[first_bond : first_bond + int(lines[3][3:6])]:
        order = int(line[6:9])
        found[2, [int(line[:3]) - 1, int(line[3:6]) - 1]] += 1.5 if order == _AROMATIC else order
    properties = [line.split() for line in lines if line.startswith(("M  CHG", "M  RAD"))]
    found[:2] *= not properties  # which then stand for all atoms
    for _, kind, _, *entries in properties:
        for atom, value in np.array(entries, dtype=int).reshape(-1, 2):
            is_radical = kind == "RAD"  # its value is the multiplicity
            found[int(is_radical), atom - 1] = max(value - 1, 0) if is_radical else value
    return found

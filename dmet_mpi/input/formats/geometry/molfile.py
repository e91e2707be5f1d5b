"""MDL MOL and SDF files, with their charges and radicals."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyscf.data.nist import BOHR

from dmet_mpi.errors import InputError
from dmet_mpi.input.formats.geometry.frame import Columns, frame_of
from dmet_mpi.systems.geometry.frame import Frame, Stated
from dmet_mpi.systems.geometry.plausibility import lacks_bonds, unsaturated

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
        table = lines[4 + len(atoms) :][: int(lines[3][3:6])]
        charges, unpaired, bonds = _chemistry(lines, len(atoms), table)
        rows = [
            (f"{where}, atom {atom}", f"{symbol} {x} {y} {z}")
            for atom, (x, y, z, symbol, *_) in enumerate(atoms)
        ]
    except (ValueError, IndexError):
        raise InputError(
            f"{where}: its atoms, bonds or M lines do not match the counts in its line 4"
        ) from None
    frame = frame_of(rows, Columns())
    is_short = lacks_bonds(frame.symbols, bonds + np.abs(charges) + unpaired)
    if len(atoms) == 2 or all(line[6:9] == "  1" for line in table):
        # Some programs know only single bonds, so the lengths must say the same.
        is_short &= unsaturated(frame.symbols, frame.coordinates / BOHR)
    doubts = []
    if is_short.any() and (bonds.any() or "H" not in frame.symbols):
        doubts.append(
            f"atom {is_short.argmax()} of the MOL file has too few bonds; add the hydrogens that "
            "the file only implies"
        )
    if lines[1][20:22] == "2D" and len(frame.symbols) > 1:
        doubts.append("the MOL file is marked 2D, as a drawing is; give a geometry in 3D")
    stated = {
        key: Stated(total, f"the MOL file's {name} sum to {total}")
        for key, name, total in (
            ("charge", "charges", int(charges.sum())),
            ("spin", "unpaired electrons", int(unpaired.sum())),
        )
        if total
    }
    return replace(frame, rows=(), unit="angstrom", stated=stated, doubts=tuple(doubts))


def _chemistry(lines: list[str], natom: int, table: list[str]) -> np.ndarray:
    """Each atom's charge, unpaired electrons and bonds in the `table`, as (3, natom)."""
    found = np.zeros((3, natom))
    codes = np.array([int([*line.split(), "0", "0"][5]) for line in lines[4 : 4 + natom]])
    found[0], found[1] = (4 - codes) * (codes > 0), codes == _DOUBLET
    for line in table:
        order = int(line[6:9])
        found[2, [int(line[:3]) - 1, int(line[3:6]) - 1]] += 1.5 if order == _AROMATIC else order
    properties = [line.split() for line in lines if line.startswith(("M  CHG", "M  RAD"))]
    found[:2] *= not properties  # which then stand for all atoms
    for _, kind, _, *entries in properties:
        for atom, value in np.array(entries, dtype=int).reshape(-1, 2):
            is_radical = kind == "RAD"  # its value is the multiplicity
            found[int(is_radical), atom - 1] = max(value - 1, 0) if is_radical else value
    return found

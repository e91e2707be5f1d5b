"""Files of point charges: lines of x, y, z and q, or ORCA's, which have q first."""

import re
from pathlib import Path

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.text import read_text
from dmet_mpi.spelling import is_moderate, number, quoted
from dmet_mpi.systems.geometry.point_charges import LARGEST, likeness

_HEADING = re.compile(r"^\W*(?:(q|charge)\W+x\W+y\W+z|x\W+y\W+z\W+(?:q|charge))\b.*", re.I | re.M)


def read_charges(path: Path) -> tuple[Array, bool]:
    """The rows (x, y, z, q), and whether the file is ORCA's, whose lengths are in angstrom.

    A line with the number of charges may come first, and # begins a comment.
    """
    text, rows, count = read_text(path, limits.XYZ_BYTES), list[list[float | None]](), None
    for index, line in enumerate(text.splitlines(), 1):
        row = list(map(number, line.partition("#")[0].replace(",", " ").split()))
        if len(row) == 4 and all(map(is_moderate, row)):
            rows.append(row)
        elif len(row) == 1 and row[0] and not rows and count is None:
            count = row[0]
        elif row and not _HEADING.match(line):
            raise InputError(f"{path.name}, line {index}: {quoted(line)} is not x, y, z and q")
    if not rows or count not in (None, len(rows)):
        said = "" if count is None else f", but its first line says {count:g}"
        raise InputError(f"{path.name} has {len(rows)} charges{said}")
    table, heading = np.array(rows), _HEADING.search(text)
    is_orcas = bool(heading[1]) if heading else _has_charge_first(table, path, count is not None)
    return np.roll(table, -1, axis=1) if is_orcas else table, is_orcas


def _has_charge_first(table: Array, path: Path, is_counted: bool) -> bool:
    """ORCA's files are counted and end in .pc, but a file with q last may be so too."""
    first, last = likeness(np.roll(table, -1, axis=1)), likeness(table)
    is_named, is_spread = path.suffix.lower() == ".pc", np.abs(table[:, 3]).max() > LARGEST
    if first > last and is_counted and (is_named or is_spread):
        return True
    is_likelier = first > last and (is_counted or is_spread)
    if is_likelier or is_named and first >= np.clip(last, 1, 2) or is_counted and first == last > 0:
        raise InputError(
            f"{path.name} may have q before x, y and z, as ORCA's files do; say which with a line "
            '"# q x y z" or "# x y z q"'
        )
    return False

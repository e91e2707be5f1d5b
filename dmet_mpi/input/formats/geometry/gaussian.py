"""The molecule of a Gaussian input file. ASE works out a Z-matrix.

Its reader of whole files is not used: that takes a line such as "H 0 0 1" for a Z-matrix, and then
drops the atom.
"""

import re
from dataclasses import replace
from itertools import groupby

import numpy as np
from pyscf.data.nist import BOHR

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.formats.geometry.frame import Columns, check_count, frame_of, words_of
from dmet_mpi.spelling import is_moderate, number, quoted
from dmet_mpi.systems.elements import element
from dmet_mpi.systems.geometry.frame import Frame, Row, Stated

_CHARGE = re.compile(r"([+-]?\d{1,4})[\s,]++(\d{1,3})(?:[\s,]++[+-]?\d++)*+")
_ANGSTROMS = {"angstrom": 1.0, "bohr": BOHR}
_HEADING = re.compile(r"(variables|constants):?", re.IGNORECASE)


def parse_gaussian(text: str) -> list[Frame]:
    """Of the first job."""
    lines = re.split(r"(?im)^\s*--link1--", text)[0].split("\n")
    rows = [
        (f"line {at}", line.partition("!")[0].strip())
        for at, line in enumerate(lines, 1)
        if not line.lstrip().startswith(("!", "%"))
    ]
    sections = [list(some) for filled, some in groupby(rows, lambda row: bool(row[1])) if filled]
    at = next(
        (k for k, some in enumerate(sections) if some[1:] and _CHARGE.fullmatch(some[0][1])), 0
    )
    if not at:
        raise InputError(
            "needs a route, a title, and a line of charge and multiplicity above the atoms, with "
            "blank lines between these three, as a Gaussian input file does"
        )
    (_, first), *atoms = sections[at]
    atoms = [(where, re.sub(r"\([^)]*\)", "", line)) for where, line in atoms]
    check_count(len(atoms), atoms[0][0])
    route = " ".join(line for _, line in sections[0]).lower()
    units = _options("units?", route) or ""
    if re.search(r"\brad", units):
        raise InputError("gives its angles in radians; write them in degrees")
    if is_z_matrix := len(words_of(atoms[0][1])) < 4:
        frame = _z_matrix(atoms, [row for some in sections[at + 1 : at + 3] for row in some])
    else:
        frame = frame_of([(where, _cartesian(line)) for where, line in atoms], Columns())
    charge, multiplicity = map(int, words_of(first)[:2])
    words = f"the Gaussian input says {quoted(first)}"
    stated = {"charge": Stated(charge, words), "spin": Stated(multiplicity - 1, words)}
    unit = "bohr" if re.search(r"\b(au|bohrs?)\b", units) else "angstrom"
    if (options := _options("charge", route)) is not None:
        if is_z_matrix or options not in ("", "angstrom", "angstroms", "bohr", "bohrs"):
            raise InputError(
                "its background charges must be listed in the axes of Cartesian atoms; or remove "
                "the keyword Charge, and give them as system.point_charges"
            )
        scale = _ANGSTROMS[options.removesuffix("s") or unit] / _ANGSTROMS[unit]
        charges = _background_charges(sections[at + 1 :]) * [scale, scale, scale, 1]
        frame = replace(frame, point_charges=charges)
    return [replace(frame, stated=stated, unit=unit)]


def _options(keyword: str, route: str) -> str | None:
    """Those of a keyword, as in Units=AU or Units(AU,Deg). None if the route lacks the keyword."""
    pattern = rf"(?:^#[pnt]?|[\s,/]){keyword}\b(?:\s*+=?\s*+\(([^)]*+)\)|\s*+=\s*+(\w++))?"
    found = re.search(pattern, route)
    return (found[1] or found[2] or "").strip() if found else None


def _background_charges(sections: list[list[Row]]) -> Array:
    """The first section of lines with x, y, z and q. A table of bonds may come before it."""
    for section in sections:
        rows = [list(map(number, words_of(line))) for _, line in section]
        if all(len(row) == 4 and all(map(is_moderate, row)) for row in rows):
            return np.array(rows)
    raise InputError(
        "has the keyword Charge, but no section of background charges with x, y, z and q on each "
        "line; correct them, or remove the keyword and give them as system.point_charges"
    )


def _cartesian(line: str) -> str:
    """Without a freeze code, or the atom type of a force field. A ghost stays, to be refused."""
    label, *rest = words_of(line)
    label = label if "bq" in label.lower() else label.partition("-")[0]
    return " ".join([label, *rest[len(rest) == 4 and rest[0] in ("0", "-1") :]])


def _z_matrix(rows: list[Row], later: list[Row]) -> Frame:
    from ase.io.zmatrix import parse_zmatrix

    end = next((k for k, (_, line) in enumerate(rows) if _HEADING.fullmatch(line)), len(rows))
    definitions = (words_of(line.replace("=", " ")) for _, line in rows[end:] + later)
    values = {words[0].lower(): number(words[1]) for words in definitions if words[1:]}
    places, lines = {words_of(line)[0].lower(): k for k, (_, line) in enumerate(rows[:end], 1)}, []
    for count, (where, line) in enumerate(rows[:end]):
        label, *rest = words_of(line.lower())
        symbol = "X" if re.fullmatch(r"x+\d*", label) else element(label)
        rest = rest[:6] if rest[6:] == ["0"] else rest
        partners = [int(word) if word.isdecimal() else places.get(word, 0) for word in rest[::2]]
        sizes = [_value(word, values) for word in rest[1::2]]
        known = symbol and None not in sizes and all(0 < atom <= count for atom in partners)
        if not known or len(rest) != 2 * min(count, 3):
            raise InputError(
                f"{where} ({quoted(line)}): a line of a Z-matrix needs an element, and earlier "
                "atoms, each with a number or a variable that is defined"
            )
        lines.append(" ".join([str(symbol), *map("{} {}".format, partners, sizes)]))
    try:
        with np.errstate(all="raise", under="ignore"):
            positions = parse_zmatrix(lines).positions.tolist()
    except Exception:  # ASE raises whatever a faulty Z-matrix makes it meet
        raise InputError(
            "in the Z-matrix, each atom must refer to distinct earlier ones that do not lie on a "
            "line"
        ) from None
    atoms = [
        (where, f"{words_of(text)[0]} {x} {y} {z}")
        for (where, text), line, (x, y, z) in zip(rows[:end], lines, positions, strict=True)
        if line.split()[0] != "X"
    ]
    return frame_of(atoms, Columns())


def _value(word: str, variables: dict[str, float | None]) -> float | None:
    if (value := variables.get(word.lstrip("+-"))) is None:
        return number(word)
    return -value if word.startswith("-") else value

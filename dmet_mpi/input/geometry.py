"""Atoms from the input's own text and from XYZ and extended XYZ files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.elements import NUCLEAR_CHARGE, element
from dmet_mpi.input.findings import abridged, quoted
from dmet_mpi.input.spelling import TYPOGRAPHY, number
from dmet_mpi.input.text import read_text

_PAIR = re.compile(
    r"""(?<!\w)(\w++)\s*+=\s*+("[^"]*+"|'[^']*+'|\[[^a-zA-Z=]*\]|\[[^\]=]*+\]|\S++)"""
)
_PROPERTY = re.compile(r"(?<![^:])([^:]++):[SRIL]:([0-9]{1,3})(?::|$)", re.IGNORECASE)
_COUNT = re.compile(r"([0-9]{1,18})(?:\s++atoms?)?[\s,;]*+(?:[#!].*)?", re.IGNORECASE)
_LONGEST_COMMENT = 100_000

_Row = tuple[str, str]  # where it stands, and its text


@dataclass(frozen=True)
class Frame:
    """One geometry, in the unit that it was written in."""

    symbols: tuple[str, ...]
    coordinates: Array  # (natom, 3)
    comment: str = ""
    info: dict[str, str] = field(default_factory=dict)  # the comment's key=value pairs

    def as_text(self) -> str:
        """Text that `parse_atoms` reads back exactly."""
        rows = zip(self.symbols, self.coordinates.tolist(), strict=True)
        return "\n".join(f"{symbol} {x!r} {y!r} {z!r}" for symbol, (x, y, z) in rows)


@dataclass(frozen=True)
class _Columns:
    species: int = 0
    position: int = 1
    total: int | None = 4  # None where further columns may follow


def parse_atoms(text: str) -> Frame:
    """Atoms given one a line or between semicolons, each as an element and x, y, z."""
    lines = (line.partition("#")[0] for line in text.translate(TYPOGRAPHY).splitlines())
    entries = [entry.strip() for line in lines for entry in line.split(";") if entry.strip()]
    _check_count(len(entries), "the text")
    if len(entries) == 1 and entries[0].lower().endswith("xyz"):
        raise InputError("takes the atoms themselves; name a file with system.geometry")
    return Frame(*_atoms([(f"atom {i}", entry) for i, entry in enumerate(entries)], _Columns()))


def read_xyz(path: Path) -> list[Frame]:
    """Every frame of a file."""
    text = read_text(path, limits.XYZ_BYTES)
    try:
        return parse_xyz(text)
    except InputError as error:
        raise InputError(f"{path.name}: {fault}" for fault in error.faults) from None


def parse_xyz(text: str) -> list[Frame]:
    lines = [line.strip() for line in text.translate(TYPOGRAPHY).split("\n")]
    frames: list[Frame] = []
    at = 0
    while (at := _next_text(lines, at)) < len(lines):
        if len(frames) == limits.SCAN_POINTS:
            raise InputError(f"has more frames than the limit of {limits.SCAN_POINTS:,}")
        frame, at = _frame(lines, at, is_first=not frames)
        frames.append(frame)
    if not frames:
        raise InputError("is empty; an XYZ file has the number of atoms, a comment, then the atoms")
    return frames


def _next_text(lines: Sequence[str], at: int) -> int:
    while at < len(lines) and (not lines[at] or lines[at].startswith("#")):
        at += 1
    return at


def _frame(lines: Sequence[str], start: int, is_first: bool) -> tuple[Frame, int]:
    """The frame that begins at a line, and the index of the line after it."""
    where = f"line {start + 1}"
    if not (header := _COUNT.fullmatch(lines[start])):
        cure = "add it and a comment line" if is_first else "is the count above too small?"
        raise InputError(f"{where}: needs the number of atoms, not {quoted(lines[start])}; {cure}")
    _check_count(count := int(header[1]), where)
    comment = lines[start + 1][:_LONGEST_COMMENT] if start + 1 < len(lines) else ""
    info = {key.lower(): value.strip("\"'") for key, value in _PAIR.findall(comment)}
    _refuse_periodic(info, f"line {start + 2}")

    rows: list[_Row] = []
    at = start + 2
    while len(rows) < count:
        if (at := _next_text(lines, at)) >= len(lines) or _COUNT.fullmatch(lines[at]):
            raise InputError(
                f"{where}: announces {count} atoms, but {len(rows)} follow the comment line; "
                "correct the count, or add the comment line if it is missing"
            )
        rows.append((f"line {at + 1}", lines[at].partition("#")[0]))
        at += 1
    return Frame(*_atoms(rows, _columns(info, f"line {start + 2}")), comment, info), at


def _check_count(count: int, where: str) -> None:
    if not 1 <= count <= limits.ATOMS:
        raise InputError(f"{where} gives {count:,} atoms; there must be 1 to {limits.ATOMS:,}")


def _refuse_periodic(info: dict[str, str], where: str) -> None:
    # By the format's rule a cell is periodic unless pbc says otherwise.
    if re.search("[tT1]", info.get("pbc", "T" if "lattice" in info else "F")):
        raise InputError(
            f"{where}: describes a periodic cell, and only molecules can be treated; "
            'for a molecule in a box, write pbc="F F F"'
        )


def _columns(info: dict[str, str], where: str) -> _Columns:
    if "properties" not in info:
        return _Columns(total=None)
    columns, total = {}, 0
    for name, width in _PROPERTY.findall(info["properties"]):
        columns[name.lower(), int(width)] = total
        total += int(width)
    species = columns.get(("species", 1), columns.get(("z", 1)))
    position = columns.get(("pos", 3), columns.get(("positions", 3)))
    if species is None or position is None or _PROPERTY.sub("", info["properties"]):
        raise InputError(
            f"{where}: Properties must be name:type:width triples, "
            "with pos:R:3 and with species:S:1 or Z:I:1"
        )
    return _Columns(species, position, total)


def _atoms(rows: Sequence[_Row], columns: _Columns) -> tuple[tuple[str, ...], Array]:
    atoms, faults = [], []
    for where, text in rows:
        try:
            atoms.append(_atom(text, columns))
        except InputError as error:
            faults.append(f"{where} ({quoted(text)}): {error}")
    if faults:
        raise InputError(abridged(faults))
    symbols, positions, widths = zip(*atoms, strict=True)
    x_is_charge = all(NUCLEAR_CHARGE[symbol] == position[0] for symbol, position, _ in atoms)
    if columns.total is None and min(widths) > 4 and x_is_charge:
        raise InputError(
            f"{rows[0][0]}: the second column looks like the nuclear charge, not x; remove it"
        )
    return symbols, np.array(positions)


def _atom(text: str, columns: _Columns) -> tuple[str, list[float], int]:
    """An atom's element, its position, and the number of columns on its line."""
    words = text.replace(",", " ").split()
    if "," in text:
        # "H 0,5 1" must not pass for three coordinates: commas part all of them or none.
        first, *others = (part.split() for part in text.strip(", \t").split(","))
        if len(first) > 2 or any(len(part) != 1 for part in others) or len(words) > 4:
            raise InputError("write decimal points, and part x, y, z by commas or by blanks")
    if len(words) < 4 or columns.total not in (None, len(words)):
        if columns.total in (None, 4):
            raise InputError("needs an element and its Cartesian x, y and z")
        raise InputError(f"has {len(words)} columns, but Properties announces {columns.total}")
    if (symbol := element(words[columns.species].strip("\"'"))) is None:
        raise InputError(f"{quoted(words[columns.species])} is not an element")
    position = []
    for word in words[columns.position : columns.position + 3]:
        if (value := number(word)) is None or abs(value) > limits.MAGNITUDE:
            raise InputError(f"{quoted(word)} is not a finite number; write the coordinate out")
        position.append(value)
    return symbol, position, len(words)

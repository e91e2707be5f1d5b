"""A geometry's atoms from lines of text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.findings import abridged
from dmet_mpi.spelling import TYPOGRAPHY, number, quoted
from dmet_mpi.systems.elements import NUCLEAR_CHARGE, element
from dmet_mpi.systems.geometry.frame import Frame, Row

NAME_THE_COLUMNS = "remove it, or name the columns with Properties= in the comment line"


@dataclass(frozen=True)
class Columns:
    species: int = 0
    position: int = 1
    total: int | None = 4  # None where further columns may follow


def parse_atoms(text: str) -> Frame:
    """Atoms given one a line or between semicolons, each as an element and x, y, z."""
    lines = (line.partition("#")[0] for line in text.translate(TYPOGRAPHY).splitlines())
    entries = [entry.strip() for line in lines for entry in line.split(";") if entry.strip()]
    if len(entries) == 1 and re.search(r"(xyz|\.[a-z]{3,4})$", entries[0], re.IGNORECASE):
        raise InputError("takes the atoms themselves; name a file with system.geometry")
    return frame_of([(f"atom {i}", entry) for i, entry in enumerate(entries)], Columns())


def check_count(count: int, where: str) -> None:
    if not 1 <= count <= limits.ATOMS:
        raise InputError(f"{where} gives {count:,} atoms; there must be 1 to {limits.ATOMS:,}")


def words_of(text: str) -> list[str]:
    return text.replace(",", " ").split()


def frame_of(rows: Sequence[Row], columns: Columns) -> Frame:
    check_count(len(rows), "the geometry")
    table, atoms, faults = [words_of(text) for _, text in rows], [], []
    width = min(map(len, table)) if columns.total is None else 0
    warnings = _check_extra_column(table, rows[0][0]) if width > 4 else ()
    for (where, text), words in zip(rows, table, strict=True):
        try:
            atoms.append(_atom(text, words, columns))
        except InputError as error:
            faults.append(f"{where} ({quoted(text)}): {error}")
    if faults:
        raise InputError(abridged(faults))
    symbols, positions = zip(*atoms, strict=True)
    labels = tuple((row[0], words[columns.species]) for row, words in zip(rows, table, strict=True))
    further = np.array([list(map(number, words[4:width])) for words in table], dtype=float)
    return Frame(symbols, np.array(positions), labels, further, warnings=warnings)


def _check_extra_column(table: Sequence[list[str]], where: str) -> tuple[str, ...]:
    """By the way that the numbers of five columns are written. Bond lengths are asked later."""
    first, second, *_, fifth = np.array([list(map(number, w[:5])) for w in table], dtype=float).T
    decimals = np.array([["." in word for word in words[1:5]] for words in table])
    if first[0] in (0, 1) and (np.diff(first) == 1).all() and all(element(w[1]) for w in table):
        sign = "the extra first column looks like an index, not an element"
    elif second.tolist() == [NUCLEAR_CHARGE.get(element(words[0]) or "") for words in table]:
        sign = "the second column looks like the nuclear charge, not x"
    elif decimals[:, 0].any() or np.isnan(fifth).any() or not decimals[:, 3].any():
        return ()
    elif decimals[:, 1:].all():
        sign = "the second column has whole numbers, so it looks like an extra column, not x"
    else:
        return (f"the atoms' second column is read as x; if it holds flags, {NAME_THE_COLUMNS}",)
    raise InputError(f"{where}: {sign}; {NAME_THE_COLUMNS}")


def _atom(text: str, words: list[str], columns: Columns) -> tuple[str, list[float]]:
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
    return symbol, position

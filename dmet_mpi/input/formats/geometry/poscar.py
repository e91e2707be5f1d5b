"""VASP's POSCAR and CONTCAR files."""

import re
from collections import deque
from collections.abc import Sequence

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.formats.geometry.frame import check_count
from dmet_mpi.spelling import number, quoted
from dmet_mpi.systems.elements import element
from dmet_mpi.systems.geometry.frame import Frame

# What may stand beside the elements in a comment, as in "fcc Si", without making them prose.
_STRUCTURE = re.compile(
    r"\b(?:[fb]cc|hcp|sc|cubic|hexagonal|diamond|rock.?salt|zinc.?blende|wurtzite|rutile|anatase"
    r"|perovskite|bulk|primitive|conventional|unit|(?:super)?cell|structure|system)\b|[:=,()-]",
    re.IGNORECASE,
)

Line = tuple[int, list[str]]  # its number, and its words before any comment


def parse_poscar(text: str) -> Frame:
    """The velocities that may follow the positions are not used."""
    raw = text.split("\n")
    filled = [at for at, line in enumerate(raw, 1) if line.strip()]
    is_blank = number(raw[filled[0] - 1]) is not None and len(raw[filled[1] - 1].split()) == 3
    comment = "" if is_blank else raw[filled.pop(0) - 1]
    split = ((at, re.split("[!#]", raw[at - 1])[0].split()) for at in filled)
    lines = deque(line for line in split if line[1])
    at, scale = lines[0][0], _numbers(lines.popleft())
    cell = np.array([_three(lines, "a vector of the cell") for _ in range(3)])
    volume = abs(np.linalg.det(cell))
    if len(scale) == 1 and scale[0] < 0 < volume:
        scale = [np.cbrt(-scale[0] / volume)]
    if len(scale) not in (1, 3) or min(scale) <= 0:
        raise InputError(f"line {at}: needs a scale, three scales, or the volume with a minus sign")
    names, counts = _species(lines)
    if lines and lines[0][1][0][0] in "sS":  # selective dynamics
        lines.popleft()
    at, (mode, *_) = lines.popleft() if lines else (len(raw), ["0"])
    if not re.match("[cCkKdDfF]", mode):
        raise InputError(f"line {at}: must say Direct or Cartesian")
    rows = list(lines)[: sum(counts)]
    positions = np.array([_three(lines, "an atom's position") for _ in range(sum(counts))])
    _check_rest(list(lines), rows)
    names = names or _labels(counts, rows)
    names, warnings = (names, ()) if names else _names_in(comment, counts)
    symbols = tuple(name for name, count in zip(names, counts, strict=True) for _ in range(count))
    coordinates = (positions if mode[0] in "cCkK" else positions @ cell) * scale
    return Frame(symbols, coordinates, unit="angstrom", warnings=warnings, cell=cell * scale)


def _numbers(line: Line) -> list[float]:
    """Those with which a line begins."""
    values = [number(word) for word in line[1]] + [None]
    return [value for value in values[: values.index(None)] if value is not None]


def _three(lines: deque[Line], what: str) -> list[float]:
    if not lines:
        raise InputError(f"ends where {what} is due; is it cut short?")
    at, words = lines.popleft()
    values = _numbers((at, words))[:3]
    if len(values) < 3 or max(map(abs, values)) > limits.MAGNITUDE:
        raise InputError(f"line {at} ({quoted(' '.join(words))}): {what} needs three numbers")
    return values


def _species(lines: deque[Line]) -> tuple[list[str], list[int]]:
    """The elements, if the file is new enough to name them, and the count of each."""
    names, counts, first = [], list[int](), lines[0][0] if lines else 6
    while lines and not _numbers(lines[0]):  # VASP breaks a long line in two
        at, words = lines.popleft()
        for word in words:
            if not (symbol := element(re.split("[_/.]", word)[0])):  # as in Fe_pv
                raise InputError(f"line {at}: {quoted(word)} is not an element")
            names.append(symbol)
    while lines and (not counts or len(counts) < len(names)) and (values := _numbers(lines[0])):
        if any(value % 1 or not 0 <= value <= limits.MAGNITUDE for value in values):
            raise InputError(f"line {lines[0][0]}: the counts of the atoms must be whole numbers")
        counts += map(int, values)
        lines.popleft()
    if not counts or len(names) not in (0, len(counts)):
        raise InputError(f"line {first}: needs the elements, and below them a count for each")
    check_count(sum(counts), f"line {first}")
    return names, counts


def _check_rest(rest: Sequence[Line], rows: Sequence[Line]) -> None:
    """Velocities stand apart, and there is one for each atom. Other numbers are lost atoms."""
    numeric = [len(_numbers(line)) >= 3 for line in rest] + [False]
    if numeric[0] and (rest[0][0] == rows[-1][0] + 1 or numeric.index(False) < len(rows)):
        raise InputError(f"line {rest[0][0]}: is a position beyond the {len(rows)} of the counts")


def _labels(counts: list[int], rows: Sequence[Line]) -> list[str]:
    """The elements that some programs write after the positions, or none."""
    ends = [words[-1] if len(words) in (4, 8) else "" for _, words in rows]
    groups = [set(group) for group in np.split(ends, np.cumsum(counts)[:-1])]
    names = [element(end) or "" for group in groups for end in group if end.istitle()]
    return names if len(names) == len(counts) == sum(map(len, groups)) and all(names) else []


def _names_in(comment: str, counts: list[int]) -> tuple[list[str], tuple[str, ...]]:
    """The elements, and warnings. VASP ignores the comment, so it counts only if it is a list of
    elements or a formula that suits the counts."""
    text = _STRUCTURE.sub(" ", comment)
    terms = re.findall(r"([A-Z][a-z]?)(\d{0,9})", text)
    names, shares = [element(s) or "" for s, _ in terms], np.array([int(n or 1) for _, n in terms])
    if len(names) == len(counts) and not re.sub(r"[A-Z][a-z]?\d*|\s", "", text) and all(names):
        if names == text.split():
            return names, ()
        # A formula may have its elements in another order, as OH2 has beside the counts 2 and 1.
        rank = np.argsort(np.argsort(counts, kind="stable"))
        order = np.argsort(shares, kind="stable")[rank]
        multiples = set(counts / np.maximum(shares[order], 1))
        # One letter with another number than the count is a structure type, such as B1 or P1.
        is_type = len(names) == 1 and multiples != {1}
        if len(multiples) == 1 and multiples.pop().is_integer() and not is_type:
            names = [names[k] for k in order]
            warning = f"the POSCAR file's elements are taken to be in the order {' '.join(names)}"
            return names, (warning,) if len(set(counts)) < len(counts) else ()
    raise InputError(
        f"line 6: the counts need a line of elements above them; the comment {quoted(comment)} "
        "is free text, and is no list of the elements"
    )

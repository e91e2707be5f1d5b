"""VASP's POSCAR and CONTCAR files."""

import re
from collections import deque
from collections.abc import Sequence

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.elements import element
from dmet_mpi.input.findings import quoted
from dmet_mpi.input.formats.geometry.frame import Frame, check_count
from dmet_mpi.input.spelling import number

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
    names, warnings = (names, ()) if names else _old_species(comment, counts, rows)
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


def _old_species(
    comment: str, counts: list[int], rows: Sequence[Line]
) -> tuple[list[str], tuple[str, ...]]:
    """The elements from the ends of the positions' lines or else from the comment; and warnings."""
    starts = np.cumsum([0, *counts])[:-1]
    ends = [
        {
            element(words[-1]) if words[-1].istitle() and len(words) in (4, 8) else None
            for _, words in rows[start : start + count]
        }
        for start, count in zip(starts, counts, strict=True)
    ]
    if all(len(end) == 1 and None not in end for end in ends):
        return [str(end.pop()) for end in ends], ()
    terms = re.findall(r"([A-Z][a-z]?)(?![a-z])(\d{0,9})", comment)
    names, shares = [element(s) or "" for s, _ in terms], [int(n or 1) for _, n in terms]
    if len(names) != len(counts) or "" in names:
        raise InputError("line 6: the counts need a line of elements above them")

    def in_proportion(first: list[int], second: list[int]) -> bool:
        return all(a * sum(second) == b * sum(first) for a, b in zip(first, second, strict=True))

    is_list = all(s in comment.split() for s, _ in terms)  # "Mg B", and no formula
    is_settled = in_proportion(shares, counts) and len(set(counts)) == len(counts)
    if is_list or is_settled or len(names) == 1:
        return names, ()
    if not in_proportion(shares, counts) and in_proportion(sorted(shares), sorted(counts)):
        by_share = np.argsort(shares, kind="stable")
        names = [names[by_share[rank]] for rank in np.argsort(np.argsort(counts, kind="stable"))]
    order = " ".join(f"{name}{count}" for name, count in zip(names, counts, strict=True))
    return names, (
        f"the POSCAR file names its elements only by the formula in its comment, and is read as "
        f"{order}; put a line of elements above the counts",
    )

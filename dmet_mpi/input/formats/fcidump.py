"""Reading a FCIDUMP file, a few megabytes at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.formats.fcidump_header import read_header
from dmet_mpi.input.text import naming, open_text
from dmet_mpi.numerics.tensors import pair_index
from dmet_mpi.spelling import TYPOGRAPHY, number, quoted
from dmet_mpi.systems.records import FcidumpData

_CHUNK = 2**22
_LONGEST_LINE = 10_000
# Indices are read as floats: numpy's integer parser can crash on characters outside ASCII.
_ROW = np.dtype([("value", float), ("indices", float, 4)])
# Copies of one integral differ by the writer's rounding, which grows in a nearly dependent basis.
_SAME = 1e-7
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=[0-9.])(?=[+-][0-9]{3}$)")


@dataclass(frozen=True)
class _Chunk:
    lines: list[str]
    first_line: int

    def entries(self) -> Iterator[tuple[str, str]]:
        """Where each line that is neither blank nor a comment stands, and its text."""
        for at, line in enumerate(self.lines, self.first_line):
            code = re.split("[!#]", line.translate(TYPOGRAPHY), maxsplit=1)[0]
            if code := code.strip():
                yield f"line {at} ({quoted(' '.join(code.split()))})", code

    def refuse(self, rows: Array, reason: str) -> None:
        """Raise for the first of these entries, if there are any."""
        if len(rows):
            where, _ = next(e for row, e in enumerate(self.entries()) if row == rows[0])
            raise InputError(f"{where}: {reason}")


class _Store:
    """Integrals by packed index. Writers repeat them under permutation: assign, never add."""

    def __init__(self, size: int, conflict: str) -> None:
        self.values = np.zeros(size)
        self.seen = np.zeros(size, dtype=bool)
        self._conflict = conflict

    def assign(self, index: Array, values: Array, rows: Array, chunk: _Chunk) -> None:
        index, values = index[rows], values[rows]
        new = ~self.seen[index]
        # Backwards, so that the first copy stays and a later one gets the blame.
        self.values[index[new][::-1]] = values[new][::-1]
        self.seen[index] = True
        differs = np.abs(self.values[index] - values) > _SAME * np.maximum(1, np.abs(values))
        chunk.refuse(rows[differs], self._conflict)


def read_fcidump(path: Path, deadline: Deadline | None = None) -> FcidumpData:
    with open_text(path, limits.FCIDUMP_BYTES) as stream, naming(path):
        try:
            return _parse(stream, deadline or Deadline())
        except MemoryError:
            raise InputError("its integrals do not fit in memory") from None


def _parse(stream: TextIO, deadline: Deadline) -> FcidumpData:
    header = read_header(stream)
    npair = header.norb * (header.norb + 1) // 2
    conflict = (
        "differs from an earlier copy of this integral with the same or permuted indices; "
        "the Hamiltonian must be real, Hermitian and the same for both spins"
    )
    two, one = _Store(npair * (npair + 1) // 2, conflict), _Store(npair, conflict)
    constant = _Store(1, "is a second, different constant; are the orbitals spin-dependent?")
    eighths = np.zeros(two.values.size, np.uint8) if header.general else None
    chunks = _chunks(stream, header.n_lines + 1)
    for chunk in deadline.within(chunks, "the first {} parts of 4 MB of the FCIDUMP file"):
        _store(chunk, header.norb, two, one, constant, eighths)

    whole = not deadline.cuts
    if whole and eighths is not None and (np.abs(two.values[eighths < 8]) > _SAME).any():
        raise InputError(
            "'IGENERAL=1': some integrals are listed without all their permutations, so the "
            "Hamiltonian lacks the symmetry of real orbitals; write it with that symmetry"
        )
    if whole and not one.seen.any():
        raise InputError("has no one-electron integrals (value i j 0 0); is it cut short?")
    # Model Hamiltonians often have no constant, but a molecule's comes last and is lost first.
    if whole and not constant.seen.any() and two.seen.sum() > npair:
        raise InputError("has no constant; is it cut short? If it is 0, add the line 0.0 0 0 0 0")
    hcore = one.values[pair_index(*np.indices((header.norb, header.norb)))]
    return FcidumpData(hcore, two.values, float(constant.values[0]), header.nelec)


def _chunks(stream: TextIO, first_line: int) -> Iterator[_Chunk]:
    while text := stream.read(_CHUNK):
        rest = stream.readline(_LONGEST_LINE)
        lines = (text + rest).removesuffix("\n").split("\n")
        if len(rest) == _LONGEST_LINE:
            raise InputError(f"line {first_line + len(lines) - 1} is far too long for an integral")
        yield _Chunk(lines, first_line)
        first_line += len(lines)


def _store(
    chunk: _Chunk, norb: int, two: _Store, one: _Store, constant: _Store, eighths: Array | None
) -> None:
    """`eighths` counts how many eighths of each integral's permutations have been listed."""
    rows = _rows(chunk)
    values, indices = rows["value"], rows["indices"].T
    chunk.refuse(
        np.flatnonzero(~(np.abs(values) <= limits.MAGNITUDE)),
        f"the value must be a finite number within ±{limits.MAGNITUDE:.0e}",
    )
    chunk.refuse(
        np.flatnonzero((indices != indices.round().clip(0, norb)).any(axis=0)),
        f"indices are whole numbers from 1 to NORB={norb}",
    )
    indices = indices.astype(int, order="C")
    # Which indices are set, as four bits. 0b1000 is an orbital energy, which is not needed.
    pattern = np.array([8, 4, 2, 1]) @ (indices > 0)
    chunk.refuse(
        np.flatnonzero(~np.isin(pattern, (0b1111, 0b1100, 0b1000, 0))),
        "indices are i j k l, i j 0 0, i 0 0 0 or 0 0 0 0, and count from 1",
    )
    left, right = pair_index(*(indices[:2] - 1)), pair_index(*(indices[2:] - 1))
    packed, chosen = pair_index(left, right), np.flatnonzero(pattern == 0b1111)
    if eighths is not None:
        i, j, k, m = indices
        shares = (1 + (i == j)) * (1 + (k == m)) * (1 + (left == right))
        np.add.at(eighths, packed[chosen], shares[chosen].astype(np.uint8))
    two.assign(packed, values, chosen, chunk)
    one.assign(left, values, np.flatnonzero(pattern == 0b1100), chunk)
    constant.assign(pattern, values, np.flatnonzero(pattern == 0), chunk)


def _rows(chunk: _Chunk) -> Array:
    """One row for each entry: by numpy's reader where it can, else line by line."""
    if next(chunk.entries(), None) is None:
        return np.empty(0, dtype=_ROW)
    try:
        lines = (line.replace("D", "e").replace("d", "e") for line in chunk.lines)
        return np.loadtxt(lines, dtype=_ROW, ndmin=1)
    except ValueError:
        return np.array([_row(where, code) for where, code in chunk.entries()], dtype=_ROW)


def _row(where: str, code: str) -> tuple[float, list[float]]:
    words = code.replace(",", " ").split()
    if code.startswith("(") or (len(words) == 6 and "." in words[1]):
        raise InputError(f"{where}: the integral is complex; only real ones can be treated")
    numbers = [x for word in words if (x := number(_BARE_EXPONENT.sub("e", word))) is not None]
    # "4,0 1 1 1" is a decimal comma and three indices, not five numbers.
    has_decimal_comma = code.count(",") == 1 and re.match(r"[+-]?[0-9]++,[0-9]", code)
    if len(words) != 5 or len(numbers) != 5 or has_decimal_comma:
        raise InputError(f"{where}: needs a number with a decimal point, then four indices")
    return numbers[0], numbers[1:]

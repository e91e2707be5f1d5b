"""Wannier90's `_hr.dat` files: <m, 0|H|n, R> for both R and -R, each times its degeneracy."""

import operator
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.text import naming, read_text
from dmet_mpi.spelling import number, quoted
from dmet_mpi.systems.lattice.wannier import Wannier, hermitian

_IMAGES = 125  # Wannier90 looks for them within two supercells along each axis
_INTEGER = re.compile(r"[+-]?\d{1,9}")

Lines = list[tuple[int, list[str]]]  # the number and the words of each


def read_wannier90(path: Path) -> Wannier:
    """With the shifts of the `_wsvec.dat` beside it, if there is one."""
    lines = _lines(path)
    with naming(path):
        found = _parse(lines)
    beside = path.with_name(re.sub(r"(?i)(.*)_hr(\.dat)", r"\1_wsvec\2", path.name))
    if beside != path and beside.exists():
        lines = _lines(beside)
        with naming(beside):
            found = _at_nearest_images(found, lines)
    return replace(found, name=path.name)


def _lines(path: Path) -> Lines:
    """Without the first, which is a comment."""
    split = enumerate(map(str.split, read_text(path, limits.WANNIER_BYTES).split("\n")), 1)
    return [(at, words) for at, words in split if at > 1 and words and words[0][0] not in "#!"]


def _at_nearest_images(plain: Wannier, lines: Lines) -> Wannier:
    """Each element is shared equally among the vectors R + T at which its orbitals are nearest."""
    rest, n = iter(lines), plain.matrices.shape[1]
    places = {tuple(shift): index for index, shift in enumerate(plain.shifts.tolist())}
    matrices = defaultdict[tuple[int, ...], Array](lambda: np.zeros((n, n), dtype=complex))
    is_done = np.zeros(plain.matrices.shape, dtype=bool)

    def integers(line: tuple[int, list[str]] | None, count: int) -> list[int]:
        if line is None:
            raise InputError("ends early; is it cut short?")
        if len(line[1]) != count or not all(map(_INTEGER.fullmatch, line[1])):
            raise InputError(f"line {line[0]}: needs {count} whole numbers")
        return list(map(int, line[1]))

    for line in rest:
        *shift, m, k = integers(line, 5)
        element = places.get(tuple(shift), -1), m - 1, k - 1
        if min(element) < 0 or max(m, k) > n or is_done[element]:
            raise InputError(f"line {line[0]}: is no further element of the _hr.dat file")
        (count,) = integers(next(rest, None), 1)
        is_done[element] = count > 0
        for _ in range(count):
            image = tuple(map(operator.add, shift, integers(next(rest, None), 3)))
            matrices[image][m - 1, k - 1] += plain.matrices[element] / count
        if len(matrices) > _IMAGES * len(places):
            raise InputError(f"line {line[0]}: has too many distinct vectors")
    if not is_done.all():
        raise InputError("lacks elements of the _hr.dat file; is it cut short, or of another run?")
    return hermitian(np.array(list(matrices)), np.array(list(matrices.values())))


def _parse(lines: Lines) -> Wannier:
    counts: list[int] = []
    rest = iter(lines)
    while len(counts) < 2 or len(counts) < 2 + counts[1]:
        at, words = next(rest, (None, []))
        if at is None or not all(w.isdecimal() and len(w) < 9 and int(w) for w in words):
            raise InputError(
                f"{f'line {at}' if at else 'ends early'}: after the comment come the numbers of "
                "orbitals and of vectors, and then each vector's degeneracy, all positive"
            )
        counts += map(int, words)
    (n, n_vectors, *degeneracies), rows = counts, list(rest)
    if n > limits.CELL_ORBITALS:
        raise InputError(f"has {n:,} orbitals in a cell; the limit is {limits.CELL_ORBITALS:,}")
    if len(degeneracies) != n_vectors or len(rows) != n_vectors * n * n:
        raise InputError(
            f"has {len(degeneracies)} degeneracies and {len(rows)} elements, but {n_vectors} "
            f"vectors of {n} orbitals need {n_vectors} and {n_vectors * n * n}; is it cut short?"
        )
    table = _table(rows, n).reshape(n_vectors, n * n, 7)
    shifts, (m, k) = table[:, 0, :3].astype(int), table[..., 3:5].astype(int).transpose(2, 0, 1) - 1
    matrices = np.full((n_vectors, n, n), np.nan, dtype=complex)
    matrices[np.arange(n_vectors)[:, None], m, k] = table[..., 5] + 1j * table[..., 6]
    places = {tuple(shift): index for index, shift in enumerate(shifts.tolist())}
    if np.isnan(matrices).any() or np.ptp(table[..., :3], axis=1).any() or len(places) < n_vectors:
        raise InputError("needs each vector once, with all its elements on consecutive lines")
    return hermitian(shifts, matrices / np.array(degeneracies)[:, None, None])


def _table(rows: Lines, n: int) -> Array:
    try:
        table = np.array([words for _, words in rows], dtype=float).reshape(len(rows), 7)
    except ValueError:
        table = np.array(
            [list(map(number, w)) if len(w) == 7 else [None] * 7 for _, w in rows], dtype=float
        )
    indices = table[:, 3:5]
    good = np.abs(table) <= limits.MAGNITUDE, table[:, :5] % 1 == 0, indices >= 1, indices <= n
    if len(bad := np.nonzero(~np.hstack(good))[0]):
        at, words = rows[bad[0]]
        raise InputError(
            f"line {at} ({quoted(' '.join(words))}): needs R1 R2 R3, two orbitals from 1 to {n}, "
            "and the real and the imaginary part"
        )
    return table

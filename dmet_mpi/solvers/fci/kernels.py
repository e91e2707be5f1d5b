"""The sparse products of a lattice impurity, compiled by numba on their first use.

Each adds multiples of whole rows, several at a time, which keeps the processor's vector units busy.
All arrays of one call are contiguous and have one precision.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array

PANEL = 128  # rows that are transposed at a time, so that they stay in the cache


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    try:
        return numba.njit(function, fastmath=True, cache=True)
    except RuntimeError:  # no folder can be written, so each run compiles for a few seconds
        return numba.njit(function, fastmath=True)


def add_product(matrix: Any, block: Array, out: Array) -> None:
    """out += M block, for a dense or a sparse M."""
    if isinstance(matrix, csr_array):
        _add_product(matrix.indptr, matrix.indices, matrix.data, block, out)
    else:
        out += matrix @ block


def add_to_rows(matrix: Any, rows: Array, out: Array) -> None:
    """out += rows M^T, which applies M to each row."""
    if isinstance(matrix, csr_array):
        _add_to_rows(matrix.indptr, matrix.indices, matrix.data, rows, out)
    else:
        out += rows @ matrix.T


@_compiled
def _add_product(starts: Array, columns: Array, values: Array, block: Array, out: Array) -> None:
    for i in range(len(out)):
        whole = starts[i + 1] - (starts[i + 1] - starts[i]) % 4
        for k in range(starts[i], whole, 4):
            a, b, c, d = values[k], values[k + 1], values[k + 2], values[k + 3]
            w, x, y, z = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
            for j in range(out.shape[1]):
                out[i, j] += a * block[w, j] + b * block[x, j] + c * block[y, j] + d * block[z, j]
        for k in range(whole, starts[i + 1]):
            a, w = values[k], columns[k]
            for j in range(out.shape[1]):
                out[i, j] += a * block[w, j]


@_compiled
def _add_to_rows(starts: Array, columns: Array, values: Array, rows: Array, out: Array) -> None:
    size = rows.shape[1]
    given, found = np.zeros((size, PANEL), rows.dtype), np.empty((size, PANEL), rows.dtype)
    for first in range(0, len(rows), PANEL):
        count = min(PANEL, len(rows) - first)
        mine, result = rows[first : first + count], out[first : first + count]
        for j in range(size):
            for i in range(count):
                given[j, i] = mine[i, j]
        found[:] = 0
        _add_product(starts, columns, values, given, found)
        for j in range(size):
            for i in range(count):
                result[i, j] += found[j, i]


@_compiled
def add_hops(
    rows: Array, factors: Array, places: Array, signs: Array, source: Array, out: Array
) -> None:
    """out[i, j] += sum_l signs[l, j] Z.flat[places[l, j]], with Z = factors[i] @ source[rows[i]]"""
    (_, count, ways), width = factors.shape, source.shape[1]
    mixed = np.empty((count, width), source.dtype)
    flat, starts = mixed.reshape(-1), np.arange(count + 1) * ways
    columns = np.empty(count * ways, rows.dtype)
    for i in range(len(out)):
        for q in range(count):
            for way in range(ways):
                columns[q * ways + way] = rows[i, way]
        flat[:] = 0
        _add_product(starts, columns, factors[i].reshape(-1), source, mixed)
        for way in range(len(places)):
            for j in range(out.shape[1]):
                out[i, j] += signs[way, j] * flat[places[way, j]]

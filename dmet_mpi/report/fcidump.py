"""A Hamiltonian as a FCIDUMP file (Knowles and Handy). Two channels take Molpro's layout."""

from pathlib import Path
from typing import TextIO

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.solvers import Impurity

NEGLIGIBLE = 1e-13
ROW = "%24.16e %4d %4d %4d %4d"


def write_fcidump(path: Path, impurity: Impurity, constant: float) -> None:
    """The unrestricted blocks are aa, bb and ab, and then h1 of each spin, with a row of zeros
    after each."""
    (alpha, beta), is_restricted = impurity.nelec, impurity.restricted
    p, q = np.tril_indices(impurity.norb)
    pairs, end = np.column_stack([p, q]) + 1, "" if is_restricted else ROW % (0, 0, 0, 0, 0) + "\n"
    with open(path, "w", encoding="ascii") as file:
        file.write(f" &FCI NORB={impurity.norb},NELEC={alpha + beta},MS2={alpha - beta},\n")
        file.write(f"  ORBSYM={'1,' * impurity.norb}\n  ISYM=1,\n")
        file.write(" &END\n" if is_restricted else "  IUHF=1,\n &END\n")
        for block in (0,) if is_restricted else (0, 2, 1):
            for row, (i, j) in enumerate(pairs):
                some = slice(None if block == 1 else row + 1)
                indices = np.hstack([np.broadcast_to((i, j), pairs[some].shape), pairs[some]])
                _write(file, impurity.eri[block, i - 1, j - 1, p[some], q[some]], indices)
            file.write(end)
        for h1 in impurity.h1:
            _write(file, h1[p, q], np.hstack([pairs, 0 * pairs]))
            file.write(end)
        file.write(ROW % (constant, 0, 0, 0, 0) + "\n")


def _write(file: TextIO, values: Array, indices: Array) -> None:
    np.savetxt(file, np.column_stack([values, indices])[np.abs(values) > NEGLIGIBLE], ROW)

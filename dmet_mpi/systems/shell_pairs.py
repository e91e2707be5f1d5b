"""The products of two Gaussian shells that are not negligible."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyscf import gto
from pyscf.scf import _vhf

from dmet_mpi.common import Array
from dmet_mpi.systems.integrals import Integrals

# A call to the integral library costs about as much as this many negligible shells.
LONGEST_GAP = 8
# Bounds the block of integrals between two strips to a few megabytes.
MOST_PAIRS = 512


@dataclass(frozen=True)
class Strip:
    """The products of one shell with consecutive shells that do not come after it."""

    shells: tuple[int, int, int, int]  # the two ranges of shells
    rows: slice  # the functions of the one shell
    columns: slice  # the functions of the others
    bound: float  # Schwarz: |(ab|cd)| <= the product of two strips' bounds
    first: Array  # (npair,): with `second`, the pairs a >= b of functions
    second: Array
    kept: Array  # (npair,): where those pairs lie in the flattened rectangle of rows and columns

    @property
    def size(self) -> int:
        return (self.rows.stop - self.rows.start) * (self.columns.stop - self.columns.start)


def schwarz_screen(mol: gto.Mole, precision: float) -> _vhf._VHFOpt:
    """PySCF's screen for direct J and K. Asking an SCF object for it would create a chkfile."""
    return _vhf._VHFOpt(
        mol, "int2e", "CVHFnrs8_prescreen", "CVHFnr_int2e_q_cond", "CVHFnr_dm_cond", precision
    )


def significant_strips(mol: gto.Mole, precision: float) -> list[Strip]:
    """Strips that hold, once each, all pairs of functions with an integral above `precision`."""
    bounds = schwarz_screen(mol, precision).q_cond
    offsets = mol.ao_loc_nr().astype(int)
    significant = np.tril(bounds * bounds.max() > precision)
    np.fill_diagonal(significant, True)
    strips = []
    for shell in range(mol.nbas):
        partners = np.flatnonzero(significant[shell])
        height = offsets[shell + 1] - offsets[shell]
        piece = (offsets[partners] - offsets[partners[0]]) * height // MOST_PAIRS
        breaks = (np.diff(partners) > LONGEST_GAP) | (np.diff(piece) > 0)
        for run in np.split(partners, np.flatnonzero(breaks) + 1):
            strips.append(_strip(shell, run[0], run[-1] + 1, offsets, bounds[shell, run].max()))
    return strips


class ScreenedIntegrals(Integrals):
    """A molecule's integrals, without those smaller than `precision`."""

    def __init__(self, mol: gto.Mole, precision: float) -> None:
        self.mol, self.precision = mol, precision

    @cached_property
    def _strips(self) -> list[Strip]:
        return significant_strips(self.mol, self.precision)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """The functions a >= b of all significant pairs, strip by strip."""
        first = np.concatenate([strip.first for strip in self._strips])
        return first, np.concatenate([strip.second for strip in self._strips])


def _strip(shell: int, start: int, stop: int, offsets: Array, bound: float) -> Strip:
    rows, columns = slice(offsets[shell], offsets[shell + 1]), slice(offsets[start], offsets[stop])
    first, second = np.mgrid[rows, columns].reshape(2, -1)
    kept = np.flatnonzero(first >= second)
    shells = (shell, shell + 1, int(start), int(stop))
    return Strip(shells, rows, columns, bound, first[kept], second[kept], kept)

"""A molecule's four-index integrals from PySCF, in one block for each function a.

Block a holds (ab|cd) for the partners b <= a and for all d <= c <= a, halved where c = a. As a
matrix over pairs, the integrals are then all blocks plus their transpose. Blocks are kept in
memory, or else computed anew for each use. A rank's slice is the blocks of a range of shells.
"""

from collections.abc import Iterator

import numpy as np
from pyscf import gto, lib, scf

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.base import without_files
from dmet_mpi.integrals.cluster import ClusterIntegrals, PairIntegrals
from dmet_mpi.integrals.shell_pairs import Pairs
from dmet_mpi.integrals.sliced import Pair, SlicedIntegrals
from dmet_mpi.numerics.spin import SpinSpace

PRIMITIVE_MARGIN = 1e9  # libcint's estimate of a primitive integral is too low by up to this factor
DIRECT_MARGIN = 100  # the error of direct J and K jumps about, and must stay below SCF's tolerance
CACHED = 1 << 17  # numbers that are unpacked at a time, to stay in the processor's cache


def stored_bytes(partners: Array) -> float:
    """Of all blocks, from each function's number of partners."""
    a = np.arange(len(partners))
    return 4.0 * float(partners @ ((a + 1.0) * (a + 2.0)))


class ExactIntegrals(SlicedIntegrals):
    def __init__(self, mol: gto.Mole, precision: float, in_core: bool) -> None:
        self.mol, self.precision, self.pairs = mol, precision, Pairs.overlapping(mol, precision)
        self.in_core, self.storage = in_core, "in core" if in_core else "direct"
        self._stored: list[tuple[int, Array]] | None = None

    def _build(self, progress: Progress) -> None:
        ranges = self.pairs.shell_ranges(self.mol, (self.pairs.a + 1.0) ** 2, self.team.size)
        self._shells, self._stored = ranges[self.team.rank], None
        if self.in_core:
            self._stored = list(self._blocks(progress))

    def _partial_jk(self, density: Array, progress: Progress) -> Array:
        if not self.in_core and self.team.size == 1:  # PySCF's screens by the density too
            mf = without_files(scf.hf.SCF(self.mol))
            mf.direct_scf_tol = self.precision / DIRECT_MARGIN
            return np.array(mf.get_jk(dm=density, hermi=1))
        pairs, n = self.pairs, len(density)
        bra, ket = pairs.pack(density), lib.pack_tril(density * (2 - np.eye(pairs.nao)))
        j_bra, j_ket, exchange = np.zeros_like(bra), np.zeros_like(ket), np.zeros_like(density)
        for a, rows, block, square in self._squares(progress):
            b, columns = pairs.b[rows], slice(block.shape[1])
            j_bra[:, rows] = ket[:, columns] @ block.T
            j_ket[:, columns] += bra[:, rows] @ block
            seen = np.empty((len(b), 2 * n, a + 1))
            seen[:, :n], seen[:, n:] = density[:, b, : a + 1].swapaxes(0, 1), density[:, a, : a + 1]
            seen[b == a] /= 2
            terms = seen @ square
            exchange[:, a, : a + 1] += terms[:, :n].sum(axis=0)
            exchange[:, b, : a + 1] += terms[:, n:].swapaxes(0, 1)
        return np.array([pairs.unpack(j_bra) + lib.unpack_tril(j_ket), exchange + exchange.mT])

    def transform(self, basis: Array, progress: Progress) -> ClusterIntegrals:
        pairs = [(orbitals, orbitals) for orbitals in basis]
        halves = [self.half(pair, progress) for pair in pairs]
        blocks = [
            self._combine((halves[s], halves[t]), pairs[s], pairs[t], progress)
            for s, t in SpinSpace.of(basis).pairs
        ]
        return PairIntegrals(np.array(blocks))

    def _combine(self, halves: Pair, bra: Pair, ket: Pair, progress: Progress) -> Array:
        result = self.pairs.transformed(halves[1], *bra, progress)
        if halves[0] is halves[1]:
            return result + result.T
        return result + self.pairs.transformed(halves[0], *ket, progress).T

    def _partial_half(self, left: Array, right: Array, progress: Progress) -> Array:
        """The blocks as (ab, rs)."""
        m, n = left.shape[1], right.shape[1]
        first, end = self.pairs.starts[
            self.mol.ao_loc_nr()[[self._shells.start, self._shells.stop]]
        ]
        result = np.empty((end - first, m * (m + 1) // 2 if left is right else m * n))
        for a, rows, _, square in self._squares(progress):
            half = (square.reshape(-1, a + 1) @ left[: a + 1]).reshape(len(square), a + 1, m)
            both = half.mT @ right[: a + 1]
            both = lib.pack_tril(both) if left is right else both.reshape(len(both), -1)
            result[rows.start - first : rows.stop - first] = both
        return result

    def _squares(self, progress: Progress) -> Iterator[tuple[int, slice, Array, Array]]:
        """A few rows of a block at a time: a, the rows, (b, cd) and the same as (b, c, d)."""
        for a, block in self._blocks(progress):
            first, step = self.pairs.starts[a], CACHED // (a + 1) ** 2 + 1
            for start in range(0, len(block), step):
                part = block[start : start + step]
                yield (
                    a,
                    slice(first + start, first + start + len(part)),
                    part,
                    lib.unpack_tril(part),
                )

    def _blocks(self, progress: Progress) -> Iterator[tuple[int, Array]]:
        if self._stored is not None:
            for each in self._stored:
                progress("integrals in memory")
                yield each
            return
        mol, offsets = self.mol, self.mol.ao_loc_nr()
        for shell in self._shells:
            progress(f"integrals, {100 * shell**4 // self._shells.stop**4}%")
            rows, low, (own, partner) = self.pairs.of_shells(mol, shell, shell + 1)
            shells = (shell, shell + 1, low, shell + 1, 0, shell + 1, 0, shell + 1)
            with mol.with_integral_screen(self.precision / PRIMITIVE_MARGIN):
                values = mol.intor("int2e", aosym="s2kl", shls_slice=shells)
            for index, a in enumerate(range(offsets[shell], offsets[shell + 1])):
                block = values[index, partner[own == index], : (a + 1) * (a + 2) // 2]
                block[:, -(a + 1) :] /= 2
                yield a, block

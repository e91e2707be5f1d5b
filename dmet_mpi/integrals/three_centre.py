"""The integrals (ab|P) of a large molecule, in blocks of auxiliary functions P.

Each rank of a team has its own blocks. It keeps them in memory as far as that has room, then in
the scratch folder, and computes the rest again for each use. So memory decides only the speed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from pyscf import gto

from dmet_mpi import scratch
from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.shell_pairs import Pairs
from dmet_mpi.numerics.team import Team

BLOCK_BYTES, WIDEST = 2e8, 128  # a block has so many bytes and functions P, at most
# A pair is left out if it overlaps by less than this, times the overlap's least eigenvalue. The
# level of a nearly dependent combination then moves by under 0.01 hartree, and any other far less.
NEGLIGIBLE = 1e-4
# Single precision loses no more than that in pairs that overlap by less than this.
SMALL = 1e-3
ALIKE = 0.7  # functions share a matrix product if they have this share of each other's partners
CACHED = 500  # rows of a block that stay in the processor's cache
OF_DISK = 0.6  # the share of the free scratch space that the blocks may take


def pair_precision(least_overlap: float) -> float:
    """A whole power of ten, so that the ranks agree on it whatever their last bits."""
    return NEGLIGIBLE * 10 ** np.floor(np.log10(min(least_overlap, 1e-3)) + 1e-3)


def block_width(n_pairs: float, n_auxiliary: int, ranks: int) -> int:
    """The functions P in a block. Each rank gets several, so that their loads even out."""
    return max(int(min(BLOCK_BYTES / 8 / n_pairs, WIDEST, n_auxiliary / 4 / ranks)), 1)


def disk_share(team: Team) -> float:
    """This member's part of the free bytes in the scratch folder. All members call this."""
    disks = team.each(scratch.disk_number())
    return scratch.free_bytes() / np.count_nonzero(disks == disks[team.rank])


@dataclass(frozen=True)
class Strip:
    """Some functions a of one atom, with all the functions b that any of them overlaps."""

    functions: Array
    partners: Array
    rows: Array  # [b, a]: where a block has each pair, or else its last row, which is zero
    # For each b: 1, 1/2 or 0 if its own strip comes before this one, is this one, or comes after.
    lower: Array


class ThreeCentre:
    """All members of the team make this together. Each keeps `room` bytes in memory."""

    def __init__(
        self, mol: gto.Mole, auxiliary: gto.Mole, precision: float, team: Team, room: float
    ) -> None:
        self.mol, self.auxiliary, self.team, self._precision = mol, auxiliary, team, precision
        self.pairs = pairs = Pairs.overlapping(mol, precision)
        shell = np.repeat(np.arange(mol.nbas), np.diff(mol.ao_loc_nr()))
        is_small = mol.get_overlap_cond()[shell[pairs.a], shell[pairs.b]] > -np.log(SMALL)
        self._n_large = len(pairs) - np.count_nonzero(is_small)
        self.rows = np.argsort(np.argsort(is_small, kind="stable"))  # of each pair: the large first
        self._offsets = offsets = auxiliary.ao_loc_nr()
        starts = np.arange(0, offsets[-1], block_width(len(pairs), auxiliary.nao, team.size))
        cuts = np.unique([*np.searchsorted(offsets, starts), auxiliary.nbas]).tolist()
        self._shells = list(pairwise(cuts))
        self.owners = np.repeat(np.arange(len(cuts) - 1) % team.size, np.diff(offsets[cuts]))
        self.own = range(team.rank, len(self._shells), team.size)
        self.disk, self._spaces = disk_share(team), dict[str, Array]()
        self._shelf, self._kept = scratch.Shelf("the three-centre integrals", room), set[int]()
        self._left, self._keeps = max(room - BLOCK_BYTES, 0.0) + OF_DISK * self.disk, False

    def keep(self) -> None:
        """From now on, keep the blocks for further uses as far as there is room."""
        self._keeps = True

    def functions(self, block: int) -> slice:
        first, end = self._shells[block]
        return slice(int(self._offsets[first]), int(self._offsets[end]))

    def values(self, block: int, progress: Progress) -> Array:
        """(rows and a row of zeros, P). The next call overwrites them."""
        large, small = self._parts(block, progress)
        found = self._space("values", len(self.pairs) + 1, large.shape[1])
        found[: len(large)], found[len(large) : -1], found[-1] = large, small, 0
        return found

    def charges(self, densities: Array, progress: Progress) -> Array:
        """sum_ab D_ab (ab|P) as (n, naux), which every member gets."""
        packed, found = self.packed(densities), np.zeros((len(densities), self.auxiliary.nao))
        for block in self.own:
            found[:, self.functions(block)] = packed @ self.values(block, progress)
        return self.team.sum(found)

    def packed(self, densities: Array) -> Array:
        """Symmetric matrices (n, nao, nao) by the rows of a block, for a sum over all a and b."""
        found = np.zeros((len(densities), len(self.pairs) + 1))
        found[:, self.rows] = self.pairs.pack(densities)
        return found

    def potentials(self, coefficients: Array, progress: Progress) -> Array:
        """This member's terms of sum_P (ab|P) c_P, as (n, nao, nao) for c (n, naux)."""
        found = np.zeros((len(coefficients), len(self.pairs)))
        for block in self.own:
            (large, small), own = (
                self._parts(block, progress),
                coefficients[:, self.functions(block)],
            )
            found[:, : len(large)] += own @ large.T
            # In double precision, or nearly dependent functions would enlarge the noise.
            for start in range(0, len(small), CACHED):
                some = small[start : start + CACHED].astype(float)
                found[:, len(large) + start :][:, : len(some)] += own @ some.T
        return self.pairs.unpack(found[:, self.rows])

    def reach(self, orbitals: Array) -> Array:
        """The functions that overlap any on which the `orbitals` (nao, any) have a coefficient."""
        is_used, is_reached = np.count_nonzero(orbitals, axis=1) > 0, np.zeros(len(orbitals), bool)
        for strip in self._strips:
            is_reached[strip.functions] = is_used[strip.partners].any()
        return np.flatnonzero(is_reached)

    def half(self, values: Array, orbitals: Array) -> Array:
        """(ai|P) as [i, a, P], from the `values` of a block. The next call overwrites it."""
        found = self._space("half", orbitals.shape[1], len(orbitals), values.shape[1])
        is_done = np.zeros(len(orbitals), bool)
        for functions, part in self._halves(values, orbitals, is_lower=False):
            found[:, functions], is_done[functions] = part, True
        found[:, ~is_done] = 0
        return found

    def square(self, values: Array, orbitals: Array) -> Array:
        """(pq|P) as [P, p >= q]. Half of the pairs suffice, since the rest give the transpose."""
        size, width, used = orbitals.shape[1], values.shape[1], list[int]()
        half = self._space("half", len(orbitals), size, width)
        for functions, part in self._halves(values, orbitals, is_lower=True):
            half[len(used) :][: len(functions)] = part.swapaxes(0, 1)
            used += functions.tolist()
        found = self._space("square", size, size * width)
        np.matmul(orbitals[used].T, half[: len(used)].reshape(len(used), size * width), out=found)
        found, (p, q) = found.reshape(size, size, width), np.tril_indices(size)
        return (found[p, q] + found[q, p]).T

    def _halves(
        self, values: Array, orbitals: Array, is_lower: bool
    ) -> Iterator[tuple[Array, Array]]:
        is_used = np.count_nonzero(orbitals, axis=1) > 0
        for strip in self._strips:
            kept = is_used[strip.partners]
            if is_lower:
                kept = kept & (strip.lower > 0) & is_used[strip.functions].any()
            if not kept.any():
                continue
            coefficients = orbitals[strip.partners[kept]]
            if is_lower:
                coefficients *= strip.lower[kept, None]
            rows, size = strip.rows[kept], orbitals.shape[1]
            block = self._space("strip", *rows.shape, values.shape[1])
            block = values.take(rows, axis=0, out=block, mode="clip").reshape(len(rows), -1)
            part = np.matmul(coefficients.T, block, out=self._space("part", size, block.shape[1]))
            yield strip.functions, part.reshape(size, len(strip.functions), values.shape[1])

    def _space(self, name: str, *shape: int) -> Array:
        """An array that is used again and again. New memory takes as long to get as to fill."""
        if len(self._spaces.get(name, ())) < (size := math.prod(shape)):
            self._spaces[name] = np.empty(size)
        return self._spaces.get(name, np.empty(0))[:size].reshape(shape)

    @cached_property
    def _strips(self) -> list[Strip]:
        pairs, groups = self.pairs, list[Array]()
        rows = np.full((pairs.nao,) * 2, len(pairs), np.int32)
        rows[pairs.a, pairs.b] = rows[pairs.b, pairs.a] = self.rows
        counts, labels = np.count_nonzero(rows < len(pairs), axis=1), np.zeros(pairs.nao, int)
        for start, stop in self.mol.aoslice_by_atom()[:, 2:]:
            left = np.arange(start, stop)
            while left.size:
                is_alike = counts[left] >= ALIKE * counts[left].max()
                labels[left[is_alike]] = len(groups)
                groups.append(left[is_alike])
                left = left[~is_alike]
        return [
            Strip(own, b, rows[np.ix_(b, own)].astype(int), (1 + np.sign(k - labels[b])) / 2)
            for k, own in enumerate(groups)
            for b in [np.flatnonzero((rows[own] < len(pairs)).any(axis=0))]
        ]

    def _parts(self, block: int, progress: Progress) -> tuple[Array, Array]:
        """The rows of the large pairs, and in single precision those of the small ones."""
        if block in self._kept:
            return self._shelf[block, 0], self._shelf[block, 1]
        progress(f"three-centre integrals, {100 * block // len(self._shells)}%")
        values = self._computed(*self._shells[block])
        large, small = values[: self._n_large].copy(), values[self._n_large :].astype(np.float32)
        if self._keeps and large.nbytes + small.nbytes <= self._left:
            self._shelf[block, 0], self._shelf[block, 1] = large, small
            self._left -= large.nbytes + small.nbytes
            self._kept.add(block)
        return large, small

    def _computed(self, first: int, end: int) -> Array:
        (name, tables, ao_loc, optimizer), nbas = self._library, self.mol.nbas
        found = self._space("values", len(self.pairs), self._offsets[end] - self._offsets[first])
        for shells, rows, places in self._rectangles:
            part = (*shells, nbas + first, nbas + end)
            values = gto.moleintor.getints3c(name, *tables, part, 1, "s1", ao_loc, optimizer)
            found[rows] = values.T.reshape(found.shape[1], -1).take(places, axis=1).T
        return found

    @cached_property
    def _rectangles(self) -> list[tuple[tuple[int, ...], Array, Array]]:
        """For each atom: the ranges of the shells a and b that hold its pairs, their rows, and
        their places in that rectangle."""
        found = list[tuple[tuple[int, ...], Array, Array]]()
        for first, end, start, stop in self.mol.aoslice_by_atom().tolist():
            if end > first:
                rows, low, (a, b) = self.pairs.of_shells(self.mol, first, end)
                found.append(((first, end, low, end), self.rows[rows], a + b * (stop - start)))
        return found

    @cached_property
    def _library(self) -> tuple[str, tuple[Array, ...], Array, object]:
        """What PySCF's `aux_e2` would build anew for each of the many calls."""
        mol, name = self.mol, "int3c2e_cart" if self.mol.cart else "int3c2e_sph"
        with mol.with_integral_screen(self._precision / 100):
            both = gto.conc_mol(mol, self.auxiliary)
            optimizer = gto.moleintor.make_cintopt(mol._atm, mol._bas, mol._env, name)
        ao_loc = gto.moleintor.make_loc(both._bas, name)
        return name, (both._atm, both._bas, both._env), ao_loc, optimizer

"""A molecule's four-index integrals: kept in core while they are few, else computed as needed."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from pyscf import gto, lib
from pyscf.gto import moleintor
from pyscf.scf.hf import get_jk

from dmet_mpi.common import Array, Progress
from dmet_mpi.systems.integrals import (
    Integrals,
    PackedIntegrals,
    PairIntegrals,
    pair_index,
    pair_products,
    spin_pairs,
)
from dmet_mpi.systems.s_integrals import SFunctionBlocks
from dmet_mpi.systems.shell_pairs import MOST_PAIRS, ScreenedIntegrals, Strip, schwarz_screen

IN_CORE_BYTES = 300e6
# Up to this many significant pairs, a square matrix over them is small and quick to transform.
FEW_PAIRS = 2000
# The library's estimate of a primitive integral is too low by up to this factor.
PRIMITIVE_MARGIN = 1e7


def exact_integrals(mol: gto.Mole, precision: float) -> Integrals:
    """The integrals of `mol`, without those smaller than `precision`."""
    small = _packed_size(mol.nao) * 8 <= IN_CORE_BYTES
    return StoredIntegrals(mol, precision) if small else DirectIntegrals(mol, precision)


def _packed_size(nao: int) -> int:
    npair = nao * (nao + 1) // 2
    return npair * (npair + 1) // 2


class _BlockIntegrals(ScreenedIntegrals):
    """Integrals that are computed in blocks, one for each pair of strips."""

    def _partners(self, index: int) -> list[Strip]:
        """The strips up to this one that have integrals with it."""
        smallest = self.precision / self._strips[index].bound
        return [strip for strip in self._strips[: index + 1] if strip.bound > smallest]

    @cached_property
    def _block(self) -> Callable[[Strip, Strip], Array]:
        """Gives the integrals between the rectangles of two strips; set up once."""
        mol = self.mol
        if not mol._bas[:, gto.ANG_OF].any() and mol.omega == 0:
            return SFunctionBlocks(mol, self._strips, self.precision)
        name = "int2e_cart" if mol.cart else "int2e_sph"
        with mol.with_integral_screen(self.precision / PRIMITIVE_MARGIN):
            tables = (mol._atm, mol._bas, mol._env.copy())
        optimizer = moleintor.make_cintopt(*tables, name)

        def block(bra: Strip, ket: Strip) -> Array:
            values = moleintor.getints4c(name, *tables, bra.shells + ket.shells, cintopt=optimizer)
            return values.reshape(bra.size, ket.size)

        return block


class StoredIntegrals(_BlockIntegrals):
    """Computed once, by one rank or by all together, and kept with 8-fold symmetry."""

    storage = "in core"
    _packed: PackedIntegrals | None = None
    _square: PairIntegrals | None = None

    def memory(self) -> float:
        # While they are put together, the shares exist beside the packed array.
        return 2 * 8 * _packed_size(self.mol.nao)

    def coulomb_exchange(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        return self._stored(progress).coulomb_exchange(density, progress)

    def transform_packed(self, basis: Array, progress: Progress) -> list[Array]:
        packed, (first, second) = self._stored(progress), self._pairs
        if len(first) > FEW_PAIRS:
            return packed.transform_packed(basis, progress)
        if self._square is None:
            pairs = pair_index(first, second)
            matrix = packed.eri[pair_index(pairs[:, None], pairs)]
            self._square = PairIntegrals(matrix, first, second)
        return self._square.transform_packed(basis, progress)

    def share(self, rank: int, size: int, progress: Progress) -> Array:
        mine = self._tasks[rank::size]
        values = np.empty(sum(len(bra.kept) * len(ket.kept) for bra, ket in mine))
        start = 0
        for bra, ket in mine:
            progress(f"integrals, {100 * start // len(values)}%")
            block = self._block(bra, ket)[bra.kept][:, ket.kept]
            values[start : start + block.size] = block.ravel()
            start += block.size
        return values

    def take(self, shares: Sequence[Array]) -> None:
        eri = np.zeros(_packed_size(self.mol.nao))
        pairs = {strip.shells: pair_index(strip.first, strip.second) for strip in self._strips}
        for rank, values in enumerate(shares):
            start = 0
            for bra, ket in self._tasks[rank :: len(shares)]:
                places = pair_index(pairs[bra.shells][:, None], pairs[ket.shells]).ravel()
                eri[places] = values[start : start + len(places)]
                start += len(places)
        self._packed = PackedIntegrals(eri)

    @cached_property
    def _tasks(self) -> list[tuple[Strip, Strip]]:
        """The blocks, dearest first, so that dealing them out in turn balances the ranks."""
        primitives = self.mol._bas[:, gto.NPRIM_OF]
        cost = {}
        for strip in self._strips:
            shell, _, start, stop = strip.shells
            cost[strip.shells] = strip.size + int(primitives[shell] * primitives[start:stop].sum())
        tasks = [(bra, ket) for i, bra in enumerate(self._strips) for ket in self._partners(i)]
        return sorted(tasks, key=lambda task: -cost[task[0].shells] * cost[task[1].shells])

    def _stored(self, progress: Progress) -> PackedIntegrals:
        if self._packed is None:
            self.take([self.share(0, 1, progress)])
        assert self._packed is not None
        return self._packed


class DirectIntegrals(_BlockIntegrals):
    """Computed anew for each use; only one block exists at a time."""

    storage = "direct"

    def memory(self) -> float:
        typical_impurity = 50
        return 8 * self.mol.nao * (2 * MOST_PAIRS * typical_impurity + 20 * self.mol.nao)

    def coulomb_exchange(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        # The screen weighs integrals by the density, so its error jumps about from step to step
        # and has to stay well below the mean field's tolerance.
        screen = schwarz_screen(self.mol, self.precision / 100)
        return get_jk(self.mol, density, hermi=1, vhfopt=screen)

    def transform_packed(self, basis: Array, progress: Progress) -> list[Array]:
        nspin, _, m = basis.shape
        # The sums over bra >= ket; the other half is their transpose.
        lower = np.zeros((nspin, nspin, m * (m + 1) // 2, m * (m + 1) // 2))
        for index, bra in enumerate(self._strips):
            progress(f"transforming integrals, {100 * index**2 // len(self._strips) ** 2}%")
            half = self._transform_kets(index, basis)
            for spin, orbitals in enumerate(basis):
                lower[spin] += pair_products(orbitals, bra.first, bra.second).T @ half
        return [lower[left, right] + lower[right, left].T for left, right in spin_pairs(nspin)]

    def _transform_kets(self, index: int, basis: Array) -> Array:
        """(ab|pq) as (nspin, pairs of a strip, pairs p >= q), summed over the strips up to it."""
        bra, (nspin, _, m) = self._strips[index], basis.shape
        both_spins = np.hstack(tuple(basis))
        quarter = np.zeros((len(bra.kept), bra.rows.stop, nspin * m))
        for ket in self._partners(index):
            orbitals = both_spins[ket.columns] * (0.5 if ket is bra else 1.0)
            # A shell's products with itself are there in both orders, all others in one.
            orbitals[ket.rows.start - ket.columns.start :] /= 2
            block = self._block(bra, ket)[bra.kept].reshape(-1, len(orbitals))
            quarter[:, ket.rows] += (block @ orbitals).reshape(len(bra.kept), -1, nspin * m)
        halves = [
            orbitals[: bra.rows.stop].T @ part
            for orbitals, part in zip(basis, np.split(quarter, nspin, axis=2), strict=True)
        ]
        return np.array([lib.pack_tril(half + half.swapaxes(1, 2)) for half in halves])

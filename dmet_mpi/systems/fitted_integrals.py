"""Density-fitted integrals, (ab|cd) = sum_P L[ab, P] L[cd, P], for significant pairs ab only."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.gto import moleintor

from dmet_mpi.common import Array, Progress
from dmet_mpi.systems.integrals import Integrals, PairIntegrals, pair_products, spin_pairs
from dmet_mpi.systems.shell_pairs import ScreenedIntegrals

# Where the Coulomb metric is singular, its eigenvalues below this are dropped, as in PySCF.
METRIC_CUTOFF = 1e-7
# The exchange matrix is built in tiles that stay in the processor's cache.
TILE_FUNCTIONS = 24
TILE_AUXILIARIES = 48
PAIRS_AT_ONCE = 2048
FEW_PAIRS = 2  # for each auxiliary function


@dataclass(frozen=True)
class _Tile:
    """Consecutive functions, and the pairs that they are part of."""

    functions: slice
    partners: Array  # (npartner,), sorted
    pairs: Array  # (nfunction, npartner): rows of the factors, or -1 for a negligible pair


class FactorIntegrals(Integrals):
    """The factors L (npair, naux) for some pairs of functions, first >= second."""

    storage = "density fitted"

    def __init__(self, factors: Array, first: Array, second: Array) -> None:
        self.factors, self.first, self.second = np.ascontiguousarray(factors), first, second

    def memory(self) -> float:
        return self.factors.nbytes

    def coulomb_exchange(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        factors, first, second = self.factors, self.first, self.second
        fitted = (density[:, first, second] * np.where(first == second, 1, 2)) @ factors
        coulomb, exchange = np.zeros_like(density), np.zeros_like(density)
        coulomb[:, first, second] = coulomb[:, second, first] = fitted @ factors.T
        for start in range(0, factors.shape[1], TILE_AUXILIARIES):
            progress(f"exchange matrix, {100 * start // factors.shape[1]}%")
            self._add_exchange(exchange, density, factors[:, start : start + TILE_AUXILIARIES])
        return coulomb, np.tril(exchange) + np.tril(exchange, -1).swapaxes(1, 2)

    def _add_exchange(self, exchange: Array, density: Array, factors: Array) -> None:
        """Add sum_P L_P D L_P to the lower triangle. D is dense and arbitrary; L_P is sparse."""
        padded = np.vstack([factors, np.zeros(factors.shape[1])])
        blocks = [padded[tile.pairs] for tile in self._tiles]  # (nfunction, npartner, naux)
        needed = 0
        for index, (tile, block) in enumerate(zip(self._tiles, blocks, strict=True)):
            needed = max(needed, tile.partners[-1] + 1)
            for matrix, result in zip(density, exchange, strict=True):
                half = matrix[:needed, tile.partners] @ block
                for other, other_block in zip(self._tiles[: index + 1], blocks, strict=False):
                    left = half[:, _as_slice(other.partners)].reshape(len(block), -1)
                    right = other_block.reshape(len(other_block), -1)
                    result[tile.functions, other.functions] += left @ right.T

    def transform_packed(self, basis: Array, progress: Progress) -> list[Array]:
        factors, first, second = self.factors, self.first, self.second
        nspin, _, m = basis.shape
        transformed = np.zeros((nspin, m * (m + 1) // 2, factors.shape[1]))
        for start in range(0, len(factors), PAIRS_AT_ONCE):
            progress(f"transforming integrals, {100 * start // len(factors)}%")
            rows = slice(start, start + PAIRS_AT_ONCE)
            for orbitals, result in zip(basis, transformed, strict=True):
                result += pair_products(orbitals, first[rows], second[rows]).T @ factors[rows]
        return [transformed[left] @ transformed[right].T for left, right in spin_pairs(nspin)]

    @cached_property
    def _tiles(self) -> list[_Tile]:
        first, second, nao = self.first, self.second, self.first.max() + 1
        rows = np.full((nao, nao), -1)
        rows[first, second] = rows[second, first] = np.arange(len(first))
        tiles = []
        for start in range(0, nao, TILE_FUNCTIONS):
            functions = slice(start, start + TILE_FUNCTIONS)
            partners = np.flatnonzero((rows[functions] >= 0).any(axis=0))
            tiles.append(
                _Tile(functions, partners, np.ascontiguousarray(rows[functions, partners]))
            )
        return tiles


def _as_slice(indices: Array) -> Array | slice:
    """Consecutive indices as a slice, which selects without copying."""
    start, stop = indices[0], indices[-1] + 1
    return slice(start, stop) if stop - start == len(indices) else indices


class FittedIntegrals(ScreenedIntegrals):
    """A molecule's integrals fitted in the Coulomb metric of an auxiliary basis."""

    storage = FactorIntegrals.storage
    _fitted: Integrals | None = None

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole, precision: float) -> None:
        super().__init__(mol, precision)
        self.auxiliary = auxiliary

    def memory(self) -> float:
        naux, npair = self.auxiliary.nao, len(self._pairs[0])
        product = npair**2 if npair <= FEW_PAIRS * naux else 4 * npair * TILE_AUXILIARIES
        return 8 * (naux * (npair + 2 * naux) + product)

    def coulomb_exchange(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        return self._stored(progress).coulomb_exchange(density, progress)

    def transform_packed(self, basis: Array, progress: Progress) -> list[Array]:
        return self._stored(progress).transform_packed(basis, progress)

    def _stored(self, progress: Progress) -> Integrals:
        if self._fitted is None:
            factors = self._fit(self._three_center(progress), progress)
            # A long chain has about as many significant pairs as auxiliary functions. Then L L^T is
            # about as small as L, and gives the exchange matrix in quadratic time, not cubic.
            if len(factors) <= FEW_PAIRS * factors.shape[1]:
                self._fitted = PairIntegrals(factors @ factors.T, *self._pairs)
            else:
                self._fitted = FactorIntegrals(factors, *self._pairs)
        return self._fitted

    def _three_center(self, progress: Progress) -> Array:
        """(ab|P) as (npair, naux)."""
        both = self.mol + self.auxiliary
        name = "int3c2e_cart" if self.mol.cart else "int3c2e_sph"
        tables = (both._atm, both._bas, both._env)
        optimizer = moleintor.make_cintopt(both._atm, self.mol._bas, both._env, name)
        values = np.empty((len(self._pairs[0]), self.auxiliary.nao))
        start = 0
        for strip in self._strips:
            progress(f"three-centre integrals, {100 * start // len(values)}%")
            shells = (*strip.shells, self.mol.nbas, both.nbas)
            block = moleintor.getints3c(name, *tables, shells, cintopt=optimizer)
            values[start : start + len(strip.kept)] = block.reshape(strip.size, -1)[strip.kept]
            start += len(strip.kept)
        return values

    def _fit(self, values: Array, progress: Progress) -> Array:
        """Multiply (ab|P) by an inverse square root of the metric (P|Q), in place."""
        progress("factorising the fitting metric")
        metric = self.auxiliary.intor("int2c2e", hermi=1)
        try:
            lower = scipy.linalg.cholesky(metric, lower=True, check_finite=False)
        except scipy.linalg.LinAlgError:
            levels, vectors = scipy.linalg.eigh(metric, overwrite_a=True)
            kept = levels > METRIC_CUTOFF
            return values @ (vectors[:, kept] / np.sqrt(levels[kept]))
        progress("fitting the integrals")
        return scipy.linalg.solve_triangular(
            lower, values.T, lower=True, overwrite_b=True, check_finite=False
        ).T

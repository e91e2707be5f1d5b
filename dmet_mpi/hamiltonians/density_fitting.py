"""Density-fitted integrals, (ab|cd) = sum_P L[ab, P] L[cd, P].

PySCF computes the three-centre integrals. Unlike its `DF` class, this keeps and multiplies only the
pairs ab that overlap, whose number grows linearly with an extended molecule.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.linalg
from pyscf import df, gto

from dmet_mpi.common import Array, Progress
from dmet_mpi.hamiltonians.integrals import Integrals

METRIC_CUTOFF = 1e-7  # of the eigenvalues of a singular Coulomb metric, as in PySCF
EMPTY = 1e-13  # a natural orbital that is occupied less adds nothing to K
BLOCK_BYTES = 3e7  # of half-transformed integrals; larger blocks are no faster


class FactorIntegrals(Integrals):
    """The factors L (npair, naux) of the `pairs` a >= b of functions."""

    storage = "density fitted"

    def __init__(self, factors: Array, pairs: tuple[Array, ...]) -> None:
        self.factors, self.pairs = np.ascontiguousarray(factors), pairs

    def memory(self) -> float:
        return self.factors.nbytes

    def get_jk(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        a, b = self.pairs
        coulomb, exchange = np.zeros((2, *density.shape))
        fitted = (density[:, a, b] * np.where(a == b, 1, 2)) @ self.factors
        coulomb[:, a, b] = coulomb[:, b, a] = fitted @ self.factors.T
        for result, weights, orbitals in zip(exchange, *np.linalg.eigh(density), strict=True):
            for sign in (1, -1):
                kept = sign * weights > EMPTY * np.abs(weights).max()
                for half in self._half(orbitals[:, kept] * np.sqrt(sign * weights[kept]), progress):
                    result += sign * (half @ half.T)
        return coulomb, exchange

    def ao2mo(self, orbitals: tuple[Array, Array, Array, Array], progress: Progress) -> Array:
        bra = self._transformed(*orbitals[:2], progress)
        same = orbitals[0] is orbitals[2] and orbitals[1] is orbitals[3]
        return bra @ (bra if same else self._transformed(*orbitals[2:], progress)).T

    def _transformed(self, left: Array, right: Array, progress: Progress) -> Array:
        """L[pq, P]. The work grows with the number of `left` orbitals, so give the fewer first."""
        sizes = right.shape[1], left.shape[1]
        kept = np.tril_indices(sizes[0]) if left is right else np.indices(sizes[::-1])[::-1]
        blocks = (
            (right.T @ half).reshape(*sizes, -1)[kept[0].ravel(), kept[1].ravel()]
            for half in self._half(left, progress)
        )
        return np.hstack(list(blocks))

    def _half(self, orbitals: Array, progress: Progress) -> Iterator[Array]:
        """sum_b L[ab, P] C[b, i] as (a, i P), for one block of P after another."""
        naux, step = self.factors.shape[1], int(BLOCK_BYTES / 8 / max(orbitals.size, 1)) + 16
        for start in range(0, naux if orbitals.size else 0, step):
            progress(f"fitted integrals, {100 * start // naux}%")
            block = self.factors[:, start : start + step]
            half = np.empty((*orbitals.shape, block.shape[1]))
            for result, (partners, rows) in zip(half, self._partners, strict=True):
                np.dot(orbitals[partners].T, block[rows], out=result)
            yield half.reshape(len(half), -1)

    @cached_property
    def _partners(self) -> list[tuple[Array, Array]]:
        """For each function: those that it overlaps, and the rows of these pairs."""
        a, b = self.pairs
        rows = np.full((a.max() + 1,) * 2, -1)
        rows[a, b] = rows[b, a] = np.arange(len(a))
        return [(np.flatnonzero(row >= 0), row[row >= 0]) for row in rows]


class FittedIntegrals(FactorIntegrals):
    """A molecule's integrals, fitted in the Coulomb metric of an auxiliary basis."""

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole, precision: float) -> None:
        self.mol, self.auxiliary = mol, auxiliary
        shell = np.repeat(np.arange(mol.nbas), np.diff(mol.ao_loc_nr()))
        overlapping = mol.get_overlap_cond() < -np.log(precision)
        self.pairs = np.nonzero(np.tril((overlapping | overlapping.T)[shell][:, shell]))

    def memory(self) -> float:
        return 8.0 * self.auxiliary.nao * (len(self.pairs[0]) + 2 * self.auxiliary.nao)

    def prepare(self, progress: Progress) -> None:
        if "factors" not in vars(self):
            self.factors = _fit(self._three_centre(progress), self.auxiliary.intor("int2c2e"))

    def _three_centre(self, progress: Progress) -> Array:
        """(ab|P) as (npair, naux), atom by atom."""
        mol, auxiliary, (a, b) = self.mol, self.auxiliary, self.pairs
        values, offsets = np.empty((len(a), auxiliary.nao)), mol.ao_loc_nr()
        for first_shell, end_shell, first, end in mol.aoslice_by_atom():
            progress(f"three-centre integrals, {100 * first // mol.nao}%")
            if len(rows := np.flatnonzero((a >= first) & (a < end))):
                low = np.searchsorted(offsets, b[rows].min(), side="right") - 1
                shells = (first_shell, end_shell, low, end_shell, 0, auxiliary.nbas)
                block = df.incore.aux_e2(mol, auxiliary, shls_slice=shells)
                values[rows] = block[a[rows] - first, b[rows] - offsets[low]]
        return values


def _fit(values: Array, metric: Array) -> Array:
    """(ab|P) times an inverse square root of the metric (P|Q), in place if that is regular."""
    try:
        lower = scipy.linalg.cholesky(metric, lower=True, check_finite=False)
    except scipy.linalg.LinAlgError:
        weights, vectors = scipy.linalg.eigh(metric, overwrite_a=True)
        kept = weights > METRIC_CUTOFF
        return values @ (vectors[:, kept] / np.sqrt(weights[kept]))
    return scipy.linalg.solve_triangular(
        lower, values.T, lower=True, overwrite_b=True, check_finite=False
    ).T

"""Density-fitted integrals, (ab|cd) = sum_P L[ab, P] L[cd, P].

PySCF computes the three-centre integrals. Unlike its `DF` class, this keeps and multiplies only the
pairs ab that overlap, whose number grows linearly with an extended molecule.
"""

from typing import Any

import numpy as np
from pyscf import df, gto

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.metric import orthonormalizer
from dmet_mpi.integrals.shell_pairs import Pairs
from dmet_mpi.integrals.sliced import SlicedIntegrals

BATCH = 1000  # pairs that a rank fits at a time
# A long, thin molecule has hardly more pairs than auxiliary functions. L L^T is then about as small
# as L, and gives K in a time that grows as the square of the length, not the fourth power.
FEW_PAIRS = 2
EMPTY = 1e-13  # a natural orbital that is occupied less adds nothing to K


class FactorIntegrals(SlicedIntegrals):
    """Given factors L (npair, naux), which every rank holds whole."""

    storage = "density fitted"

    def __init__(self, factors: Array, pairs: Pairs) -> None:
        self.factors, self.pairs = np.ascontiguousarray(factors), pairs

    def memory(self, ranks: int = 1) -> float:
        return self.factors.nbytes

    def _build(self, progress: Progress) -> None:
        pass

    def _partial_jk(self, density: Array, progress: Progress) -> Array:
        pairs, factors, exchange = self.pairs, self.factors, np.zeros_like(density)
        for result, weights, orbitals in zip(exchange, *np.linalg.eigh(density), strict=True):
            for sign in (1, -1):
                kept = sign * weights > EMPTY * np.abs(weights).max()
                scaled = orbitals[:, kept] * np.sqrt(sign * weights[kept])
                for half in pairs.half_transformed(factors, scaled, progress):
                    result += sign * (half @ half.T)
        return np.array([pairs.unpack(pairs.pack(density) @ factors @ factors.T), exchange])

    def _partial_half(self, left: Array, right: Array, progress: Progress) -> Array:
        return self.pairs.transformed(self.factors, left, right, progress).T


class FittedIntegrals(FactorIntegrals):
    """A molecule's integrals, fitted in the Coulomb metric of an auxiliary basis.

    A rank's slice is a range of P. The metric mixes all P, so the ranks build L by ranges of ab,
    a batch at a time, and pass each batch on to those who keep it.
    """

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole, precision: float) -> None:
        self.mol, self.auxiliary, self.pairs = mol, auxiliary, Pairs.overlapping(mol, precision)

    def _build(self, progress: Progress) -> None:
        team, pairs, self.factors = self.team, self.pairs, np.zeros(0)
        progress("Coulomb metric")
        fit, naux = orthonormalizer(self.auxiliary, team, progress), self.auxiliary.nao
        rounds = -(-len(pairs) // (BATCH * team.size))
        batches = pairs.shell_ranges(self.mol, np.ones(len(pairs)), rounds * team.size)
        shares = [team.share(naux, member) for member in range(team.size)]
        factors, filled = np.empty((len(pairs), len(range(naux)[shares[team.rank]]))), 0
        tables = gto.moleintor.make_cintopt(self.mol._atm, self.mol._bas, self.mol._env, "int3c2e")
        for shells in batches[team.rank :: team.size]:
            progress(f"three-centre integrals, {100 * shells.start // self.mol.nbas}%")
            fitted = fit(self._three_centre(shells, tables))
            flat = team.exchange([fitted[:, share] for share in shares])[0]
            factors.reshape(-1)[filled : (filled := filled + flat.size)] = flat
        self.factors, few = factors, len(pairs) <= FEW_PAIRS * factors.shape[1]
        self._product = factors @ factors.T if few else None

    def united(self, progress: Progress) -> FactorIntegrals:
        """The whole factors, which the ranks of a node have in common. All ranks call this."""
        self.prepare(progress)
        if self.team.size == 1:
            return self
        with self.team.common(len(self.pairs), self.auxiliary.nao) as whole:
            whole[:, self.team.share(self.auxiliary.nao)] = self.factors
        return FactorIntegrals(whole, self.pairs)

    def _partial_jk(self, density: Array, progress: Progress) -> Array:
        if (product := self._product) is None:
            return super()._partial_jk(density, progress)
        exchange = [self.pairs.exchange(product, each, progress) for each in density]
        return np.array([self.pairs.unpack(self.pairs.pack(density) @ product), exchange])

    def _three_centre(self, shells: range, tables: Any) -> Array:
        """(ab|P) as (pairs, naux) for the functions a of these shells."""
        blocks = [np.zeros((0, self.auxiliary.nao))]
        for shell in shells:
            _, low, places = self.pairs.of_shells(self.mol, shell, shell + 1)
            part = (shell, shell + 1, low, shell + 1, 0, self.auxiliary.nbas)
            found = df.incore.aux_e2(self.mol, self.auxiliary, cintopt=tables, shls_slice=part)
            blocks.append(found[places])
        return np.vstack(blocks)

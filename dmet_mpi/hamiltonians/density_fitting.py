"""Density-fitted integrals, (ab|cd) = sum_P L[ab, P] L[cd, P].

PySCF computes the three-centre integrals. Unlike its `DF` class, this keeps and multiplies only the
pairs ab that overlap, whose number grows linearly with an extended molecule.
"""

import numpy as np
import scipy.linalg
from pyscf import df, gto

from dmet_mpi.common import Array, Progress
from dmet_mpi.hamiltonians.integrals import Integrals, Orbitals
from dmet_mpi.hamiltonians.shell_pairs import Pairs

METRIC_CUTOFF = 1e-7  # of the eigenvalues of a singular Coulomb metric, as in PySCF
EMPTY = 1e-13  # a natural orbital that is occupied less adds nothing to K


class FactorIntegrals(Integrals):
    """The factors L (npair, naux)."""

    storage = "density fitted"

    def __init__(self, factors: Array, pairs: Pairs) -> None:
        self.factors, self.pairs = np.ascontiguousarray(factors), pairs

    def memory(self) -> float:
        return self.factors.nbytes

    def get_jk(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        pairs, factors, exchange = self.pairs, self.factors, np.zeros_like(density)
        for result, weights, orbitals in zip(exchange, *np.linalg.eigh(density), strict=True):
            for sign in (1, -1):
                kept = sign * weights > EMPTY * np.abs(weights).max()
                scaled = orbitals[:, kept] * np.sqrt(sign * weights[kept])
                for half in pairs.half_transformed(factors, scaled, progress):
                    result += sign * (half @ half.T)
        return pairs.unpack(pairs.pack(density) @ factors @ factors.T), exchange

    def ao2mo(self, orbitals: Orbitals, progress: Progress) -> Array:
        bra = ket = self.pairs.transformed(self.factors, *orbitals[:2], progress)
        if orbitals[0] is not orbitals[2] or orbitals[1] is not orbitals[3]:
            ket = self.pairs.transformed(self.factors, *orbitals[2:], progress)
        return bra @ ket.T


class FittedIntegrals(FactorIntegrals):
    """A molecule's integrals, fitted in the Coulomb metric of an auxiliary basis."""

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole, precision: float) -> None:
        self.mol, self.auxiliary, self.pairs = mol, auxiliary, Pairs.overlapping(mol, precision)

    def memory(self) -> float:
        return 8.0 * self.auxiliary.nao * (len(self.pairs) + 2 * self.auxiliary.nao)

    def prepare(self, progress: Progress) -> None:
        if "factors" not in vars(self):
            self.factors = _fit(self._three_centre(progress), self.auxiliary.intor("int2c2e"))

    def _three_centre(self, progress: Progress) -> Array:
        """(ab|P) as (npair, naux), atom by atom."""
        mol, auxiliary = self.mol, self.auxiliary
        values = np.empty((len(self.pairs), auxiliary.nao))
        for first, end, _, _ in (atom for atom in mol.aoslice_by_atom() if atom[0] < atom[1]):
            progress(f"three-centre integrals, {100 * first // mol.nbas}%")
            rows, low, places = self.pairs.of_shells(mol, first, end)
            shells = (first, end, low, end, 0, auxiliary.nbas)
            values[rows] = df.incore.aux_e2(mol, auxiliary, shls_slice=shells)[places]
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

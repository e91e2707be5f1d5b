"""The Hamiltonian of a large impurity of a lattice with an on-site interaction.

The vector's rows, its alpha strings, are shared out among a team, and nothing else is as large as
a vector. The interaction only counts electrons on the fragment, and otherwise lies within the bath.
What remains is the hopping of either spin, which is sparse.
"""

from collections.abc import Iterator

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import Team
from dmet_mpi.solvers.base import Impurity
from dmet_mpi.solvers.fci.hamiltonian import CiHamiltonian, Product
from dmet_mpi.solvers.fci.rows import WIDTH, Rows
from dmet_mpi.solvers.fci.sectors import BathTerms, Sectors

FETCHED = 16  # strings whose neighbours are brought from other ranks at a time
BATCH = 64  # small matrix products at a time


class OnSiteHamiltonian(CiHamiltonian):
    progress: Progress

    def __init__(self, impurity: Impurity, team: Team) -> None:
        super().__init__(impurity.eri, impurity.nelec)
        self.team, self.n_fragment = team, min(impurity.n_fragment, self.norb - 1)
        self.spins = [Sectors(self.norb, n, self.norb - self.n_fragment) for n in self.nelec]
        self.rows = Rows(team, self.spins[0].bounds(team.size))
        self.shape = self.rows.count, self.beta.size

    def product(self, h1: Array, symmetric: bool, dtype: type = float) -> Product:
        from dmet_mpi.solvers.fci import kernels  # numba is slow to import

        (alpha, beta), rows, n = self.spins, self.rows, self.n_fragment
        opposite, bath = self.eri[len(self.eri) // 2], slice(n, None)
        outside, within = h1.copy(), None
        if (interaction := opposite[bath, bath, bath, bath]).any():  # else all is sparse
            within = BathTerms(h1[:, bath, bath], interaction, beta, dtype)
            outside[:, bath, bath] = 0
        h_a, h_b = (
            s.operator(h).astype(dtype) for s, h in ((alpha, outside[0]), (beta, outside[-1]))
        )
        repulsion = alpha.occupations[rows.own, :n] @ np.einsum("pprr->pr", opposite)[:n, :n]
        repulsion = repulsion.astype(dtype)
        counted: Array = beta.occupations[:, :n].T.astype(dtype)

        def of_alpha(block: Array) -> Array:
            kernels.add_product(h_a, block, found := np.zeros_like(block))
            return found

        def apply(vector: Array) -> Array:
            ci, sigma = vector.reshape(self.shape), np.empty_like(vector).reshape(self.shape)
            for part in (slice(k, k + WIDTH) for k in range(0, len(ci), WIDTH)):
                self.progress("FCI product")
                np.multiply(repulsion[part] @ counted, ci[part], out=sigma[part])
                kernels.add_to_rows(h_b, ci[part], sigma[part])
            for n_alpha, part in alpha.within(rows.own):
                self.progress("FCI product")
                if within:
                    within.add(n_alpha, ci[part], sigma[part])
            rows.add_product(of_alpha, ci, sigma)
            return sigma.ravel()

        return apply

    def rdm1(self, ci: Array) -> Array:
        return np.array([self._same_spin(ci, spin, 1) for spin in range(2 - self.restricted)])

    def rdm2(self, ci: Array) -> Array:
        same = [self._same_spin(ci, spin, 2) for spin in range(2 - self.restricted)]
        same = [each - each.transpose(0, 3, 2, 1) for each in same]
        same, ab = [each - each.transpose(2, 1, 0, 3) for each in same], self._opposite_spins(ci)
        if self.restricted:
            return (2 * same[0] + ab + ab.transpose(2, 3, 0, 1))[None]
        return np.array([same[0], ab, same[1]])

    def _beta_blocks(self, ci: Array) -> Iterator[tuple[slice, Array]]:
        """A few of this rank's rows at a time, transposed."""
        for start in range(0, len(ci), WIDTH):
            part = slice(start, start + WIDTH)
            yield part, ci[part].T.copy()

    def _same_spin(self, ci: Array, spin: int, count: int) -> Array:
        """The 1-RDM of a spin, or its 2-RDM for p > r and q > s."""
        shape = (self.norb,) * (2 * count)
        if self.nelec[spin] < count:
            return np.zeros(shape)
        address, sign, label = self.spins[spin].removed(count)
        overlaps = np.zeros((*address.shape, address.shape[1]))
        for _, block in self._beta_blocks(ci) if spin else self.rows.columns(ci):
            self.progress("FCI density matrices")
            for start in range(0, len(address), BATCH):
                parts = block.take(address[start : start + BATCH], axis=0)
                overlaps[start : start + BATCH] += parts @ parts.mT
        overlaps *= sign[:, :, None]
        overlaps *= sign[:, None]
        index = label[:, :, None] * self.norb + label[:, None]
        found = np.bincount(index.ravel(), overlaps.ravel(), self.norb ** (2 * count))
        return self.team.sum(found).reshape(shape)

    def _opposite_spins(self, ci: Array) -> Array:
        n, result = self.norb, np.zeros((self.norb,) * 4)
        if not min(self.nelec):
            return result
        (address, sign, label), beta = self.spins[0].removed(1), self.spins[1]
        columns, signs = beta.strings.removal
        # Places in the vector followed by its negative and by a zero.
        codes = np.where(signs, beta.place[columns] + beta.size * (signs < 0), 2 * beta.size).T
        m, padded = address.shape[1], np.zeros((2 * beta.size + 1, address.shape[1]))
        for batch in Rows.even(self.team, len(address)).batches(FETCHED):
            self.progress("FCI 2-RDM")
            for k, rows in zip(batch, self.rows.fetch(ci, address[batch]), strict=True):
                np.multiply(rows.T, sign[k], out=padded[: beta.size])
                np.negative(padded[: beta.size], out=padded[beta.size : -1])
                removed = padded.take(codes, axis=0).reshape(len(codes), -1)
                overlaps = (removed.T @ removed).reshape(n, m, n, m)
                result[np.ix_(label[k], label[k])] += overlaps.transpose(1, 3, 0, 2)
        return self.team.sum(result)

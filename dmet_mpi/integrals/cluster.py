"""The two-electron integrals (pq|rs) over the m orbitals of one cluster.

A system hands them over in the form that is natural to it. Whoever uses them asks for the form, or
the product, that it needs, so an array of m^4 numbers is formed only for those who ask for one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from math import isqrt

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import pack_pairs, pair_index, rotate_two_body, unpack_pairs

BLOCK = 1 << 21  # the numbers that a temporary array may hold; larger ones are no faster


class ClusterIntegrals(ABC):
    @abstractmethod
    def dense(self) -> Array:
        """All integrals, as (len(spins.pairs), m, m, m, m) in chemists' order."""

    def expanded(self) -> "ClusterIntegrals":
        """The same integrals in the form that is quickest to use, and takes the most memory."""
        return DenseIntegrals(self.dense())

    def compact(self) -> "ClusterIntegrals":
        """The same integrals in the form that takes the least memory."""
        return PairIntegrals(pack_pairs(self.dense()))

    def rotated(self, orbitals: Array) -> "ClusterIntegrals":
        """The integrals over the columns of `orbitals` (nspin, m, any)."""
        return DenseIntegrals(rotate_two_body(self.dense(), orbitals))

    def veff(self, rdm1: Array) -> Array:
        """v_pq = sum_rs (pq|rs) D_sr[all electrons] - (pr|sq) D_rs[the same channel].

        Both the density and the potential are (nspin, m, m).
        """
        return _veff(SpinSpace.of(rdm1), self.dense(), rdm1)


def _veff(spins: SpinSpace, eri: Array, rdm1: Array) -> Array:
    veff, m = np.zeros(rdm1.shape, np.result_type(eri, rdm1)), rdm1.shape[-1]
    for (s, t), block in zip(spins.pairs, eri, strict=True):
        veff[s] += spins.occupancy * np.tensordot(block, rdm1[t].conj())
        if s == t:
            veff[s] -= rdm1[s].ravel() @ block.reshape(m, m * m, m)
        else:
            veff[t] += np.tensordot(rdm1[s].conj(), block)
    return veff


@dataclass(frozen=True)
class DenseIntegrals(ClusterIntegrals):
    eri: Array

    def dense(self) -> Array:
        return self.eri


@dataclass(frozen=True)
class GeneralIntegrals(DenseIntegrals):
    """Integrals over orbitals that are complex, or that belong to a generalised spin space."""

    spins: SpinSpace

    def expanded(self) -> ClusterIntegrals:
        return self

    def compact(self) -> ClusterIntegrals:
        return self

    def rotated(self, orbitals: Array) -> ClusterIntegrals:
        return GeneralIntegrals(rotate_two_body(self.eri, orbitals), self.spins)

    def veff(self, rdm1: Array) -> Array:
        return _veff(self.spins, self.eri, rdm1)


@dataclass(frozen=True)
class PairIntegrals(ClusterIntegrals):
    """Only the integrals with p >= q and r >= s, which are a quarter of all."""

    packed: Array  # (len(spins.pairs), npair, npair)

    def dense(self) -> Array:
        return unpack_pairs(self.packed)

    def compact(self) -> ClusterIntegrals:
        return self


@dataclass(frozen=True)
class ThreeIndexIntegrals(ClusterIntegrals):
    """(pq|rs) = sum_P L_Ppq L_Prs, as from density fitting."""

    factors: tuple[Array, ...]  # L of each channel, as (naux, npair) for p >= q

    def dense(self) -> Array:
        return self._products().dense()

    def compact(self) -> ClusterIntegrals:
        (naux, npair), spins = self.factors[0].shape, SpinSpace.of(self.factors)
        return self if len(spins) * naux <= len(spins.pairs) * npair else self._products()

    def rotated(self, orbitals: Array) -> ClusterIntegrals:
        lower = np.tril_indices(orbitals.shape[-1])
        factors = (
            np.vstack([(turn.T @ rows @ turn)[:, *lower] for rows in self.rows(spin)])
            for spin, turn in enumerate(orbitals)
        )
        return ThreeIndexIntegrals(tuple(factors))

    def veff(self, rdm1: Array) -> Array:
        lower, place = np.tril_indices(rdm1.shape[-1]), pair_index(*np.indices(rdm1.shape[1:]))
        packed = rdm1[:, *lower] * np.where(np.equal(*lower), 1, 2)
        by_channel = [each @ density for each, density in zip(self.factors, packed, strict=True)]
        charge = SpinSpace.of(rdm1).total(np.array(by_channel))
        veff = np.array([(charge @ each)[place] for each in self.factors])
        for spin, density in enumerate(rdm1):
            for rows in self.rows(spin):
                veff[spin] -= np.tensordot(density @ rows, rows, ((0, 1), (0, 1)))
        return veff

    def compressed(self, cutoff: float, dtype: np.dtype) -> "ThreeIndexIntegrals":
        """The factors in the natural auxiliary functions: the eigenvectors of L L^T whose
        eigenvalues are above `cutoff` (Kallay, JCP 141, 244113)."""
        weights, vectors = np.linalg.eigh(np.mean([each @ each.T for each in self.factors], axis=0))
        kept = vectors[:, weights >= min(cutoff, weights[-1])].T
        return ThreeIndexIntegrals(tuple((kept @ each).astype(dtype) for each in self.factors))

    def rows(self, spin: int) -> Iterator[Array]:
        """The factors of one channel as squares (any, m, m), for a few P at a time."""
        factors = self.factors[spin]
        place = pair_index(*np.indices((isqrt(2 * factors.shape[1]),) * 2))
        step = BLOCK // max(place.size, 1) + 1
        for start in range(0, len(factors), step):
            yield factors[start : start + step].take(place, axis=1)

    def _products(self) -> PairIntegrals:
        pairs = SpinSpace.of(self.factors).pairs
        return PairIntegrals(np.array([self.factors[s].T @ self.factors[t] for s, t in pairs]))


@dataclass(frozen=True)
class OnSiteIntegrals(ClusterIntegrals):
    """(pq|rs) = sum_i U_i B_ip B_iq B_ir B_is, for Hubbard's interaction on the sites i.

    Between electrons of one spin its direct and exchange terms cancel, so the blocks that hold only
    such pairs are zero.
    """

    repulsion: Array  # (site,): U
    orbitals: Array  # (nspin, site, m): B

    def dense(self) -> Array:
        spins, m = SpinSpace.of(self.orbitals), self.orbitals.shape[-1]
        eri, step = np.zeros((len(spins.pairs), m * m, m * m)), BLOCK // m**2 + 1
        for start in range(0, len(self.repulsion), step):
            sites = slice(start, start + step)
            alpha, beta = (
                (b[:, :, None] * b[:, None, :]).reshape(len(b), -1)
                for b in spins.alpha_and_beta(self.orbitals[:, sites])
            )
            eri[spins.opposite_block] += alpha.T @ (self.repulsion[sites, None] * beta)
        return eri.reshape(-1, m, m, m, m)

    def rotated(self, orbitals: Array) -> ClusterIntegrals:
        return OnSiteIntegrals(self.repulsion, self.orbitals @ orbitals)

    def veff(self, rdm1: Array) -> Array:
        filling = np.sum((self.orbitals @ rdm1) * self.orbitals, axis=2)
        return (self.orbitals.mT * (self.repulsion * filling[::-1])[:, None]) @ self.orbitals

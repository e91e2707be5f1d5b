"""The impurity Hamiltonian, and what its solution contributes to the whole system."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.solvers import Impurity


@dataclass(frozen=True)
class Embedded:
    impurity: Impurity
    h1_energy: Array  # (nspin, m, m): the one-body matrix that the fragment's energy is taken with


class ImpurityBuilder(ABC):
    """The root sends it to every rank, and each builds its own impurities."""

    uses_potential = False  # whether `LowLevel.model` is needed

    @abstractmethod
    def build(
        self,
        low_level: LowLevel,
        basis: Array,
        n_fragment: int,
        progress: Progress,
        eri: Array | None = None,
    ) -> Embedded:
        """The impurity in the embedding basis B (nspin, norb, m), whose `eri` may be known."""


class InteractingBath(ImpurityBuilder):
    """h_imp = B^T (h + veff[D]) B - veff_imp[B^T D B]; the correlation potential has no part."""

    def build(
        self,
        low_level: LowLevel,
        basis: Array,
        n_fragment: int,
        progress: Progress,
        eri: Array | None = None,
    ) -> Embedded:
        if eri is None:
            eri = low_level.hamiltonian.eri(low_level.mean_field, basis, progress)
        rdm1 = low_level.project(low_level.density, basis)
        h1 = low_level.project(low_level.fock, basis) - impurity_veff(eri, rdm1)
        impurity = Impurity(h1, eri, low_level.nelec(basis), n_fragment, rdm1)
        return Embedded(impurity, (low_level.project(low_level.mean_field.hcore, basis) + h1) / 2)


class NonInteractingBath(InteractingBath):
    """Only the fragment has the interaction, and the bath's block is B^T (f + u) B."""

    uses_potential = True

    def build(
        self,
        low_level: LowLevel,
        basis: Array,
        n_fragment: int,
        progress: Progress,
        eri: Array | None = None,
    ) -> Embedded:
        own = low_level.hamiltonian.eri(low_level.mean_field, basis[..., :n_fragment], progress)
        padding = [(0, 0)] + [(0, basis.shape[-1] - n_fragment)] * 4
        embedded = super().build(low_level, basis, n_fragment, progress, np.pad(own, padding))
        assert low_level.model is not None
        bath = basis[..., n_fragment:]
        embedded.impurity.h1[:, n_fragment:, n_fragment:] = low_level.project(low_level.model, bath)
        return embedded


def impurity_veff(eri: Array, rdm1: Array) -> Array:
    """The Coulomb and exchange potential (nspin, m, m) within an impurity."""
    coulomb = np.array([np.tensordot(v, g) for v, g in zip(eri[::2], rdm1, strict=True)])
    exchange = (eri[::2] @ rdm1[:, None, :, :, None]).sum(axis=2)[..., 0]
    if len(rdm1) == 1:
        return 2 * coulomb - exchange
    return coulomb - exchange + [np.tensordot(eri[1], rdm1[1]), np.tensordot(rdm1[0], eri[1])]


def with_chemical_potential(impurity: Impurity, mu: Array) -> Array:
    """h_imp - mu N_fragment, with one mu for each spin."""
    on_fragment = np.diag(np.arange(impurity.norb) < impurity.n_fragment)
    return impurity.h1 - mu[:, None, None] * on_fragment


def fragment_energies(embedded: Embedded, rdm1: Array, rdm2: Array) -> tuple[float, float]:
    """The fragment's rows of h1_energy gamma + V Gamma / 2; and of V K / 2, with the cumulant K."""
    rows, eri = slice(embedded.impurity.n_fragment), embedded.impurity.eri
    one_body, separable = (
        np.vdot(matrix[:, rows], rdm1[:, rows]) / len(rdm1)
        for matrix in (2 * embedded.h1_energy, impurity_veff(eri, rdm1))
    )
    two_body = np.vdot(eri[:, rows], rdm2[:, rows])
    if len(rdm1) == 2:  # the ba block is the ab block with its pairs exchanged
        two_body += np.vdot(eri[1][:, :, rows], rdm2[1][:, :, rows])
    return float(one_body + two_body / 2), float(two_body / 2 - separable)


def double_occupancy(rdm2: Array, orbitals: Array) -> Array:
    """<n_up n_down> of orbitals (k, nfragment) that lie within the fragment."""
    size = orbitals.shape[1]
    opposite = rdm2[0] if len(rdm2) == 1 else rdm2[1]
    pairs = (orbitals[:, :, None] * orbitals[:, None, :]).reshape(len(orbitals), -1)
    block = opposite[:size, :size, :size, :size].reshape(size**2, -1)
    return np.sum(pairs @ block * pairs, axis=1) / (2 if len(rdm2) == 1 else 1)


def correlations(rdm1: Array, rdm2: Array, n: int) -> Array:
    """<S_p . S_q> and <n_p n_q> - <n_p><n_q> of the first `n` orbitals, as (2, n, n)."""
    own = rdm2[:, :n, :n, :n, :n]
    pairs = own[0] if len(own) == 1 else own.sum(axis=0) + own[1].transpose(2, 3, 0, 1)
    filling = 2 * rdm1.mean(axis=0).diagonal()[:n]
    direct, exchange = np.einsum("ppqq->pq", pairs), np.einsum("pqqp->pq", pairs)
    spin = 0.75 * np.diag(filling) - exchange / 2 - direct / 4
    return np.array([spin, direct + np.diag(filling) - np.outer(filling, filling)])

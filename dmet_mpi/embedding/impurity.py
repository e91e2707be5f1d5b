"""The impurity Hamiltonian with an interacting bath, and a fragment's share of the energy."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.solvers import Impurity


@dataclass(frozen=True)
class Projection:
    """The low-level problem in one embedding basis B: all that is sent to an impurity's rank."""

    basis: Array  # (nspin, nao, m): B in the orbitals that the system's integrals use
    hcore: Array  # (nspin, m, m): B^T h B
    fock: Array  # (nspin, m, m): B^T (h + veff[D]) B, with the current D
    rdm1: Array  # (nspin, m, m): B^T D B
    n_fragment: int

    @property
    def nelec(self) -> tuple[int, int]:
        counts = np.trace(self.rdm1, axis1=1, axis2=2)
        return round(counts[0]), round(counts[-1])


def build_impurity(projection: Projection, eri: Array) -> Impurity:
    """h_imp = B^T (h + veff[D]) B - veff_imp[B^T D B]; the correlation potential has no part."""
    rdm1 = projection.rdm1
    if len(rdm1) == 1:
        own = 2 * np.tensordot(eri[0], rdm1[0]) - np.einsum("prqs,rs->pq", eri[0], rdm1[0])
    else:
        own = np.array([np.tensordot(eri[1], rdm1[1]), np.tensordot(rdm1[0], eri[1])])
        for spin, same in enumerate(eri[::2]):
            own[spin] += np.tensordot(same, rdm1[spin]) - np.einsum("prqs,rs->pq", same, rdm1[spin])
    return Impurity(projection.fock - own, eri, projection.nelec, projection.n_fragment, rdm1)


def with_chemical_potential(impurity: Impurity, mu: Array) -> Array:
    """h_imp - mu N_fragment, with one mu for each spin."""
    on_fragment = np.diag(np.arange(impurity.norb) < impurity.n_fragment)
    return impurity.h1 - mu[:, None, None] * on_fragment


def fragment_energy(impurity: Impurity, hcore: Array, rdm1: Array, rdm2: Array) -> float:
    """The fragment's rows of (B^T h B + h_imp) gamma / 2 + V Gamma / 2."""
    rows, eri = slice(impurity.n_fragment), impurity.eri
    one_body = np.vdot((hcore + impurity.h1)[:, rows], rdm1[:, rows]) / len(rdm1)
    two_body = np.vdot(eri[:, rows], rdm2[:, rows])
    if not impurity.restricted:  # the ba block is the ab block with its pairs exchanged
        two_body += np.vdot(eri[1][:, :, rows], rdm2[1][:, :, rows])
    return float(one_body + two_body / 2)


def double_occupancy(rdm2: Array, orbitals: Array) -> Array:
    """<n_up n_down> of orbitals (k, nfragment) that lie within the fragment."""
    size = orbitals.shape[1]
    opposite = rdm2[0] / 2 if len(rdm2) == 1 else rdm2[1]
    pairs = (orbitals[:, :, None] * orbitals[:, None, :]).reshape(len(orbitals), -1)
    return np.sum(pairs @ opposite[:size, :size, :size, :size].reshape(size**2, -1) * pairs, axis=1)

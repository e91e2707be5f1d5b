"""The Hamiltonian of a cluster, which its solver knows as the impurity."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.integrals.cluster import ClusterIntegrals
from dmet_mpi.numerics.tensors import adjoint
from dmet_mpi.solvers import Context, Impurity


@dataclass(frozen=True)
class Embedded:
    """A cluster with its Hamiltonian. The one-body matrices are (nspin, m, m)."""

    cluster: Cluster
    integrals: ClusterIntegrals
    h1: Array  # with the potential of the electrons outside the cluster
    h1_energy: Array  # with half of that potential, as the other half belongs to those electrons
    n_even: int | None = None  # see `Impurity`

    def impurity(self) -> Impurity:
        cluster = self.cluster
        n_fragment = cluster.own.shape[-1]
        return Impurity(
            self.h1,
            self.integrals.dense(),
            cluster.nelec,
            n_fragment,
            cluster.density,
            cluster.generalized,
            self.n_even,
        )

    def impurity_by_itself(self, h1: Array, is_spin_free: bool) -> Impurity:
        """As a problem of its own, which has one channel if both spins have the same Hamiltonian.

        A cluster with all open shells of ROHF `is_spin_free`, though its two h1 differ a little:
        the Fock matrix and the cluster's integrals are fitted in different auxiliary sets.
        """
        cluster = self.cluster
        impurity = replace(self.impurity(), h1=h1, n_fragment=cluster.norb)
        if not is_spin_free and max(np.ptp(x, axis=0).max() for x in (h1, impurity.eri)) > 1e-12:
            return impurity
        h1, density = (each.mean(axis=0, keepdims=True) for each in (h1, cluster.density))
        return replace(impurity, h1=h1, eri=impurity.eri[:1], mean_field_rdm1=density)

    def with_chemical_potential(self, mu: Array) -> Array:
        """h1 - mu Q, with one mu for each of the spin space's species."""
        own = self.cluster.own
        species = self.cluster.spins.species(own.shape[-1])
        return self.h1 - (own * np.tensordot(mu, species, 1)[:, None]) @ adjoint(own)


def cluster_constant(low_level: LowLevel, embedded: Embedded, h1: Array) -> float:
    """The constant with which the cluster's part of D has the energy of all of D, under `h1`."""
    density = embedded.cluster.density
    terms = (h1 + embedded.integrals.veff(density) / 2) * density.conj()
    return low_level.energy - float(low_level.spins.total(terms.sum(axis=(1, 2)).real))


def cluster_context(low_level: LowLevel, index: int, embedded: Embedded) -> Context:
    orbitals = embedded.cluster.orbitals
    if not low_level.hamiltonian.symmetry.is_periodic:
        orbitals = low_level.mean_field.in_integral_basis(orbitals)
    return Context(index, cluster_constant(low_level, embedded, embedded.h1), orbitals.copy())


@dataclass(frozen=True)
class ImpurityBuilder(ABC):
    """The root sends it to every rank, and each builds its own impurities."""

    is_paired: bool = False

    @abstractmethod
    def integrals(
        self, low_level: LowLevel, cluster: Cluster, progress: Progress
    ) -> ClusterIntegrals:
        """The interaction within the cluster."""

    @property
    def needs_model(self) -> bool:
        """Whether the ranks need the update's f + u, as `LowLevel.model`."""
        return self.is_paired

    def build(self, low_level: LowLevel, cluster: Cluster, integrals: ClusterIntegrals) -> Embedded:
        """h1 = B^H (h + v[D]) B - v_cluster[B^H D B]. The correlation potential has no part.

        Pairing does not keep the number of electrons, so h1 then has the lattice's -mu q too.
        """
        h1 = cluster.fock - integrals.veff(cluster.density)
        hcore = low_level.project(low_level.mean_field.hcore, cluster.orbitals)
        h1_energy, basis = (hcore + h1) / 2, cluster.orbitals
        if self.is_paired:
            h1 = h1 + (adjoint(basis) * low_level.pairing_potential()) @ basis
        return Embedded(cluster, integrals, h1, h1_energy)


class InteractingBath(ImpurityBuilder):
    """The whole cluster has the system's interaction."""

    def integrals(
        self, low_level: LowLevel, cluster: Cluster, progress: Progress
    ) -> ClusterIntegrals:
        two_body = low_level.hamiltonian.two_body
        return two_body.cluster(low_level.mean_field, cluster.orbitals, progress)

    def build(self, low_level: LowLevel, cluster: Cluster, integrals: ClusterIntegrals) -> Embedded:
        """A paired cluster of all the system's own orbitals has no pairing field, and so keeps the
        system's number of electrons."""
        embedded, basis = super().build(low_level, cluster, integrals), cluster.orbitals[0]
        if self.is_paired and len(basis) == cluster.norb and np.allclose(basis[::2, 1::2], 0):
            return replace(embedded, n_even=int(low_level.hamiltonian.counts(cluster.spins)[0]))
        return embedded


class NonInteractingBath(ImpurityBuilder):
    """Only the fragment has the interaction, and the bath's block of h1 is that of f + u."""

    def integrals(
        self, low_level: LowLevel, cluster: Cluster, progress: Progress
    ) -> ClusterIntegrals:
        two_body, own = low_level.hamiltonian.two_body, cluster.orbitals @ cluster.own
        return two_body.cluster(low_level.mean_field, own, progress).rotated(adjoint(cluster.own))

    @property
    def needs_model(self) -> bool:
        return True

    def build(self, low_level: LowLevel, cluster: Cluster, integrals: ClusterIntegrals) -> Embedded:
        assert low_level.model is not None
        embedded = super().build(low_level, cluster, integrals)
        bath = np.eye(cluster.norb) - cluster.projector
        change = low_level.project(low_level.model, cluster.orbitals) - embedded.h1
        return replace(embedded, h1=embedded.h1 + bath @ change @ bath)

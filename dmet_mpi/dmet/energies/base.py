"""The one interface of all energy functionals: E = constant + sum_x (share_x + global_x)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.impurity import Embedded
from dmet_mpi.solvers import Solution, Solver


@dataclass(frozen=True)
class SolvedCluster:
    """What a functional can ask of a solver. The costly parts are formed on first use."""

    embedded: Embedded
    solver: Solver
    h1: Array  # the one-body matrix that was solved, with the chemical potential
    solution: Solution
    progress: Progress

    @cached_property
    def rdm2(self) -> Array:
        return self.solver.rdm2(self.h1, self.solution, self.progress)

    @property
    def noise(self) -> float:
        """The standard error of a fragment's share, if the solver's numbers are random."""
        of_energy, of_rdms = self.solver.noise(self.solution)
        if not of_rdms:
            return of_energy
        cluster, eri = self.embedded.cluster, self.solver.impurity.eri
        one_body = cluster.spins.occupancy * np.linalg.norm(
            cluster.projector @ self.embedded.h1_energy
        )
        return float(
            np.linalg.norm([of_energy, of_rdms * one_body, of_rdms * np.linalg.norm(eri) / 2])
        )

    def one_body_share(self, matrix: Array) -> float:
        """Tr Q M gamma over all electrons, for a one-body matrix M of the cluster."""
        cluster = self.embedded.cluster
        traces = np.sum((cluster.projector @ matrix) * self.solution.rdm1.conj(), axis=(1, 2)).real
        return float(cluster.spins.total(traces))

    @cached_property
    def two_body_share(self) -> float:
        """1/2 sum Q_pt (pq|rs) Gamma_tqrs, over the spins of both electrons."""
        cluster, eri, share = self.embedded.cluster, self.solver.impurity.eri, 0.0
        for (s, t), integrals, rdm2 in zip(cluster.spins.pairs, eri, self.rdm2, strict=True):
            first = integrals.reshape(cluster.norb, -1) @ rdm2.reshape(cluster.norb, -1).T
            share += np.vdot(cluster.projector[s], first)
            if s != t:  # the beta-alpha block is this one with its two pairs exchanged
                second = sum((v @ g.mT).sum(axis=0) for v, g in zip(integrals, rdm2, strict=True))
                share += np.vdot(cluster.projector[t], second)
        return float(np.real(share) / 2)


class EnergyFunctional(ABC):
    """The root sends it to every rank, where `share` runs."""

    name: str  # its key among the results' `energies`

    @abstractmethod
    def share(self, solved: SolvedCluster) -> float:
        """The fragment's part of its cluster's energy."""

    def global_term(self, fragmentation: Fragmentation, rdm1: Array, progress: Progress) -> Array:
        """The part that no cluster can give, by fragment, from the 1-RDM of the whole system."""
        return np.zeros(len(fragmentation.fragments))

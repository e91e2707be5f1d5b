"""The state of an active region, which a checkpoint holds."""

from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.integrals.cluster import ThreeIndexIntegrals
from dmet_mpi.local_cc.solve import LoadedCluster


@dataclass(frozen=True)
class Cuts:
    """Where a cluster that does not fade was cut off. A nearby geometry keeps these sizes."""

    asked: Array  # the threshold, the least weight and the region's orbitals
    sizes: Array  # (nspin, 2, 2): the bath's and the added orbitals, occupied and then virtual


@dataclass(frozen=True)
class RegionSolution:
    """The energies are counted from that of the mean field."""

    roots: Array  # by the region's solver
    environment: float  # by the environment's theory, in the same cluster
    rdm1: Array  # of the lowest root
    spin_squares: Array | None = None
    noise: float = 0.0
    doubts: Array | None = None  # see `ClusterSolution`
    warnings: tuple[str, ...] = ()
    # If the states need dynamic correlation: their mean density, and then what each gains by it.
    mean_rdm1: Array | None = None
    dynamic: Array | None = None


@dataclass(frozen=True)
class RegionCluster:
    orbitals: Array  # (nspin, norb, m)
    counts: Array  # (1, nspin, 2): how many are occupied and virtual
    presence: Array | None = None  # (nspin, m) and
    levels: Array | None = None  # (nspin, m, m); see `fading.py`
    cuts: Cuts | None = None
    solution: RegionSolution | None = None

    @property
    def is_faded(self) -> bool:
        return self.levels is not None and bool(self.levels.any())

    def loaded(self, low_level: LowLevel, progress: Progress) -> LoadedCluster:
        everything = np.arange(self.orbitals.shape[1])  # all of the cluster's energy counts
        loaded = LoadedCluster.of(low_level, self.orbitals, everything, None, progress)
        if self.presence is None or self.levels is None or not self.is_faded:
            return loaded
        scale = self.presence[:, None] * np.eye(loaded.cluster.norb)
        cluster = replace(loaded.cluster, fock=scale @ loaded.cluster.fock @ scale + self.levels)
        integrals = loaded.integrals.rotated(scale)
        assert isinstance(integrals, ThreeIndexIntegrals)
        return replace(loaded, cluster=cluster, integrals=integrals)

    def natural_orbitals(self) -> tuple[Array, Array]:
        """The falling occupations of both spins together, and their orbitals (norb, any)."""
        assert self.solution is not None
        span, values, _ = np.linalg.svd(np.hstack(list(self.orbitals)), full_matrices=False)
        within = span[:, values > 1e-6].T @ self.orbitals
        total = 2 * np.mean(within @ self.solution.rdm1 @ within.mT, axis=0)
        occupations, natural = np.linalg.eigh(-total)
        return -occupations, span[:, values > 1e-6] @ natural

"""The determinant that is correlated, and the ranks that hold it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.local_cc.domains import Domains
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import Canonical
from dmet_mpi.parallel.crew import Crew

STATIONARY = 1e-3  # the largest f_ia that is taken for zero; its effect is then under 0.01 %


@dataclass(frozen=True)
class Reference:
    fragmentation: Fragmentation
    options: TheoryOptions
    domains: Domains | None  # for clusters that are yet to be chosen
    crew: Crew

    @cached_property
    def low_level(self) -> LowLevel:
        hamiltonian, mean_field = self.fragmentation.hamiltonian, self.fragmentation.mean_field
        return LowLevel(hamiltonian, mean_field, 1, mean_field.density, mean_field.fock)

    @cached_property
    def canonical(self) -> Canonical:
        low_level = self.low_level
        everything = np.array([np.eye(low_level.hamiltonian.norb)] * len(low_level.spins))
        whole = Cluster.of(low_level, everything, np.zeros(0, dtype=int))
        commutator = whole.fock @ whole.density - whole.density @ whole.fock
        commutator = commutator.sum(axis=0) if self.options.is_rohf else commutator
        smearing = whole.density @ whole.density - whole.density
        if max(np.abs(commutator).max(), np.abs(smearing).max()) > STATIONARY:
            raise MeanFieldError(
                "dmet.theory and [active] need a converged determinant, and this mean field is "
                "smeared or unconverged. For a metal, choose the fragments and the solver instead."
            )
        return Canonical(whole.occupied, whole.virtual)

    @property
    def gap(self) -> float | None:
        """From the highest occupied level to the lowest empty one, for the worse spin."""
        spins = zip(self.canonical.occupied, self.canonical.virtual, strict=True)
        gaps = [np.diff(np.r_[o.mo_energy[-1:], v.mo_energy[:1]]) for o, v in spins]
        return min(np.concatenate(gaps).tolist(), default=None)

"""The energy from the global 1-RDM and the clusters' cumulants (Nusspickel, Ibrahim and Booth)."""

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.dmet.energies.base import EnergyFunctional, SolvedCluster
from dmet_mpi.embedding.fragmentation import Fragmentation


class Cumulant(EnergyFunctional):
    """E = E_HF[gamma] + sum_x Tr Q_x V K_x / 2.

    E_HF is the Hartree-Fock functional, and K_x is the 2-RDM of cluster x less the antisymmetrised
    product of its own 1-RDM.
    """

    name = "cumulant"

    def share(self, solved: SolvedCluster) -> float:
        veff = solved.embedded.integrals.veff(solved.solution.rdm1)
        return solved.two_body_share - solved.one_body_share(veff) / 2

    def global_term(self, fragmentation: Fragmentation, rdm1: Array, progress: Progress) -> Array:
        mean_field = fragmentation.mean_field
        veff = fragmentation.hamiltonian.veff(mean_field, rdm1, progress)
        by_column = mean_field.energy_by_column(rdm1, veff)
        return np.bincount(fragmentation.owners, by_column[fragmentation.cells.column])

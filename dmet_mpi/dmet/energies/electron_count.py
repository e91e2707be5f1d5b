"""What the energy owes to the error in the fragments' number of electrons.

Each cluster holds a whole number of electrons, but their shares need not add up to N. An energy
from them has the term c Tr gamma for any constant c in the potential, so a surplus dN would make it
depend on the zero of that potential. The surplus is therefore removed at the Fermi level:

    E -> E - sum_x e_x dN_x

Here e_x is the middle of the gap of cluster x, and dN_x is the fragment's share of the surplus.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array
from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.embedding.fragmentation import ISOLATED, Fragmentation


@dataclass(frozen=True)
class FermiLevel:
    """Any energy within the gap could be called the Fermi level, so it has an uncertainty."""

    middle: float
    half_gap: float

    @classmethod
    def of(cls, cluster: Cluster) -> Self:
        highest = [each.mo_energy[-1] for each in cluster.occupied if each.mo_energy.size]
        lowest = [each.mo_energy[0] for each in cluster.virtual if each.mo_energy.size]
        homo, lumo = np.mean(highest or lowest), np.mean(lowest or highest)
        return cls(float(homo + lumo) / 2, float(abs(lumo - homo)) / 2)


def surplus_electrons(fragmentation: Fragmentation, rdm1: Array) -> Array:
    """dN = (1 + L / t)^-1 d, with d_x = Tr_x (gamma - D_HF). This averages d over each molecule.

    A fragment gains d_x electrons over the mean field. Most of that is true charge transfer, which
    sums to zero over each molecule, so the error is the mean of d over the molecule. It must not be
    shared with a distant molecule, which feels another potential. The formula takes that mean, and
    passes smoothly from one molecule to two. L is the Laplacian of the graph whose edges are the
    squared norms of the 1-RDM's blocks, and t is the squared norm below which a block is no bond.
    """
    cells, mean_field = fragmentation.cells, fragmentation.mean_field
    labels = np.unique(fragmentation.owners[cells.cell], return_inverse=True)[1]
    sum_columns, sum_rows = (
        csr_array((np.ones(len(each)), (each, np.arange(len(each)))))
        for each in (labels, labels[cells.column])
    )
    gains = (
        sum_columns @ mean_field.spins.total(cells.diagonal(rdm1 - mean_field.density))[cells.cell]
    )
    edges = sum_columns @ (sum_rows @ np.mean(np.abs(rdm1) ** 2, axis=0)).T
    np.fill_diagonal(edges, 0)
    values, modes = np.linalg.eigh(np.diag(edges.sum(axis=1)) - edges)
    surplus = modes @ ((gains @ modes) / (1 + np.abs(values) / ISOLATED**2))
    surplus += (gains.sum() - surplus.sum()) / len(gains)  # rounding must not change the sum
    return surplus[labels[fragmentation.first_columns]]

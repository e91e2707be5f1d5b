"""The points on which the corrections are integrated, in compact blocks that the ranks share."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pyscf import gto
from pyscf.dft import gen_grid
from scipy.spatial import KDTree

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.subspace import leading
from dmet_mpi.numerics.team import Team

LEVEL = 1  # of PySCF's grids; the next changes the singles by about 0.3 %
POINTS = 1500  # in a block, at most: enough for fast products, and few enough to lie close together
# A direction with a smaller share of a block's orbitals is left out. The error is of this order.
FAINT = 1e-6


@dataclass(frozen=True)
class Grid:
    points: Array  # (n, 3)
    weights: Array

    @classmethod
    def of(cls, elements: Array, coordinates: Array) -> "Grid":
        """A ghost has the points of its element, so a monomer has the grid of its complex."""
        atoms = list(zip(elements.tolist(), coordinates.tolist(), strict=True))
        frame = gto.M(atom=atoms, unit="bohr", basis=[[0, [1.0, 1.0]]], spin=None, verbose=0)
        grids = gen_grid.Grids(frame).set(level=LEVEL, alignment=0).build(sort_grids=False)
        kept = grids.weights > 0
        return cls(grids.coords[kept], grids.weights[kept])

    def blocks(self, name: str, team: Team, progress: Progress) -> Iterator["Grid"]:
        """This member's blocks, which are the same for any number of members."""
        nodes, leaves = [KDTree(self.points, leafsize=POINTS).tree], []
        while nodes:
            if isinstance(node := nodes.pop(), KDTree.leafnode):
                leaves.append(node.idx)
            else:
                nodes += [node.less, node.greater]
        for count, own in list(enumerate(leaves))[team.rank :: team.size]:
            progress(f"{name}, {100 * count // len(leaves)}%")
            yield Grid(self.points[own], self.weights[own])


def present(values: Array, importance: Array) -> Array:
    """The few combinations (orbital, any) of orthonormal orbitals that span their `values`
    (point, orbital) in one block. In a large molecule their number does not grow with its size."""
    rows = values * np.sqrt(importance / (np.sum(values**2, axis=1) + 1e-300))[:, None]
    if len(rows) < rows.shape[1]:
        return leading(rows, FAINT * np.sum(rows**2), FAINT)[1].T
    shares, directions = np.linalg.eigh(rows.T @ rows)
    return directions[:, shares > FAINT * shares.sum()]

"""One spin's fit as the image of the other's, on a lattice with a spin flip."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.problem import Blocks
from dmet_mpi.fitting.result import Branch
from dmet_mpi.symmetry.equivalence import INVARIANT, SpinFlip


@dataclass(frozen=True)
class SpinMirror:
    flip: SpinFlip
    blocks: Blocks

    @classmethod
    def of(
        cls, fragmentation: Fragmentation, blocks: Blocks, fock: Array, target: Array
    ) -> Self | None:
        """None unless the two spins' problems are each other's images."""
        if not fragmentation.spin_flip or not fragmentation.spin_flip.keeps(fock):
            return None
        mirror = cls(fragmentation.spin_flip, blocks)
        return mirror if blocks.largest(mirror.packed(target[0]) - target[1]) < INVARIANT else None

    def packed(self, blocks: Array) -> Array:
        cells = self.flip.cells
        matrix: Array = np.zeros((cells.orbitals.size, len(cells.cell)), cells.dtype)
        matrix[cells.cell] = self.blocks.unpack(blocks)
        return self.blocks.pack(self._moved(matrix)[cells.cell])

    def branch(self, other: Branch) -> Branch:
        cells = self.flip.cells
        density = cells.hermitian_to_k(self._moved(cells.from_k(other.density)))
        return Branch(density, self.packed(other.potential), self.packed(other.bound_potential))

    def _moved(self, matrix: Array) -> Array:
        return self.flip.cells.moved(self.flip.matrix, matrix[None])[0]

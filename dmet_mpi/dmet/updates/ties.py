"""Fragments that are alike in the mean field, though no real determinant keeps them so.

Their differences are soft modes, along which a run can drift for ever.
"""

from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.convergence import stalled
from dmet_mpi.dmet.state import State
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.problem import Blocks

ALIKE = 1e-8  # in the mean field's blocks
FEWEST = 3  # fragments; two settle under the level shift, and are then left to differ
LATE, FAR = 25, 1e-3  # a run whose blocks move by so much so late does not end within 50 iterations


class Ties:
    def __init__(self, fragmentation: Fragmentation, blocks: Blocks) -> None:
        self._fragmentation, self._blocks = fragmentation, blocks

    def is_due(self, state: State, patience: int) -> bool:
        done = state.iterations
        if not done or done[-1].tied:
            return bool(done)
        late = len(done) >= LATE and done[-1].density_change > FAR
        troubled = patience and (late or stalled(done, (patience + 1) // 2))
        return bool(troubled and self._groups and "anchor" not in state.update)

    def averaged(self, packed: Array) -> Array:
        packed = packed.copy()
        for places in self._groups:
            packed[:, places] = packed[:, places].mean(axis=1, keepdims=True)
        return packed

    @cached_property
    def _groups(self) -> list[Array]:
        """For each set of alike fragments, its places (fragment, element) in the packed blocks."""
        fragmentation, blocks, groups = self._fragmentation, self._blocks, list[list[Array]]()
        if (
            not (fragmentation.hamiltonian.symmetry.is_periodic and fragmentation.use_symmetry)
            or len(set(fragmentation.solvers)) > 1
        ):
            return []
        matrices = np.concatenate([fragmentation.mean_field.density, fragmentation.mean_field.fock])
        marks = np.array([blocks.pack(matrix[fragmentation.cells.cell]) for matrix in matrices])
        ends = np.cumsum([len(each) * (len(each) + 1) // 2 for each in blocks.fragments])
        for places in np.split(np.arange(ends[-1]), ends[:-1]):
            for group in (each for each in groups if len(each[0]) == len(places)):
                if np.abs(marks[:, group[0]] - marks[:, places]).max() < ALIKE:
                    group.append(places)
                    break
            else:
                groups.append([places])
        return [np.array(group) for group in groups if len(group) >= FEWEST]

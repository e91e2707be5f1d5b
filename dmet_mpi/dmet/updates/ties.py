"""The block fit's fallback for fragments that the mean field has alike, and that drift apart.

On a doped lattice a real determinant may need a cell of several such fragments. Their differences
are soft modes. Fitting the mean of their blocks removes those modes, but changes the equations. So
once the tied run has settled, it is kept in reserve, and the run goes on untied from there.
"""

from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.fixed_point import Fallback
from dmet_mpi.dmet.state import Stage, State
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.problem import Blocks

ALIKE = 1e-8  # in the mean field's blocks
FEWEST = 3  # fragments; two settle under the level shift, and are then left to differ


class Ties(Fallback):
    def __init__(self, fragmentation: Fragmentation, blocks: Blocks) -> None:
        self._fragmentation, self._blocks = fragmentation, blocks

    def next_stage(self, state: State, has_stalled: bool) -> Stage | None:
        if state.reserve:
            return Stage(tied=False) if state.stage.tied else None
        return Stage(tied=True) if has_stalled and not state.stage.tied and self._groups else None

    def averaged(self, packed: Array) -> Array:
        """The packed blocks, with each replaced by the mean over the fragments that are alike."""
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
        for places in (np.flatnonzero(np.isin(blocks.rows, each)) for each in blocks.fragments):
            for group in (each for each in groups if len(each[0]) == len(places)):
                if np.abs(marks[:, group[0]] - marks[:, places]).max() < ALIKE:
                    group.append(places)
                    break
            else:
                groups.append([places])
        return [np.array(group) for group in groups if len(group) >= FEWEST]

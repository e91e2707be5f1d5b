"""DIIS on the fragment blocks, which are the variable of the DMET fixed-point map."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.fitting.problem import Blocks
from dmet_mpi.pulay import extrapolate

DEPTH = 8


@dataclass(frozen=True)
class History:
    """Blocks that were fitted, and the blocks that the impurities then gave: (k, nspin, m)."""

    inputs: Array
    outputs: Array

    @classmethod
    def empty(cls, like: Array) -> "History":
        return cls(np.empty((0, *like.shape)), np.empty((0, *like.shape)))

    def with_step(self, fitted: Array, found: Array) -> "History":
        return History(
            np.concatenate([self.inputs, fitted[None]])[-DEPTH:],
            np.concatenate([self.outputs, found[None]])[-DEPTH:],
        )

    def next_target(self, blocks: Blocks) -> Array:
        """The extrapolated blocks, drawn back until their eigenvalues keep clear of 0 and 1."""
        found = self.outputs[-1]
        step = extrapolate(self.outputs, self.outputs - self.inputs) - found
        margins = _margins(blocks, found)
        for _ in range(6):
            if np.all(
                _margins(blocks, found + step) >= np.minimum(margins / 2, 2 * margins) - 1e-9
            ):
                return found + step
            step = step / 2
        return found


def _margins(blocks: Blocks, packed: Array) -> Array:
    """How far each block's eigenvalues stay from 0 and from 1."""
    spectra = [np.linalg.eigvalsh(block) for spin in packed for block in blocks.split(spin)]
    return np.array([(spectrum[0], 1 - spectrum[-1]) for spectrum in spectra])

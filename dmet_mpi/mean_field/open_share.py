"""How far a thermal state is from a determinant."""

import numpy as np

from dmet_mpi.mean_field.filling import Filled

# A share of half-filled orbitals that lowers the energy by up to 0.01 of the hopping a site, which
# is the error of DMET itself in a doped lattice.
OPEN_SHELL = 0.01


def open_share(filled: Filled) -> float:
    """The share of orbitals that are half filled, where a nearly full or empty one counts less."""
    by_point = np.minimum(filled.occupations, 1 - filled.occupations).mean(axis=(0, 2))
    return 2 * float(np.average(by_point, weights=filled.cells.weights))

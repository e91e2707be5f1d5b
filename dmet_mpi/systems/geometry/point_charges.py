"""Whether rows (x, y, z, q) pass for point charges around a molecule."""

import numpy as np
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.spelling import listed

CLOSEST = 0.5  # bohr; a charge that is nearer to a nucleus stands in that atom's place
# The largest charges: a force field's partial ones, titanium's in its oxide, and any ion's.
PARTIAL, USUAL, LARGEST = 1.5, 4, 10


def refuse_close_charges(charges: Array, nuclei: dict[int, Array]) -> None:
    """`nuclei` has the position of each atom that is no ghost."""
    distances, closest = KDTree(list(nuclei.values())).query(charges[:, :3])
    if len(near := np.flatnonzero(distances < CLOSEST)):
        atoms = list(nuclei)
        pairs = listed([f"charge {k} on atom {atoms[closest[k]]}" for k in near])
        raise InputError(f"puts {pairs} (within {CLOSEST} bohr, counting from 0); remove those")


def likeness(rows: Array) -> int:
    """How well the rows pass for (x, y, z, q). Charges are small, apart and mostly not zero (1),
    or never zero (2), and partial ones add up to a whole number (3)."""
    q, is_apart = rows[:, 3], len(np.unique(rows[:, :3], axis=0)) == len(rows)
    if np.abs(q).max() > USUAL or 2 * np.count_nonzero(q) <= len(q) or not is_apart:
        return 0
    is_partial = (q % 1).any() and np.abs(q).max() <= PARTIAL
    return 1 if not q.all() else 3 if is_partial and abs(q.sum() - q.sum().round()) < 1e-3 else 2

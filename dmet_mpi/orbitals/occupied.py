"""Local occupied orbitals. They only make integrals sparse, so they need not be the most local."""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.dense import shared
from dmet_mpi.numerics.subspace import pivoted_cholesky
from dmet_mpi.numerics.team import Team
from dmet_mpi.numerics.tensors import nearest_orthogonal

STEPS = 15  # each about halves what is left to gain
EMPTY = 1e-9  # of a density's diagonal, relative


def populations(orbitals: Array, sites: Array) -> Array:
    """(site, orbital), for orbitals over orthonormal functions that come site by site."""
    sums = np.vstack([np.zeros(orbitals.shape[1]), np.cumsum(orbitals**2, axis=0)])
    return np.diff(sums[np.searchsorted(sites, np.arange(sites[-1] + 2))], axis=0)


def local_factor(density: Array, sites: Array) -> Array:
    """Local columns C with D = C C^T, if D has no negative eigenvalue.

    Cholesky's factor (Aquilante et al., JCP 125, 174101) is turned so as to raise the squares of
    the populations (Pipek and Mezey), by a fixed number of the steps of the varimax method. So C
    is a continuous function of D, as long as the pivots stay the same.
    """
    orbitals = pivoted_cholesky(density, EMPTY * np.abs(density).max(initial=0))
    return shared(40.0 * orbitals.size * orbitals.shape[1], _turned, orbitals, sites)


def _turned(team: Team, orbitals: Array, sites: Array) -> Array:
    """Each member has the rows of some sites."""
    rows = np.isin(sites, np.arange(sites[-1] + 1)[team.share(sites[-1] + 1)])
    own, where = orbitals[rows], sites[rows]
    for _ in range(STEPS if orbitals.size else 0):
        pull = populations(own, where)[where] * own if len(own) else own
        total = team.sum_to(own.T @ pull, 0)
        own = own @ team.broadcast(None if team.rank else nearest_orthogonal(total), 0)
    return team.gather(own, 0)

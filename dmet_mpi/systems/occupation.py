"""How the mean field fills its levels: Aufbau, or Fermi-Dirac with one Fermi level a spin."""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.fermi import fermi_dirac

DEGENERATE = 1e-7  # levels closer than this count as one


def occupations(levels: Array, weights: Array | float, n: int, beta: float | None) -> Array:
    """Occupations in [0, 1] of one spin's `levels`, each standing for `weights` orbitals.

    Without smearing, a degenerate Fermi level is filled evenly. That lets the iteration converge
    on the symmetric solution, so that `require_gap` can name the true obstacle.
    """
    weights = np.broadcast_to(weights, levels.shape)
    if n in (0, round(weights.sum())):
        return np.full(levels.shape, float(n > 0))
    if beta is not None:
        return fermi_dirac(levels, weights, n, 1 / beta)[0]
    highest = _ladder(levels, weights)[n - 1]
    below, shell = levels < highest - DEGENERATE, np.abs(levels - highest) <= DEGENERATE
    return below + shell * (n - weights[below].sum()) / weights[shell].sum()


def require_gap(levels: Array, weights: Array | float, n: int) -> None:
    """Raise unless the lowest `n` levels define one determinant."""
    ladder = _ladder(levels, np.broadcast_to(weights, levels.shape))
    if 0 < n < len(ladder) and ladder[n] - ladder[n - 1] <= DEGENERATE:
        shell = np.flatnonzero(np.abs(ladder - ladder[n]) <= DEGENERATE)
        raise MeanFieldError(
            f"the mean field's Fermi level is degenerate: {n - shell[0]} electrons of one spin "
            f"share {len(shell)} orbitals. Set mean_field.smearing_beta (100 is usual), or choose "
            "a filling or a boundary that opens a gap; under RHF, UHF may open one."
        )


def _ladder(levels: Array, weights: Array) -> Array:
    return np.sort(np.repeat(levels.ravel(), weights.ravel().astype(int)))

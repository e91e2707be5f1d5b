"""How the mean field fills its levels: Aufbau, or Fermi-Dirac with one Fermi level a spin."""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.numerics.fermi import fermi_dirac

DEGENERATE = 1e-7  # levels closer than this count as one


def occupations(mo_energy: Array, weights: Array | float, n: int, beta: float | None) -> Array:
    """Occupations in [0, 1] of one spin's `mo_energy`, each standing for `weights` orbitals.

    Without smearing, a degenerate Fermi level is filled evenly. That lets the iteration converge
    on the symmetric solution, so that `require_gap` can name the true cause.
    """
    weights = np.broadcast_to(weights, mo_energy.shape)
    if n in (0, round(weights.sum())):
        return np.full(mo_energy.shape, float(n > 0))
    if beta is not None:
        return fermi_dirac(mo_energy, weights, n, 1 / beta)[0]
    highest = _sorted(mo_energy, weights)[n - 1]
    below, shell = mo_energy < highest - DEGENERATE, np.abs(mo_energy - highest) <= DEGENERATE
    return below + shell * (n - weights[below].sum()) / weights[shell].sum()


def require_gap(mo_energy: Array, weights: Array | float, n: int, least: float = 0.0) -> None:
    """Raise unless the lowest `n` levels define one determinant, with at least this gap."""
    sorted_mo_energy = _sorted(mo_energy, np.broadcast_to(weights, mo_energy.shape))
    if 0 < n < len(sorted_mo_energy) and sorted_mo_energy[n] - sorted_mo_energy[n - 1] <= max(
        DEGENERATE, least
    ):
        shell = np.flatnonzero(np.abs(sorted_mo_energy - sorted_mo_energy[n]) <= DEGENERATE)
        raise MeanFieldError(
            f"the mean field's Fermi level is degenerate: {n - shell[0]} electrons of one spin "
            f"share {len(shell)} orbitals. Set mean_field.smearing_beta (100 is usual), or choose "
            "a filling or a boundary that opens a gap; under RHF, UHF may open one."
        )


def _sorted(mo_energy: Array, weights: Array) -> Array:
    return np.sort(np.repeat(mo_energy.ravel(), weights.ravel().astype(int)))

"""Fermi-Dirac occupations at a fixed number of electrons."""

import numpy as np

from dmet_mpi.common import Array


def fermi_dirac(levels: Array, weights: Array, n: float, temperature: float) -> tuple[Array, float]:
    """The occupations that sum to `n` under `weights`, and their entropy; 0 < n < sum(weights)."""
    order = np.argsort(levels, axis=None)
    filled = np.cumsum(weights.ravel()[order])
    edge = np.searchsorted(filled, [n - 0.25, n + 0.25])
    scaled = (levels - levels.ravel()[order[edge]].mean()) / temperature

    # Newton's method on the Fermi level, from mid-gap, with bisection where it leaves its bracket.
    shift, low, high = 0.0, scaled.min() - 40, scaled.max() + 40
    for _ in range(200):
        occupied = 0.5 - 0.5 * np.tanh(0.5 * (scaled - shift))
        excess = np.vdot(weights, occupied) - n
        if abs(excess) < 2e-15 * filled[-1]:
            break
        low, high = (low, shift) if excess > 0 else (shift, high)
        shift -= excess / max(np.vdot(weights, occupied * (1 - occupied)), 1e-100)
        if not low < shift < high:
            shift = (low + high) / 2
    distance = np.abs(scaled - shift)
    tail = np.exp(-distance)
    return occupied, float(np.vdot(weights, np.log1p(tail) + distance * tail / (1 + tail)))

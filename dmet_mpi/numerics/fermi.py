"""Occupations at a fixed number of electrons: Fermi-Dirac, and those of one determinant."""

import numpy as np

from dmet_mpi.common import Array


def fermi_dirac(
    mo_energy: Array, weights: Array, n: float, temperature: float
) -> tuple[Array, float]:
    """The occupations that sum to `n` under `weights`, and their entropy; 0 < n < sum(weights)."""
    order = np.argsort(mo_energy, axis=None)
    filled = np.cumsum(weights.ravel()[order])
    edge = np.searchsorted(filled, [n - 0.25, n + 0.25])
    scaled = (mo_energy - mo_energy.ravel()[order[edge]].mean()) / temperature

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


def lowest_levels(mo_energy: Array, weights: Array, n: int) -> Array:
    """Mark the levels (nk, nband) of the lowest real determinant, which fills k and -k alike.

    `weights` (nk,) is 2 for a k-point that also stands for -k. An odd `n` needs one of weight 1.
    """
    chosen = np.zeros(mo_energy.size, dtype=bool)
    order = np.argsort(mo_energy, axis=None, kind="stable")
    if weights.max() == 1:
        chosen[order[:n]] = True
        return chosen.reshape(mo_energy.shape)
    paired = weights[order // mo_energy.shape[1]] == 2
    singles, pairs = order[~paired], order[paired]
    sums = [np.concatenate([[0], np.cumsum(mo_energy.ravel()[x])]) for x in (singles, pairs)]
    fewest = max(n % 2, n - 2 * len(pairs))
    counts = np.arange(fewest, min(len(singles), n) + 1, 2)
    count = counts[np.argmin(sums[0][counts] + 2 * sums[1][(n - counts) // 2])]
    chosen[singles[:count]] = chosen[pairs[: (n - count) // 2]] = True
    return chosen.reshape(mo_energy.shape)

"""Occupations at a fixed number of electrons: Fermi-Dirac, and those of one determinant."""

import numpy as np

from dmet_mpi.common import Array


def fermi_dirac(
    mo_energy: Array, weights: Array, n: float, temperature: float
) -> tuple[Array, float]:
    """The occupations that sum to `n` under `weights`, and their entropy; 0 < n < sum(weights)."""
    scaled = _from_fermi_level(mo_energy, weights, n, temperature)
    distance = np.abs(scaled)
    tail = np.exp(-distance)
    entropy = np.vdot(weights, np.log1p(tail) + distance * tail / (1 + tail))
    return fermi_function(scaled), float(entropy)


def fermi_function(x: Array) -> Array:
    """1 / (1 + exp(x)), without overflow."""
    return 0.5 - 0.5 * np.tanh(0.5 * x)


def fermi_quotients(first: Array, second: Array, beta: float) -> Array:
    """[f(x) - f(y)] / (y - x) for levels x and y that are measured from the Fermi level, where f is
    the Fermi function. This is the response of a thermal state to a coupling of the two."""
    f, g, spacing = fermi_function(beta * first), fermi_function(beta * second), second - first
    is_close = np.abs(beta * spacing) < 1e-5
    slope = beta * (f + g) * (2 - f - g) / 4
    return np.where(is_close, slope, (f - g) / np.where(is_close, 1, spacing))


def fermi_level(mo_energy: Array, weights: Array, n: float, temperature: float) -> float:
    """The level at which the occupations sum to `n`. In a wide gap it is the middle."""
    scaled = _from_fermi_level(mo_energy, weights, n, temperature)
    nearest = np.abs(scaled).argmin()
    return float(mo_energy.flat[nearest] - temperature * scaled.flat[nearest])


def _from_fermi_level(mo_energy: Array, weights: Array, n: float, temperature: float) -> Array:
    """(e - mu) / T. At a low T this keeps digits that mu itself cannot hold."""
    order = np.argsort(mo_energy, axis=None)
    filled = np.cumsum(weights.ravel()[order])
    edge = np.searchsorted(filled, [n - 0.25, n + 0.25])
    middle = mo_energy.ravel()[order[edge]].mean()
    scaled = (mo_energy - middle) / temperature

    # Newton's method on the Fermi level, from mid-gap, with bisection where it leaves its bracket.
    shift, low, high = 0.0, scaled.min() - 40, scaled.max() + 40
    for _ in range(200):
        occupied = fermi_function(scaled - shift)
        excess = np.vdot(weights, occupied) - n
        if abs(excess) < 2e-15 * filled[-1]:
            break
        low, high = (low, shift) if excess > 0 else (shift, high)
        shift -= excess / max(np.vdot(weights, occupied * (1 - occupied)), 1e-100)
        if not low < shift < high:
            shift = (low + high) / 2
    return scaled - shift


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

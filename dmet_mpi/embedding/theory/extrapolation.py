"""From a cluster's energies at its levels to those of a complete cluster, with an error bar.

Let x be the MP2 energy that a cluster misses. The error of CCSD less MP2 is close to proportional
to x, and that of (T) to x^0.75. Two neighbouring levels therefore give the limit

    y = y_fine + (y_fine - y_coarse) x_fine^p / (x_coarse^p - x_fine^p)
"""

import numpy as np

from dmet_mpi.common import Array

EXPONENTS = np.array([1.0, 0.75])  # p, for CCSD and for (T)
LONGEST_STEP = 2.0  # over the step between the levels; where x hardly changed, that says little


def series(energies: Array, mp2: float) -> tuple[Array, Array]:
    """CCSD with the MP2 correction, and (T): at each level, and extrapolated from each level and
    the one before it. `energies` (level, 3) are the cluster's, and `mp2` is its share of the whole.
    """
    missed = mp2 - energies[:, :1]
    plain = np.hstack([energies[:, 1:2] + missed, energies[:, 2:]])
    x = np.abs(missed) ** EXPONENTS
    step = x[1:] / np.maximum(x[:-1] - x[1:], x[1:] / LONGEST_STEP + 1e-300)
    return plain, plain[1:] + step * np.diff(plain, axis=0)


def error_bars(plain: Array, limits: Array, noise: Array) -> Array:
    """The uncertainty of the last of the `limits`, for CCSD and for (T)."""
    return np.hypot(
        np.hypot(0.25 * (limits[-1] - plain[-1]), 0.5 * (limits[-1] - limits[-2])), noise
    )

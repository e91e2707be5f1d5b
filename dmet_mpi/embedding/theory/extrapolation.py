"""From a cluster's energies at its levels to those of a complete cluster, with an error bar.

Let x be the MP2 energy that a cluster misses. The error of CCSD less MP2 is close to proportional
to x, and that of (T) to x^0.75. Two neighbouring levels therefore give the limit

    y = y_fine + (y_fine - y_coarse) x_fine^p / (x_coarse^p - x_fine^p)
"""

from typing import Any

import numpy as np

from dmet_mpi.common import Array

EXPONENTS = np.array([1.0, 0.75])  # p, for CCSD and for (T)
LONGEST_STEP = 2.0  # over the step between the levels; where x hardly changed, that says little
OF_STEP, OF_DRIFT = 0.25, 0.4  # chosen on tests/reference/theory, for a bar that mostly holds


def series(energies: Array, mp2: float) -> tuple[Array, Array]:
    """CCSD with the MP2 correction, and (T): at each level, and extrapolated from each level and
    the one before it. `energies` (level, 3) are the cluster's, and `mp2` is its share of the whole.
    """
    missed = mp2 - energies[:, :1]
    plain = np.hstack([energies[:, 1:2] + missed, energies[:, 2:]])
    x = np.abs(missed) ** EXPONENTS
    step = x[1:] / np.maximum(x[:-1] - x[1:], x[1:] / LONGEST_STEP + 1e-300)
    return plain, plain[1:] + step * np.diff(plain, axis=0)


def error_bars(plain: Array, limits: Array, noise: Any) -> Array:
    """The uncertainty of the last of the `limits`, for CCSD and for (T).

    It combines a part of the last extrapolation's step, a part of the distance between the last two
    limits, and the `noise` that the amplitudes' tolerance leaves.
    """
    step, drift = limits[-1] - plain[-1], limits[-1] - limits[-2]
    return np.sqrt((OF_STEP * step) ** 2 + (OF_DRIFT * drift) ** 2 + noise**2)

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
OF_MISSED = 0.25  # the error of either part over x, which is typical without extrapolation
# Chosen on 17 small molecules and 16 of their isomerisations, for bars that hold nine times in ten.
OF_STEP, OF_DRIFT, OF_SCATTER = 0.3, 0.4, 0.2


def series(energies: Array, mp2: float) -> tuple[Array, Array, Array]:
    """CCSD with the MP2 correction, and (T): at each level, and extrapolated from each level and
    the one before it. `energies` (level, 3) are the cluster's, and `mp2` is its share of the whole.

    The third array is the uncertainty from that part of x which the last step could not cover.
    """
    missed = mp2 - energies[:, :1]
    plain = np.hstack([energies[:, 1:2] + missed, energies[:, 2:]])
    x = np.abs(missed) ** EXPONENTS
    step = x[1:] / np.maximum(x[:-1] - x[1:], x[1:] / LONGEST_STEP + 1e-300)
    covered = np.maximum(step[-1] * (x[-2] - x[-1]), 0) / (x[-1] + 1e-300)
    uncovered = OF_MISSED * np.abs(missed[-1]) * (1 - covered)
    return plain, plain[1:] + step * np.diff(plain, axis=0), uncovered


def error_bars(plain: Array, limits: Array, uncovered: Array, noise: Any) -> Array:
    """bar^2 = (0.3 step)^2 + (0.4 drift)^2 + uncovered^2 + noise^2, for the last of the `limits`.

    The step is the last extrapolation's, and the drift is the distance between the last two limits.
    These and `uncovered` cancel in a difference of similar energies, while the noise does not.
    """
    step, drift = limits[-1] - plain[-1], limits[-1] - limits[-2]
    return np.sqrt((OF_STEP * step) ** 2 + (OF_DRIFT * drift) ** 2 + uncovered**2 + noise**2)

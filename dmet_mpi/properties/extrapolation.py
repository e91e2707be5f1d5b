"""From a cluster's energies at its levels to those of a complete cluster, with an error bar.

Let x be the MP2 energy that a cluster misses. The error of CCSD less MP2 is close to proportional
to x, and that of (T) to about x^0.8. Two neighbouring levels therefore give the limit

    y = y_fine + (y_fine - y_coarse) x_fine^p / (x_coarse^p - x_fine^p)
"""

from typing import Any

import numpy as np

from dmet_mpi.common import Array

PARTS = ("ccsd", "triples")
# p of (T) at these thresholds, and constant beyond them. It leaves no bias on the calibration's
# molecules: the error of the triples becomes more nearly linear in x as the clusters grow.
THRESHOLDS, EXPONENTS = (3e-4, 1e-3), (0.8, 0.72)
LONGEST_STEP = 2.0  # over the step between the levels; where x hardly changed, that says little
OF_MISSED = 0.25  # the error of either part over x, which is typical without extrapolation
# Chosen on 17 small molecules and 16 of their isomerisations, for bars that hold nine times in ten.
OF_STEP, OF_DRIFT, OF_SCATTER = 0.3, 0.4, 0.2


def series(energies: Array, mp2: float, thresholds: Array) -> tuple[Array, Array, Array]:
    """CCSD with the MP2 correction, and (T): at each level, and extrapolated from each level and
    the one before it. `energies` (level, 3) are the cluster's, and `mp2` is its share of the whole.

    The third array is the uncertainty from that part of x which the last step could not cover.
    """
    missed = mp2 - energies[:, :1]
    plain = np.hstack([energies[:, 1:2] + missed, energies[:, 2:]])
    powers = np.transpose(
        [np.ones(len(missed) - 1), np.interp(thresholds[1:], THRESHOLDS, EXPONENTS)]
    )
    coarse, fine = np.abs(missed[:-1]) ** powers, np.abs(missed[1:]) ** powers
    step = fine / np.maximum(coarse - fine, fine / LONGEST_STEP + 1e-300)
    covered = np.maximum(step[-1] * (coarse[-1] - fine[-1]), 0) / (fine[-1] + 1e-300)
    uncovered = OF_MISSED * np.abs(missed[-1]) * (1 - covered)
    return plain, plain[1:] + step * np.diff(plain, axis=0), uncovered


def error_bars(
    plain: Array, extrapolated: Array, uncovered: Array, drifts: Array, noise: Any
) -> Array:
    """bar^2 = (0.3 step)^2 + (0.4 drift)^2 + sum_x (0.2 drift_x)^2 + uncovered^2 + noise^2.

    The step is the last extrapolation's, and the drift is the distance between the last two limits.
    The clusters' own `drifts` guard against a total that is small by chance.
    """
    step, drift = extrapolated[-1] - plain[-1], extrapolated[-1] - extrapolated[-2]
    squares = (
        (OF_STEP * step) ** 2 + (OF_DRIFT * drift) ** 2 + np.sum((OF_SCATTER * drifts) ** 2, axis=0)
    )
    return np.sqrt(squares + uncovered**2 + noise**2)

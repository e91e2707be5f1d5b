"""The energy of the infinite lattice, from fragments of rising size.

A fragment errs by the hoppings that it cuts, so its energy is nearly a line in their share x. The
constants of the bar were calibrated on the square Hubbard lattice; see docs/lattices.md.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

ON_THE_LINE = 0.15  # a point's distance from the line before it, over that line's own step
OF_STEP = 0.5  # the error over the step from the last point to the limit
# A doped antiferromagnet can gain about so many m^2 t a site from stripes or pairs that are larger
# than these fragments. No line shows that.
OF_ORDER = 0.5
FINITE = 1e-3  # over the hopping: from the shells of a large lattice, and from the tolerances


def fragment_limit(
    points: Sequence[Mapping[str, Any]], unit: float, is_doped: bool
) -> dict[str, Any]:
    """A fragment that has room for another order lies off the line of those before it. It is then
    left out of the fit, and its distance counts as an error."""
    x, energies = (np.array([each[key] for each in points]) for key in ("x", "energy_per_site"))
    kept = [0, 1]
    for index in range(2, len(x)):
        line = np.polyfit(x[kept], energies[kept], 1)
        allowed = ON_THE_LINE * abs(line[0] * x[kept[-1]]) + FINITE * unit
        kept += [index] * bool(abs(np.polyval(line, x[index]) - energies[index]) < allowed)
    slope, limit = np.polyfit(x[kept], energies[kept], 1)
    terms = (
        OF_STEP * slope * x[kept[-1]],
        np.abs(limit + slope * x - energies).max(),
        OF_ORDER * unit * points[-1]["moment"] ** 2 * is_doped,
        FINITE * unit,
    )
    return {
        "quantity": "energy_per_site",
        "variable": "share x of the hoppings that is cut",
        "energy": float(limit),
        "error": float(np.linalg.norm(terms)),
        "slope": float(slope),
        "x": x.tolist(),
    }

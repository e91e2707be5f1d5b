"""The energy of the infinite lattice, from fragments of rising size."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def fragment_limit(points: Sequence[Mapping[str, Any]], unit: float) -> dict[str, Any]:
    x, energies = (np.array([each[key] for each in points]) for key in ("x", "energy_per_site"))
    slope, energy = np.polyfit(x[-2:], energies[-2:], 1)
    return {
        "quantity": "energy_per_site",
        "variable": "share of the hoppings that is cut",
        "energy": float(energy),
        "error": float(abs(energy - energies[-1])),
        "slope": float(slope),
        "x": x.tolist(),
    }

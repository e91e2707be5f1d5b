"""The infinite system, from a scan over the size of the fragments, the k-points or the twist."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dmet_mpi.common import Array

Point = Mapping[str, Any]
SAME = 1e-6  # energies this close belong to twists that a symmetry relates
SIZES = ("fragments.shape", "system.kmesh")


def limits(key: str, points: Sequence[Point]) -> tuple[dict[str, Any], list[str]]:
    """`extrapolation` and `twist_average` of a finished scan, as in docs/scans.md; and warnings."""
    found: dict[str, Any] = {"extrapolation": None, "twist_average": None}
    if key not in (*SIZES, "system.twist") or not points:
        return found, []
    if not all(point["converged"] for point in points):
        return found, ["the points give no infinite system, since not all of them have converged"]
    quantity = "energy" if points[0]["energy_per_site"] is None else "energy_per_site"
    energies = np.array([point[quantity] for point in points])
    if key == "system.twist":
        mean = {"quantity": quantity, "energy": float(energies.mean()), "error": _spread(energies)}
        alike = "all twists give one energy, so their mean has no error bar; use a finer mesh"
        return found | {"twist_average": mean}, [alike] if mean["error"] is None else []
    sizes = np.array([np.prod(point["value"]) for point in points], dtype=float)
    if len(set(sizes)) < 2:
        return found, []
    # A fragment errs by the share of its surface, and a mesh by the inverse of its points.
    axes = 1 if key == "system.kmesh" else _dimension(points)
    variable = "1/N" if axes == 1 else f"N^(-1/{axes})"
    line = _line(sizes ** (-1 / axes), energies)
    return found | {"extrapolation": {"quantity": quantity, "variable": variable, **line}}, []


def _spread(energies: Array) -> float | None:
    """The standard error of the mean, as if the distinct twists were drawn at random."""
    distinct = 1 + np.sum(np.diff(np.sort(energies)) > SAME)
    return float(energies.std() / np.sqrt(distinct - 1)) if distinct > 1 else None


def _dimension(points: Sequence[Point]) -> int:
    """The number of axes along which a fragment has a surface, as it does not span the system."""
    system = points[0]["input"]["system"]
    smallest = np.min([np.ravel(point["value"]) for point in points], axis=0)
    return max(int(np.sum(smallest < (system.get("shape") or system["kmesh"]))), 1)


def _line(x: Array, energies: Array) -> dict[str, Any]:
    """The least-squares line and its end at x = 0. The error adds, in quadrature, the standard
    error of that end and its distance from the largest calculation."""
    design = np.column_stack([np.ones_like(x), x])
    (limit, slope), *_ = np.linalg.lstsq(design, energies)
    variance = np.sum((design @ [limit, slope] - energies) ** 2) / max(len(x) - 2, 1)
    fit_error = np.sqrt(variance * np.linalg.inv(design.T @ design)[0, 0])
    return {
        "energy": float(limit),
        "error": float(np.hypot(fit_error, limit - energies[x.argmin()])),
        "fit_error": float(fit_error),
        "slope": float(slope),
        "x": x.tolist(),
    }

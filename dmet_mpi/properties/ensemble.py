"""Frames that are conformers: how to tell them from a curve, and their ranking."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from dmet_mpi.common import Array
from dmet_mpi.method.result import Record
from dmet_mpi.numerics.tensors import nearest_orthogonal
from dmet_mpi.properties.comparison import weighted_sum
from dmet_mpi.report.theory_text import BOLTZMANN

ROOM_TEMPERATURE = 298.15
# A torsion that goes to its next minimum turns some bond by 50 degrees or more, and a curve's step
# of 30 degrees turns none by more than 30.
TURNED = np.cos(np.radians(35))
SAMPLED = 25  # frames
SAME = 0.03  # angstrom, between the sorted distances of two optimised structures


def are_conformers(frames: Array) -> bool:
    """Whether most of these frames (frame, natom, 3) have no other near them, as each point of a
    curve has. Their order does not matter."""
    if len(frames) < 2 or frames.shape[1] < 4:
        return False
    by_size = np.argsort(np.var(frames, axis=1).sum(axis=1))
    sample = by_size[:: len(frames) // SAMPLED + 1]
    return bool(np.mean([_is_alone(frames, index) for index in sample]) > 0.5)


def _is_alone(frames: Array, index: int) -> bool:
    """Whether every other frame has a bond that points elsewhere, however that frame is turned."""
    nearest = KDTree(frames[index]).query(frames[index], 2)[1][:, 1]
    bonds = frames[:, nearest] - frames
    bonds /= np.linalg.norm(bonds, axis=2, keepdims=True)
    others = np.delete(bonds, index, axis=0)
    turned = others @ nearest_orthogonal(others.mT @ bonds[index])
    return bool(np.sum(turned * bonds[index], axis=2).min(axis=1).max() < TURNED)


def ranking(points: Sequence[Record]) -> dict[str, Any] | None:
    """The key `ensemble` of a scan's results, unless its finished frames cannot be compared."""
    points = [each for each in points if each["converged"]]
    if len({_content(each) for each in points}) != 1:
        return None
    thermo = points[0]["thermo"]
    temperature = thermo["temperature"] if thermo else ROOM_TEMPERATURE
    values = np.array(
        [(each["thermo"] or {}).get("free_energy", each["energy"]) for each in points]
    )
    is_minimum = [(each["optimization"] or {}).get("kind") != "saddle" for each in points]
    lowest, above = points[int(values.argmin())], values - values.min()
    weights = np.exp(-above / BOLTZMANN / temperature) * is_minimum
    rows = [
        {
            "frame": points[k]["value"],
            "energy": points[k]["energy"] - lowest["energy"],
            "error_estimate": _bar(points[k], lowest),
            "free_energy": float(above[k]) if thermo else None,
            "weight": float(weights[k] / (weights.sum() or 1.0)) if is_minimum[k] else None,
        }
        for k in np.argsort(values, kind="stable")
    ]
    return {"temperature": temperature, "ranking": rows}


def duplicate_warnings(points: Sequence[Record]) -> list[str]:
    """For frames that have ended at one structure."""
    found = [(x["value"], x["optimization"]) for x in points if x.get("optimization")]
    shapes = [np.sort(pdist(each["coordinates"])) for _, each in found]
    return [
        f"the frames {found[first][0]} and {found[k][0]} have ended at one structure or at mirror "
        "images, and each has a weight of its own"
        for k, shape in enumerate(shapes)
        for first in [next(j for j, x in enumerate(shapes) if np.allclose(x, shape, 0, SAME))]
        if first < k
    ]


def _content(point: Record) -> str:
    system, sites = point["input"]["system"], (point["observables"] or {}).get("sites", ())
    return str([sorted(sites), system["charge"]])


def _bar(point: Record, lowest: Record) -> float:
    if point is lowest:
        return 0.0
    if point["levels"]:
        return weighted_sum(np.array([1.0, -1.0]), [point, lowest]).error_estimate
    return float(np.hypot(point["error_estimate"] or 0.0, lowest["error_estimate"] or 0.0))

"""Readings of a geometry that its bond lengths speak against. Lengths are in bohr."""

import re

import numpy as np
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.input.elements import NUCLEAR_CHARGE, covalent_radii
from dmet_mpi.input.findings import Findings, abridged, quoted
from dmet_mpi.input.geometry.frame import NAME_THE_COLUMNS, Frame

# In sums of two covalent radii: the longest ordinary bond, and less than any (Cr-N in a nitride).
BOND, TOO_SHORT = 1.2, 0.72
# The mean |log| of that ratio to the nearest atom: at most in a molecule, and at least in nonsense.
NATURAL, STRAINED = 0.12, 0.2
_ORGANIC = ("C", "N", "O", "S")
_NOBLE = ("He", "Ne")
_NEIGHBOURS = 5


def check_reading(frame: Frame, to_bohr: float, key: str, findings: Findings) -> None:
    if len(frame.symbols) > 1:
        _check_columns(frame, to_bohr, key, findings)
        _check_labels(frame, frame.coordinates * to_bohr, key, findings)


def _radii(symbols: list[str] | tuple[str, ...]) -> Array:
    return covalent_radii(np.array([NUCLEAR_CHARGE[symbol] for symbol in symbols]))


def _check_columns(frame: Frame, to_bohr: float, key: str, findings: Findings) -> None:
    """Whether three later columns make a molecule where the first three do not."""
    if frame.further is None or not frame.further.size:
        return
    radii, table = _radii(frame.symbols), np.hstack([frame.coordinates, frame.further[:, :3]])

    def strain(first: int) -> float:
        points = table[:, first : first + 3] * to_bohr
        if not np.isfinite(points).all() or len(np.unique(points, axis=0)) < len(points):
            return np.inf
        distances, nearest = KDTree(points).query(points, k=[2])
        return float(np.abs(np.log(distances[:, 0] / (radii + radii[nearest[:, 0]]))).mean())

    better = min(range(1, table.shape[1] - 2), key=strain)
    if strain(better) < NATURAL and strain(0) > STRAINED:
        findings.faults.append(
            f"{key}: {frame.rows[0][0]}: the bond lengths say that x is in column {better + 2}, "
            f"after an extra column; {NAME_THE_COLUMNS}"
        )


def _check_labels(frame: Frame, points: Array, key: str, findings: Findings) -> None:
    """Protein and force-field files call a carbon CA and a hydrogen HE1."""
    doubtful = [
        atom
        for atom, (_, label) in enumerate(frame.rows)
        if re.match("[HCNOSP][A-Z]|[hcnosp][a-z]", label)
    ]
    if not doubtful:
        return
    light = list(frame.symbols)
    for atom in doubtful:
        light[atom] = light[atom][0]
    as_read, as_light, faults = _radii(frame.symbols), _radii(light), []
    count = min(_NEIGHBOURS + 1, len(points))
    nearest = KDTree(points).query(points[doubtful], k=list(range(2, count + 1)))
    for atom, distances, others in zip(doubtful, *nearest, strict=True):
        (where, label), symbol = frame.rows[atom], frame.symbols[atom]
        limit = BOND * (as_light[atom] + as_light[others])
        if symbol not in _NOBLE:
            limit = np.minimum(limit, TOO_SHORT * (as_read[atom] + as_light[others]))
        text = (
            f"{where}: the label {quoted(label)} is ambiguous: it spells {symbol}, but is bonded "
            f"like {light[atom]}; write {light[atom]} or {symbol}"
        )
        if any(light[other] in _ORGANIC for other in others[distances < limit]):
            faults.append(f"{key}: {text}")
        elif (distances < limit).any() and len(findings.warnings) < _NEIGHBOURS:
            findings.warnings.append(f"{text}. It is read as {symbol}")
    findings.faults += abridged(faults)

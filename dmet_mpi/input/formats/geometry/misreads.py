"""Readings of a geometry that its bond lengths speak against. Lengths are in bohr."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.input.elements import NUCLEAR_CHARGE, covalent_radii
from dmet_mpi.input.findings import Findings, abridged, quoted
from dmet_mpi.input.formats.geometry.frame import NAME_THE_COLUMNS, Frame

# In sums of two covalent radii: the longest ordinary bond, and less than any (Cr-N in a nitride).
BOND, TOO_SHORT = 1.2, 0.72
ABSURD = 0.62  # a bond that speaks even against a symbol written as one; ScO has 0.71
# The mean |log| of that ratio to the nearest atom: at most in a molecule, and at least in nonsense.
NATURAL, STRAINED = 0.12, 0.2
_ORGANIC = ("C", "N", "O", "S")
_NOBLE = ("He", "Ne")
_NEIGHBOURS = 5


def check_reading(frame: Frame, to_bohr: float, key: str, findings: Findings) -> None:
    if len(frame.symbols) > 1:
        _check_columns(frame, to_bohr, key, findings)
        _check_labels(frame, frame.coordinates * to_bohr, key, findings)


def better_as(others: Mapping[int, str], symbols: Sequence[str], points: Array) -> list[int]:
    """The atoms whose distance to their nearest neighbour suits this other element better."""
    if not others or len(points) == 1:
        return list(others)
    atoms, radii = list(others), _radii(symbols)
    distances, nearest = (each[:, 0] for each in KDTree(points).query(points[atoms], k=[2]))
    as_read, as_other = (
        distances / (own + radii[nearest]) for own in (radii[atoms], _radii(list(others.values())))
    )
    is_noble = np.isin(list(others.values()), _NOBLE)
    better = np.where(is_noble, as_read > BOND, np.abs(as_other - 1) < np.abs(as_read - 1))
    return np.array(atoms)[better].tolist()


def _radii(symbols: Sequence[str]) -> Array:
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
        if re.match("[HCNOSP][A-Z]", label, re.IGNORECASE)
    ]
    if not doubtful:
        return
    light = list(frame.symbols)
    for atom in doubtful:
        if not frame.rows[atom][1].startswith(light[atom]):
            light[atom] = light[atom][0]
    as_read, as_light, faults = _radii(frame.symbols), _radii(light), []
    count = min(_NEIGHBOURS + 1, len(points))
    nearest = KDTree(points).query(points[doubtful], k=list(range(2, count + 1)))
    for atom, distances, others in zip(doubtful, *nearest, strict=True):
        (where, label), symbol = frame.rows[atom], frame.symbols[atom]
        limit = BOND * (_radii([symbol[0]]) + as_light[others])
        if label.startswith(symbol):  # which is how to settle the doubt, so it only draws a warning
            if symbol in _NOBLE:
                limit *= np.isin([frame.symbols[other] for other in others], _ORGANIC)
            else:
                limit = np.minimum(limit, ABSURD * (as_read[atom] + as_read[others]))
            if (distances < limit).any() and len(findings.warnings) < _NEIGHBOURS:
                findings.warnings.append(
                    f"{where}: {quoted(label)} is read as {symbol}, but is bonded like {symbol[0]}"
                )
            continue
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

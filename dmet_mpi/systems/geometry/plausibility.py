"""What the bond lengths say about the way that a geometry was read. Lengths are in bohr."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.spelling import quoted
from dmet_mpi.systems.elements import NUCLEAR_CHARGE, covalent_radii

# In sums of two covalent radii: the longest ordinary bond, and less than any (Cr-N in a nitride).
BOND, TOO_SHORT = 1.2, 0.72
ABSURD = 0.62  # a bond that speaks even against a symbol written as one; ScO has 0.71
# The mean |log| of that ratio to the nearest atom: at most in a molecule, and at least in nonsense.
NATURAL, STRAINED = 0.12, 0.2
_ORGANIC = ("C", "N", "O", "S")
_NOBLE = ("He", "Ne")
_NEIGHBOURS = 5
VALENCE = {"C": 4, "N": 3, "O": 2, "S": 2, "Si": 4, "P": 3}
# Pauling's rule: a bond that is shorter by this much has an order that is e times as high.
_PAULING = 0.33 / BOHR
# Two molecules with fewer bonds than their valences; with hydrogens, these atoms are farther apart.
_DIATOMICS: dict[tuple[str, ...], float] = {("C", "O"): 1.17 / BOHR, ("N", "O"): 1.19 / BOHR}
COINCIDENT = 0.1  # atoms that are closer are one atom, given twice


def strain(symbols: Sequence[str], points: Array) -> float:
    """The mean |log| of the distance to the nearest atom, in sums of the two covalent radii."""
    if not np.isfinite(points).all() or not 1 < len(np.unique(points, axis=0)) == len(points):
        return np.inf
    radii, (distances, nearest) = _radii(symbols), KDTree(points).query(points, k=[2])
    return float(np.abs(np.log(distances[:, 0] / (radii + radii[nearest[:, 0]]))).mean())


def unsaturated(symbols: Sequence[str], points: Array, lacking: float = 0.9) -> Array:
    """For each atom, whether its bonds are so few and so long that it lacks so many."""
    radii = np.append(_radii(symbols), 0.0)  # the tree gives one more index for "no neighbour"
    distances, nearest = KDTree(points).query(points, k=list(range(2, _NEIGHBOURS + 3)))
    orders = np.exp((radii[:-1, None] + radii[nearest] - distances) / _PAULING).sum(axis=1)
    is_short = orders < np.array([VALENCE.get(symbol, 0) for symbol in symbols]) - lacking
    return is_short & (distances[0, 0] > _DIATOMICS.get(tuple(sorted(symbols)), 0.0))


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


def doubtful_labels(
    symbols: Sequence[str], rows: Sequence[tuple[str, str]], points: Array
) -> tuple[list[str], list[str]]:
    """Doubts and warnings. `rows` has where each atom was written, and the word for its element.

    Protein and force-field files call a carbon CA and a hydrogen HE1.
    """
    doubtful = [
        atom
        for atom, (_, label) in enumerate(rows)
        if re.match("[HCNOSP][A-Z]", label, re.IGNORECASE)
    ]
    if not doubtful or len(points) == 1:
        return [], []
    light = list(symbols)
    for atom in doubtful:
        if not rows[atom][1].startswith(light[atom]):
            light[atom] = light[atom][0]
    as_read, as_light, doubts, warnings = _radii(symbols), _radii(light), [], list[str]()
    count = min(_NEIGHBOURS + 1, len(points))
    nearest = KDTree(points).query(points[doubtful], k=list(range(2, count + 1)))
    for atom, distances, others in zip(doubtful, *nearest, strict=True):
        (where, label), symbol = rows[atom], symbols[atom]
        limit = BOND * (_radii([symbol[0]]) + as_light[others])
        is_symbol = label.startswith(symbol)
        if symbol not in _NOBLE:
            share = ABSURD if is_symbol else TOO_SHORT
            limit = np.minimum(limit, share * (as_read[atom] + as_light[others]))
        text = (
            f"{where}: the label {quoted(label)} is ambiguous: it is read as {symbol}, but is "
            f"bonded like {symbol[0]}"
        )
        if any(light[other] in _ORGANIC for other in others[distances < limit]):
            doubts.append(f"{text}; write {symbol[0]} if that is meant")
        elif (distances < limit).any() and not is_symbol and len(warnings) < _NEIGHBOURS:
            warnings.append(text)
    return doubts, warnings


def misplaced_column(symbols: Sequence[str], table: Array) -> int:
    """The first of three later columns that make a molecule where the first three do not, or 0."""
    if table.shape[1] == 3:
        return 0
    strains = [strain(symbols, table[:, k : k + 3]) for k in range(table.shape[1] - 2)]
    return int(np.argmin(strains)) if min(strains) < NATURAL and strains[0] > STRAINED else 0


def coinciding(coordinates: Array) -> list[tuple[int, int]]:
    """Pairs of atoms. The tree is slow on many equal points, so those are found by sorting."""
    points, first, copy_of = np.unique(coordinates, axis=0, return_index=True, return_inverse=True)
    pairs = {(int(first[point]), atom) for atom, point in enumerate(copy_of.ravel())}
    distances, neighbours = KDTree(points).query(points, k=2)
    pairs |= {tuple(sorted(first[n].tolist())) for n in neighbours[distances[:, 1] < COINCIDENT]}
    return [(i, j) for i, j in sorted(pairs) if i != j]


def lacks_bonds(symbols: Sequence[str], bonds: Array) -> Array:
    """For each atom, whether the stated orders of its `bonds` leave a valence open."""
    return bonds < np.array([VALENCE.get(symbol, 0) for symbol in symbols]) - 0.6

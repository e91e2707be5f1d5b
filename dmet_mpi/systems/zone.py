"""Points and paths in the Brillouin zone, in units of the reciprocal vectors."""

import re
from collections.abc import Sequence

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.spelling import quoted
from dmet_mpi.symmetry.torus import Torus

Corner = str | Sequence[float]


def tour(
    shape: Sequence[int], vectors: Array, given: Sequence[Corner] | None = None
) -> tuple[list[str], Array, Array]:
    """The names of a path's corners, their places (corner, naxis), and how far along they lie."""
    axes = np.flatnonzero(np.greater(shape, 1))
    special, usual = _special_points(vectors[axes])
    names, places = [], np.zeros((len(given or usual), len(shape)))
    for corner, place in zip(given or usual, places, strict=True):
        if isinstance(corner, str):
            name = re.sub("^G(AMMA)?$", "Γ", corner.strip().upper())
            if name not in special:
                known = ", ".join(special).replace("Γ", "G")
                raise InputError(f"this lattice has no point {quoted(corner)}; it has {known}")
            place[axes] = special[name]
        elif len(corner) == len(shape):
            name, place[:] = f"({', '.join(f'{x:.3g}' for x in corner)})", corner
        else:
            raise InputError(f"{list(corner)} needs {len(shape)} components, one for each axis")
        names.append(name)
    legs = np.linalg.norm(np.diff(places, axis=0) @ np.linalg.pinv(vectors).T, axis=1)
    return names, places, np.r_[0, legs.cumsum()]


def on_mesh(torus: Torus, points: Array) -> Array:
    """The nearest of the lattice's own k-points."""
    twist = np.equal(torus.boundary, "antiperiodic") / 2
    return (np.floor(points * torus.shape - twist + 0.5) + twist) / torus.shape


def _special_points(vectors: Array) -> tuple[dict[str, Sequence[float]], list[str]]:
    """By name, and the usual path through them."""
    origin: dict[str, Sequence[float]] = {"Γ": (0.0,) * len(vectors)}
    if len(vectors) < 2:
        return origin | {"X": (0.5,) * len(vectors)}, ["Γ", "X"]
    if len(vectors) == 3:
        from ase.cell import Cell

        path = Cell(vectors[:, :3]).bandpath(npoints=0)
        points = {name.replace("G", "Γ"): at for name, at in path.special_points.items()}
        return points, re.findall(r"[A-Z]\d*", path.path.split(",")[0])[:6]
    cosine = vectors[0] @ vectors[1] / np.prod(np.linalg.norm(vectors, axis=1))
    if abs(abs(cosine) - 0.5) < 0.01:
        corner = (2 / 3, 1 / 3) if cosine > 0 else (1 / 3, 1 / 3)
        return origin | {"M": (0.5, 0), "K": corner, "K'": (1 - corner[0], 1 - corner[1])}, [
            *"ΓMKΓ"
        ]
    return origin | {"X": (0.5, 0), "Y": (0, 0.5), "M": (0.5, 0.5)}, [*"ΓXMΓ"]

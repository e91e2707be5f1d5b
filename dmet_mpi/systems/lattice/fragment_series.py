"""The rising fragments from which a lattice's energy is extrapolated."""

import itertools
import math

import numpy as np

from dmet_mpi.systems.lattice.model import Model

Shape = tuple[int, ...]


def cut_share(model: Model, shape: Shape) -> float:
    """The share of the hoppings, by their squares, that lead from one fragment into another. The
    error of the energy is nearly proportional to it. For Lx x Ly sites it is (1/Lx + 1/Ly) / 2."""
    is_spanned, cut, total = np.equal(shape, model.torus.shape), 0.0, 0.0
    for bonds in model.cell.all_hoppings:
        inside = np.where(is_spanned, 1, np.maximum(1 - np.abs(bonds.shift) / shape, 0))
        cut += np.abs(bonds.value) ** 2 @ (1 - inside.prod(axis=1))
        total += np.sum(np.abs(bonds.value) ** 2)
    return float(cut / total) if total else 0.0


def rising_shapes(model: Model, most_orbitals: int) -> list[Shape]:
    """For each number of cells, the tile that cuts least, if that is less than all smaller ones
    cut. Single orbitals and odd rows of them say little of larger fragments, and are left out."""
    lengths, width, found = model.torus.shape, model.torus.width, list[Shape]()
    sides = [[n for n in range(most_orbitals, 0, -1) if length % n == 0] for length in lengths]
    for cells in range(1, most_orbitals // width + 1):
        tiles = [shape for shape in itertools.product(*sides) if math.prod(shape) == cells]
        if tiles and (width > 1 or cells % 2 == 0):
            best = min(tiles, key=lambda shape: round(cut_share(model, shape), 9))
            if not found or cut_share(model, best) < cut_share(model, found[-1]) - 1e-3:
                found.append(best)
    return found

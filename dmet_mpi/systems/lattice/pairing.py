"""The form factors of singlet pairs, for the seed and for the order parameter."""

import itertools
from collections.abc import Sequence

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.systems.lattice.model import Bonds, Model


def pair_bonds(model: Model, symmetry: str) -> Bonds:
    """The pairs of orbitals with their form factors, each in both directions.

    For "s" an orbital pairs with itself. For "d" it pairs with its like on the nearest correlated
    sites, with the factor cos(2 phi) for a bond at the angle phi to the first of them.
    """
    cell, shape = model.cell, np.array(model.torus.shape)
    chosen = np.flatnonzero(cell.is_correlated).tolist()
    if symmetry == "s":
        return Bonds.of([(a, a, (0,) * len(shape), 1.0) for a in chosen], len(shape))
    place = np.arange(len(cell.sites)) - np.searchsorted(cell.sites, cell.sites)  # within its site
    steps = itertools.product(*((1, 0, -1) if length > 1 else (0,) for length in shape))
    found = {
        (a, b, step): cell.positions[cell.sites[b]]
        + step @ cell.vectors
        - cell.positions[cell.sites[a]]
        for step, a, b in itertools.product(steps, chosen, chosen)
        if place[a] == place[b] and (a != b or any(step))
    }
    lengths = {bond: float(np.linalg.norm(vector)) for bond, vector in found.items()}
    shortest = min(filter(None, lengths.values()), default=0.0)
    nearest = {
        b: found[b] / length for b, length in lengths.items() if 0 < length < 1.05 * shortest
    }
    axis = next(iter(nearest.values()), np.zeros(1))
    rows = [(*bond, round(2 * float(unit @ axis) ** 2 - 1, 12)) for bond, unit in nearest.items()]
    return Bonds.of(rows, len(shape))


def form_factors(model: Model, fragments: Sequence[Array]) -> list[Array]:
    """For each fragment of spatial orbitals, the symmetric matrix of the factors within it."""
    assert model.pairing is not None
    bonds, torus, matrices = pair_bonds(model, model.pairing.symmetry), model.torus, []
    for fragment in fragments:
        ends, signs = bonds.ends(torus, fragment, np.arange(len(bonds.value)))
        starts_here = fragment[:, None] % torus.width == bonds.first
        row, bond, column = np.nonzero(starts_here[:, :, None] & (ends[:, :, None] == fragment))
        # On a narrow torus two bonds join the same sites, and the one that crosses no edge counts.
        steps = torus.positions[fragment[column]] - torus.positions[fragment[row]]
        order = np.argsort((steps == bonds.shift[bond]).all(axis=1), kind="stable")
        matrices.append(np.zeros((len(fragment),) * 2))
        for k in order[(signs[row, bond] != 0)[order]]:
            matrices[-1][row[k], column[k]] = signs[row[k], bond[k]] * bonds.value[bond[k]]
    return matrices

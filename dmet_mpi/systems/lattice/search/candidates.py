"""The orders among which the lowest mean field is sought, each as keys of [mean_field]."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.systems.lattice.hamiltonian import LARGEST_CELL
from dmet_mpi.systems.lattice.model import Model
from dmet_mpi.systems.lattice.named import neel_pattern
from dmet_mpi.systems.lattice.superexchange import Superexchange

Keys = dict[str, Any]

# A spiral repeats within so many cells. Each step of it can make one more impurity to solve.
LONGEST_PERIOD = 12


def collinear_orders(model: Model) -> list[Keys]:
    """The lattice's own alternation, and the other antiferromagnets that repeat within two cells.
    Of those with the same superexchange energy, one stands for all."""
    exchange, shape = Superexchange.of(model), model.torus.shape
    found: dict[float, Keys] = {}
    for axes in itertools.product(*((0, 1)[: 2 - length % 2] for length in shape)):
        vector, block = np.divide(axes, 2), tuple(1 + each for each in axes)
        signs = exchange.collinear(vector)
        moments, energy = neel_pattern(block, signs, np.array(axes)), exchange.energy(vector, signs)
        if np.array_equal(neel_pattern(shape, signs, np.array(axes)), model.neel):
            found[energy] = {}
        elif moments.min() < 0:
            keys = {"start": "moments", "moments": moments.tolist(), "magnetic_cell": list(block)}
            found.setdefault(energy, keys)
    others = [{"method": "uhf"} | found[energy] for energy in sorted(found) if found[energy]]
    return [{"method": "uhf", "start": "neel"}] * affords_alternation(model) + others


def charge_orders(model: Model, method: str) -> list[Keys]:
    is_favoured = (model.cell.U < 0).any() or (model.cell.V.value > 0).any()
    return [{"method": method, "start": "charge"}] * bool(
        is_favoured and affords_alternation(model)
    )


def noncollinear_orders(model: Model) -> list[Keys]:
    """The spiral of least superexchange energy. If that is collinear, it is left out, or else is
    turned across the fields, which then cant it."""
    exchange = Superexchange.of(model)
    vector = min(_wave_vectors(model), key=lambda q: exchange.energy(q, exchange.planar(q)))
    spins = exchange.planar(vector)
    if (2 * vector % 1).any() or np.abs(spins.imag).max() > 1e-6:
        return [{"method": "ghf", "start": "spiral", "wave_vector": vector.tolist()}]
    axes = (2 * vector).astype(int)
    if not model.fields.any():
        return []
    moments = [
        [m, 0.0, 0.0] for m in neel_pattern(tuple(1 + axes), spins.real.round(), axes).tolist()
    ]
    keys = {"start": "moments", "moments": moments, "magnetic_cell": (1 + axes).tolist()}
    return [{"method": "ghf"} | keys]


def _wave_vectors(model: Model) -> Iterator[Array]:
    """Those that close on the lattice, by rising period."""
    shape, edges = model.torus.shape, model.torus.boundary
    for period in range(1, LONGEST_PERIOD + 1):
        steps = (
            [k for k in range(period) if k * length % period == 0 or edge == "open" and length > 2]
            for length, edge in zip(shape, edges, strict=True)
        )
        for step in itertools.product(*steps):
            if math.gcd(period, *step) == 1:
                yield np.divide(step, period)


def affords_alternation(model: Model) -> bool:
    """Where the alternation does not close, its seam costs the lattice its translations."""
    return not has_seam(model) or len(model.orbital_sites) <= LARGEST_CELL


def has_seam(model: Model) -> bool:
    grid = model.neel.reshape(*model.torus.shape, -1)
    return any(
        length % 2 and edge != "open" and np.ptp(grid, axis=axis).any()
        for axis, (length, edge) in enumerate(zip(grid.shape, model.torus.boundary, strict=False))
    )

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
from dmet_mpi.systems.lattice.starts import fits_stripes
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
    vector, spins, is_collinear = _classical_order(model)
    if not is_collinear:
        return [{"method": "ghf", "start": "spiral", "wave_vector": vector.tolist()}]
    return [_along(model, 0, vector, spins)] if model.fields.any() else []


def spinor_orders(model: Model) -> list[Keys]:
    """Where the hoppings depend on the spin, so does the energy on the moments' direction."""
    vector, spins, is_collinear = _classical_order(model)
    turned = [_along(model, axis, vector, spins) for axis in (0, 1)] if is_collinear else []
    along_z = [keys | {"method": "ghf"} for keys in collinear_orders(model)]
    return along_z + (turned or noncollinear_orders(model))


def doped_orders(model: Model, may_turn: bool) -> list[Keys]:
    """Stripes with one hole or half a hole for each of their sites, at the nearest periods that
    fit the lattice; and the spiral of the first period."""
    length, sites = model.torus.shape[0], np.count_nonzero(model.cell.is_correlated)
    doping = abs(1 - sum(model.nelec) / math.prod(model.torus.shape) / sites)
    periods = [n for n in range(3, LONGEST_PERIOD + 1) if fits_stripes(model, n)]
    if not (model.is_doped and periods):
        return []
    nearest = (min(periods, key=lambda n: abs(1 / n - share * doping)) for share in (1, 2))
    stripes = [{"method": "uhf", "start": "stripe", "period": n} for n in dict.fromkeys(nearest)]
    vector, _, is_collinear = _classical_order(model)
    vector[0] -= 1 / (2 * stripes[0]["period"])  # type: ignore[operator]
    closes = is_collinear and abs(vector[0] * length - round(vector[0] * length)) < 1e-9
    spiral = {"method": "ghf", "start": "spiral", "wave_vector": vector.tolist()}
    return stripes + [spiral] * bool(may_turn and closes)


def _classical_order(model: Model) -> tuple[Array, Array, bool]:
    """The wave vector of least superexchange energy, a cell's spins, and whether they align."""
    exchange = Superexchange.of(model)
    vector = min(_wave_vectors(model), key=lambda q: exchange.energy(q, exchange.planar(q)))
    spins = exchange.planar(vector)
    return vector, spins, not ((2 * vector % 1).any() or np.abs(spins.imag).max() > 1e-6)


def _along(model: Model, axis: int, vector: Array, spins: Array) -> Keys:
    """A collinear order, along the model's x or y axis."""
    direction, axes = (np.eye(3) if model.frame is None else model.frame)[:, axis], 2 * vector
    block = (1 + axes).astype(int).tolist()
    moments = np.outer(neel_pattern(tuple(block), spins.real.round(), axes), direction) + 0.0
    return {
        "method": "ghf",
        "start": "moments",
        "moments": moments.tolist(),
        "magnetic_cell": block,
    }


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

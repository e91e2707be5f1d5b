"""The order that a lattice's mean field starts from, and pinning fields."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.systems.lattice.model import Cell, Model, Order, Pairing
from dmet_mpi.systems.lattice.named import NAMED, neel_pattern
from dmet_mpi.systems.lattice.spiral import spiral
from dmet_mpi.systems.lattice.superexchange import TIE, Superexchange

# The least pairing potential to start from, over the hopping. It is larger than any that a solution
# has, so a run comes down to the solution with the strongest pairs. From below, it can be held at
# one with weak pairs, and the seed would then decide the answer.
SEEDS = {"d": 0.5, "s": 0.6}


@dataclass(frozen=True)
class StartOptions:
    """What is asked of a mean field's start. None leaves a choice open."""

    method: str | None = None
    start: str | None = None
    period: int | None = None  # of stripes
    moments: list[Any] | None = None  # numbers or vectors, over the magnetic cell
    magnetic_cell: list[int] | None = None
    wave_vector: list[float] | None = None  # of a spiral
    pairing: str | None = None
    pairing_seed: float | None = None

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Self:
        """From those of the `keys` that concern the start."""
        return cls(**{each.name: keys.get(each.name) for each in fields(cls)})


def _alternation(cell: Cell, shape: tuple[int, ...], electrons: float) -> tuple[Array, Array]:
    """The signs of a cell's sites, and the axes along which they alternate, that superexchange
    favours most with so many `electrons` a cell."""
    exchange, found = Superexchange(cell, electrons), []
    for axes in itertools.product(*((0, 1)[: 1 + (length > 1)] for length in shape)):
        signs = exchange.collinear(vector := np.divide(axes, 2))
        found.append((exchange.energy(vector, signs), -sum(axes), axes, signs))
    *_, axes, signs = min(found, key=lambda each: each[:3])
    return signs, np.array(axes)


def pinning_potential(pins: Sequence[Any] | None, neel: Array) -> Array | None:
    """(2, site), of `potential` n - `field` S_z."""
    if not pins:
        return None
    potential = np.zeros((2, len(neel)))
    for index, pin in enumerate(pins):
        if (sites := np.unique(pin["sites"]))[-1] >= len(neel):
            raise InputError(f"system.pinning[{index}]: the last site is {len(neel) - 1}")
        signs = neel[sites] if pin.get("staggered") else np.ones(len(sites))
        size = pin.get("potential", 0.0) + np.array([-0.5, 0.5]) * pin.get("field", 0.0)
        potential[:, sites] += np.outer(size, signs)
    return potential


def with_start(model: Model, options: StartOptions, name: str | None) -> tuple[Model, str]:
    """The model with its start, and the method of the mean field, which by default suits both.

    `name` is that of the lattice, if it has one.
    """
    start = named_start(options)
    magnetic = model.fields.any() or start not in (None, "paramagnetic", "charge")
    if turns(options) and options.method in ("rhf", "uhf"):
        raise InputError('mean_field.method: a spiral, or moments that are vectors, need "ghf"')
    if magnetic and options.method == "rhf":
        raise InputError('mean_field.method: a magnetic start or a field needs "uhf"')
    if model.cell.spin_terms:
        _require_spinors(model, options)
    polarized = model.nelec[0] != model.nelec[1]
    needs_ghf = turns(options) or model.cell.spin_terms and not options.pairing
    magnetic = magnetic or bool(model.cell.spin_terms)
    method = options.method or ("ghf" if needs_ghf else "uhf" if magnetic or polarized else "rhf")
    if start == "ferromagnetic" and not polarized and method != "ghf":
        raise InputError(
            "mean_field.start: each spin keeps its electrons, so a ferromagnet needs system.spin"
        )
    if method == "ghf" and abs(model.nelec[0] - model.nelec[1]) > 1:
        raise InputError(
            "system.spin: ghf does not keep N_alpha - N_beta; remove it, and polarise the lattice "
            "with a field in system.pinning"
        )
    if start is None:
        start = "paramagnetic" if method == "rhf" else "neel"
        if method != "rhf" and (model.cell.U < 0).all():
            start = "paramagnetic" if options.pairing else "charge"
    model = replace(
        model, is_noncollinear=method == "ghf", pairing=_pairing(model, options, method)
    )
    if start == "spiral":
        return replace(model, start=spiral(model, options.wave_vector, name)), method
    if start == "moments":
        return replace(model, start=_tiled(options, model)), method
    found = Order(_pattern(start, model, options), start == "charge")
    return replace(model, start=_oriented(found, model)), method


def _require_spinors(model: Model, options: StartOptions) -> None:
    if model.cell.flips_spins and options.pairing:
        raise InputError("mean_field.pairing: does not go with hoppings that flip the spin")
    if options.method == "rhf" or options.method == "uhf" and model.cell.flips_spins:
        methods = '"ghf"' if model.cell.flips_spins else '"ghf", or "uhf" for moments along z'
        raise InputError(
            f"mean_field.method: these hoppings depend on the spin, and need {methods}"
        )


def turns(options: StartOptions) -> bool:
    """Whether the start that the options give is non-collinear."""
    return named_start(options) == "spiral" or any(
        isinstance(m, list) for m in options.moments or ()
    )


def named_start(options: StartOptions) -> str | None:
    """The start that the options name, or that one of the others implies."""
    owners = {"moments": "moments", "period": "stripe", "wave_vector": "spiral"}
    start: str | None = options.start
    start = start or next((name for key, name in owners.items() if getattr(options, key)), None)
    for key, wanted in (owners | {"magnetic_cell": "moments"}).items():
        if getattr(options, key) and start != wanted:
            raise InputError(f'mean_field.{key}: goes with start = "{wanted}"')
        if start == wanted and key in ("period", "moments") and not getattr(options, key):
            raise InputError(f'mean_field.{key}: is missing, and start = "{wanted}" needs it')
    return start


def _pairing(model: Model, options: StartOptions, method: str) -> Pairing | None:
    if options.pairing is None:
        if options.pairing_seed is not None:
            raise InputError("mean_field.pairing_seed: goes with mean_field.pairing")
        return None
    if method == "ghf":
        raise InputError(
            'mean_field.pairing: goes with collinear spins only, so not with method = "ghf"'
        )
    if not 0 < sum(model.nelec) < 2 * len(model.orbital_sites):
        raise InputError("mean_field.pairing: a lattice that is full of electrons has no pairs")
    usual = SEEDS[options.pairing] * model.hopping_unit
    seed = 0.0 if options.pairing_seed == 0 else max(options.pairing_seed or 0.0, usual)
    return Pairing(options.pairing, seed, is_singlet=method == "rhf")


def _oriented(start: Order, model: Model) -> Order:
    """The pattern or its opposite, whichever goes with the net spin, or else with the fields."""
    pattern, cell = start.pattern, model.cell
    up, down = np.zeros((2, len(pattern))) if model.pinning is None else model.pinning
    if start.in_charge:
        levels = np.bincount(cell.sites, cell.onsite + cell.U / 2) / np.bincount(cell.sites)
        levels = np.resize(levels, len(pattern)) + (up + down) / 2
        cost = pattern @ (levels - levels.mean())
    else:
        cost = (model.nelec[1] - model.nelec[0]) * pattern.sum().round(9) or pattern @ (up - down)
    return replace(start, pattern=-pattern) if cost > TIE else start


def fits_stripes(model: Model, period: int) -> bool:
    length = model.torus.shape[0]
    rows = model.neel.reshape(length, -1)
    changes = length // period + length * int(rows[0] @ rows[1 % length] < 0)  # of sign
    return not (length % period or model.torus.boundary[0] != "open" and changes % 2)


def _pattern(start: str, model: Model, options: StartOptions) -> Array:
    neel, shape = model.neel, model.torus.shape
    if start == "stripe":
        period = options.period or 1
        if not fits_stripes(model, period):
            raise InputError(
                f"mean_field.period: stripes of period {period} do not fit the {shape[0]} cells of "
                "the first axis; the spins may repeat only after two stripes"
            )
        along = np.arange(len(neel)) * shape[0] // len(neel)
        return neel * np.sin(np.pi * (along + 0.5) / period).round(12)
    return {"ferromagnetic": 1 + 0 * neel, "paramagnetic": 0 * neel}.get(start, neel)


def _tiled(options: StartOptions, model: Model) -> Order:
    """Moments by site of a magnetic cell, which is by default one cell or the whole lattice. An
    open edge may cut the last copy short."""
    given, shape, n_sites = options.moments or [], model.torus.shape, len(model.cell.positions)
    is_closed = np.not_equal(model.torus.boundary, "open")
    frame = np.eye(3) if model.frame is None else model.frame
    moments = np.array([(x @ frame).round(14) if isinstance(x, list) else [0, 0, x] for x in given])
    block = tuple(options.magnetic_cell or (shape if len(moments) > n_sites else [1] * len(shape)))
    if len(block) != len(shape) or np.mod(shape, block)[is_closed].any():
        raise InputError(f"mean_field.magnetic_cell: does not divide the lattice {list(shape)}")
    if len(moments) != math.prod(block) * n_sites:
        raise InputError(
            f"mean_field.moments: has {len(moments)} entries, and the magnetic_cell {list(block)} "
            f"has {math.prod(block) * n_sites} sites"
        )
    places = np.ix_(*(np.arange(length) % size for length, size in zip(shape, block, strict=True)))
    moments = moments.reshape(*block, n_sites, 3)[places].reshape(-1, 3)
    lengths = np.linalg.norm(moments, axis=1)
    if not moments[:, :2].any():
        return Order(moments[:, 2] / max(lengths.max(), 1))
    directions = moments / np.where(lengths, lengths, 1)[:, None]
    return Order(lengths / max(lengths.max(), 1), directions=directions)


def charge_order_hint(model: Model) -> list[str]:
    """Without hopping, alternating charges are the lower once a site's V add up to its U."""
    cell, bonds = model.cell, model.cell.V.both_ways()
    apart = bonds.shift.any(axis=1) | (cell.sites[bonds.first] != cell.sites[bonds.second])
    repulsion = np.bincount(bonds.first[apart], bonds.value[apart], len(cell.U))
    if model.start.in_charge or not (repulsion > np.maximum(cell.U, 0) + TIE).all():
        return []
    return ['V outweighs U, so a charge order may be lower; try mean_field.start = "charge"']


def neel_of(name: str | None, cell: Cell, shape: tuple[int, ...], electrons: int) -> Array:
    """The sign of each site: by the lattice's name if it has one, or else by superexchange."""
    if name:
        return neel_pattern(shape, np.array(NAMED[name].neel), np.array(NAMED[name].alternates))
    return neel_pattern(shape, *_alternation(cell, shape, electrons / math.prod(shape)))

"""A lattice's unit cell: of a named lattice, or of given bonds, and its twist."""

import itertools
from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.systems.lattice.model import Bonds, Cell, Model
from dmet_mpi.systems.lattice.named import NAMED, Bond, neighbours, three_band_sign

# Screening spreads the U of one shell's orbitals by about this share, as between t2g and eg.
ONE_SHELL = 0.1
ByOrbital = float | list[float]  # one number for all orbitals of a cell, or one for each
Rows = list[list[float]]


def named_cell(
    name: str,
    shape: tuple[int, ...],
    U: ByOrbital,
    t: float,
    t_prime: float,
    V: float | list[Bond] = 0.0,
    onsite: ByOrbital | None = None,
    delta: float | None = None,
) -> Cell:
    """A number for `V` joins nearest neighbours. `delta` is e_p - e_d of the three-band model."""
    lattice = NAMED[name]
    if len(shape) != len(lattice.vectors):
        raise InputError(f"system.shape: the {name} lattice has {len(lattice.vectors)} axes")
    hoppings = neighbours(name, shape, 1, -t) + neighbours(name, shape, 2, -t_prime)
    width = len(lattice.sites)
    if name == "three-band":
        if (delta is None) == (onsite is None):
            raise InputError("system.delta: the three-band lattice needs it (e_p - e_d), or onsite")
        hoppings = [(*bond[:3], -bond[3] * three_band_sign(*bond[:3])) for bond in hoppings]
        onsite = onsite or [0.0, delta or 0.0, delta or 0.0]
        U = [U, 0.0, 0.0] if isinstance(U, float) else [*U, U[1]] if len(U) == 2 else U
    elif delta is not None:
        raise InputError("system.delta: is for the three-band lattice; use onsite")
    V = V if isinstance(V, list) else neighbours(name, shape, 1, V)
    arrays = np.arange(width), by_orbital("onsite", onsite, width), by_orbital("U", U, width)
    bonds = Bonds.of(hoppings, len(shape)), Bonds.of(V, len(shape))
    vectors = np.array(lattice.vectors, float)
    return Cell(*arrays, *bonds, np.zeros((width,) * 2), vectors, lattice.sites @ vectors)


def either_way(first: int, second: int, shift: tuple[int, ...]) -> tuple[int, int, tuple[int, ...]]:
    return min((first, second, shift), (second, first, tuple(-x for x in shift)))


def by_orbital(key: str, given: float | list[float] | None, width: int) -> Array:
    if isinstance(given, list) and len(given) != width:
        raise InputError(f"system.{key}: has {len(given)} entries for a cell of {width} orbitals")
    return np.zeros(width) + (given or 0.0)


def _sites(given: list[int] | None, U: Array, kanamori: bool) -> Array:
    """With Hund's coupling the cell is one site, and without it each orbital is one."""
    width = len(U)
    if kanamori and not given and np.ptp(U) > ONE_SHELL * np.abs(U).max():
        raise InputError(
            "system.sites: is missing, and orbitals of unlike U need not be one shell; J acts "
            "within a site, so give the site of each orbital, as in [0, 0, 1], or [0, 0, 0] for one"
        )
    sites = np.array(given or np.arange(width) * (not kanamori))
    if len(sites) != width or sites[0] or not np.isin(np.diff(sites), (0, 1)).all():
        raise InputError(
            f"system.sites: needs the site of each of {width} orbitals, as in [0, 0, 1]"
        )
    if kanamori and sites[-1] == width - 1:
        raise InputError("system.J: needs a site with several orbitals; see system.sites")
    if not kanamori and sites[-1] < width - 1:
        raise InputError("system.J: is missing, as a site has several orbitals; it may be 0")
    return sites


def _geometry(
    vectors: Rows | None, positions: Rows | None, naxis: int, n_sites: int
) -> tuple[Array, Array]:
    """By default a cube, with its sites along the diagonal."""
    rows = vectors or np.eye(naxis).tolist()
    if len(rows) != naxis or len(set(map(len, rows))) > 1 or np.linalg.matrix_rank(rows) < naxis:
        raise InputError(f"system.vectors: needs {naxis} independent vectors of one length")
    places = positions or np.outer(range(n_sites), np.ones(naxis) / n_sites).tolist()
    if len(places) != n_sites or set(map(len, places)) != {naxis}:
        raise InputError(f"system.positions: needs {naxis} fractions for each of {n_sites} sites")
    return np.array(rows), np.array(places) @ np.array(rows)


def bonded_cell(
    naxis: int,
    onsite: Array,
    hoppings: list[Bond],
    U: Array,
    V: list[Bond],
    hund: float | None,
    U_prime: float | None,
    sites: list[int] | None,
    vectors: Rows | None,
    positions: Rows | None,
) -> Cell:
    """The orbitals of one site have Kanamori's interaction, with Hund's coupling `hund`."""
    owners = _sites(sites, U, hund is not None or U_prime is not None)
    V, J = list(V), np.zeros((len(U),) * 2)
    for a, b in itertools.combinations(range(len(U)), 2):
        if owners[a] == owners[b]:
            J[a, b] = J[b, a] = hund or 0.0
            between = (U[a] + U[b]) / 2 - 2 * J[a, b] if U_prime is None else U_prime
            V.append((a, b, (0,) * naxis, between))
    shape = _geometry(vectors, positions, naxis, int(owners[-1]) + 1)
    return Cell(owners, onsite, U, Bonds.of(hoppings, naxis), Bonds.of(V, naxis), J, *shape)


def twisted(model: Model, twist: list[float] | None) -> Model:
    """The nearest whole twist is a sign at the edge. The rest is spread evenly over the hoppings,
    which keeps the lattice's translations."""
    torus, cell = model.torus, model.cell
    if twist is None:
        return model
    if len(twist) != len(torus.shape):
        raise InputError(f"system.twist: needs one phase for each of the {len(torus.shape)} axes")
    if any(phase and edge == "open" for phase, edge in zip(twist, torus.boundary, strict=True)):
        raise InputError("system.twist: must be 0 along an open axis")
    if not any(twist):
        return model
    whole, other = np.round(twist), {"periodic": "antiperiodic", "antiperiodic": "periodic"}
    edges = (other[b] if n % 2 else b for n, b in zip(whole, torus.boundary, strict=True))
    hoppings, *others = (
        x.twisted(np.pi * (twist - whole) / torus.shape) for x in cell.all_hoppings
    )
    return replace(
        model,
        torus=replace(torus, boundary=tuple(edges)),
        cell=replace(cell, hoppings=hoppings, spin_terms=tuple(others)),
        description=f"{model.description}, twist {', '.join(f'{phase:g}' for phase in twist)}",
        hubbard_terms=(),
    )

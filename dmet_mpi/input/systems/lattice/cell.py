"""The unit cell of `kind = "lattice"`, from a name, from bonds or from a Wannier90 file."""

import itertools
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.formats.wannier90 import read_wannier90
from dmet_mpi.input.settings.schema import LatticeSettings
from dmet_mpi.input.systems.lattice.named import NAMED, Bond, neighbours, three_band_sign
from dmet_mpi.systems.lattice.model import Bonds, Cell

# Screening spreads the U of one shell's orbitals by about this share, as between t2g and eg.
ONE_SHELL = 0.1
_WAYS = ("name", "hoppings", "wannier90")
# The keys that only some of those ways take.
_ONLY_WITH = {
    **dict.fromkeys(("t", "t_prime", "delta"), ("name",)),
    **dict.fromkeys(("orbitals", "sites", "J", "U_prime", "vectors", "positions"), _WAYS[1:]),
    "onsite": _WAYS[:2],
}


def unit_cell(table: LatticeSettings, files: Files, findings: Findings) -> Cell:
    ways = [way for way in _WAYS if getattr(table, way) is not None]
    if len(ways) != 1:
        raise InputError("system: a lattice needs exactly one of name, hoppings and wannier90")
    if stray := [
        k for k, w in _ONLY_WITH.items() if getattr(table, k) is not None and ways[0] not in w
    ]:
        raise InputError(
            f"system.{key}: does not go with system.{ways[0]}; remove it" for key in stray
        )
    if table.imaginary and not table.wannier90:
        raise InputError("system.imaginary: is for a Wannier90 file; give hoppings a phase instead")
    if table.name:
        return named_cell(table)
    naxis = len(table.shape)
    if table.wannier90:
        onsite, hoppings = _from_wannier90(table, files, findings)
    else:
        width = table.orbitals or 1
        if width > limits.CELL_ORBITALS:
            raise InputError(f"system.orbitals: the limit is {limits.CELL_ORBITALS:,}")
        onsite = _by_orbital("onsite", table.onsite, width)
        hoppings = _bonds("hoppings", table.hoppings, width, naxis)
    U = _by_orbital("U", table.U, len(onsite))
    sites = _sites(table, U)
    if isinstance(table.V, float) and table.V:
        raise InputError("system.V: needs a list of bonds { from, to, cell, value } for this cell")
    V, J = _bonds("V", table.V or [], len(U), naxis), np.zeros((len(U),) * 2)
    for a, b in itertools.combinations(range(len(U)), 2):
        if sites[a] == sites[b]:  # Kanamori's interaction
            J[a, b] = J[b, a] = table.J or 0.0
            between = (U[a] + U[b]) / 2 - 2 * J[a, b] if table.U_prime is None else table.U_prime
            V.append((a, b, (0,) * naxis, between))
    if table.U_prime is None and len(weak := np.argwhere((J > 0) & (U[:, None] + U < 4 * J))):
        findings.warnings.append(
            f"system.J acts on every site, and makes U' = U - 2J attractive for orbital "
            f"{weak[0, 0]}; to spare a ligand, give each of its orbitals a site of its own"
        )
    shape = _geometry(table, int(sites[-1]) + 1)
    return Cell(sites, onsite, U, Bonds.of(hoppings, naxis), Bonds.of(V, naxis), J, *shape)


def named_cell(table: LatticeSettings) -> Cell:
    name, shape = str(table.name), tuple(table.shape)
    lattice, t = NAMED[name], 1.0 if table.t is None else table.t
    if len(shape) != len(lattice.vectors):
        raise InputError(f"system.shape: the {name} lattice has {len(lattice.vectors)} axes")
    hoppings = neighbours(name, shape, 1, -t) + neighbours(name, shape, 2, -(table.t_prime or 0.0))
    width, U, onsite = len(lattice.sites), table.U, table.onsite
    if name == "three-band":
        if (table.delta is None) == (onsite is None):
            raise InputError("system.delta: the three-band lattice needs it (e_p - e_d), or onsite")
        hoppings = [(*bond[:3], -bond[3] * three_band_sign(*bond[:3])) for bond in hoppings]
        onsite = onsite or [0.0, table.delta or 0.0, table.delta or 0.0]
        U = [U, 0.0, 0.0] if isinstance(U, float) else [*U, U[1]] if len(U) == 2 else U
    elif table.delta is not None:
        raise InputError("system.delta: is for the three-band lattice; use onsite")
    if isinstance(table.V, list):
        V = _bonds("V", table.V, width, len(shape))
    else:
        V = neighbours(name, shape, 1, table.V or 0.0)
    arrays = np.arange(width), _by_orbital("onsite", onsite, width), _by_orbital("U", U, width)
    bonds, vectors = (
        (Bonds.of(each, len(shape)) for each in (hoppings, V)),
        np.array(lattice.vectors, float),
    )
    return Cell(
        *arrays, next(bonds), next(bonds), np.zeros((width,) * 2), vectors, lattice.sites @ vectors
    )


def _from_wannier90(
    table: LatticeSettings, files: Files, findings: Findings
) -> tuple[Array, list[Bond]]:
    """Along an axis that `shape` lacks, k is 0."""
    try:
        found = files.read(read_wannier90, str(table.wannier90))
        matrices, warnings = (found.matrices, ()) if table.imaginary else found.real_part()
    except InputError as error:
        raise InputError(f"system.wannier90: {error}") from None
    width, naxis = found.matrices.shape[1], len(table.shape)
    if table.orbitals not in (None, width):
        raise InputError(f"system.orbitals: the Wannier90 file has {width}")
    if table.electrons is None:
        raise InputError("system.electrons: is missing; a Wannier90 file does not give it")
    findings.warnings += warnings
    # Each bond is there from both its ends, a level too, so half of each is a bond given once.
    at, a, b = np.nonzero(matrices)
    shifts, halves = map(tuple, found.shifts[at, :naxis].tolist()), matrices[at, a, b].conj() / 2
    bonds = list(zip(a.tolist(), b.tolist(), shifts, halves.tolist(), strict=True))
    onsite, merged = np.zeros(width), dict[tuple[int, int, tuple[int, ...]], complex]()
    for first, second, shift, value in bonds:
        if first == second and not any(shift):
            onsite[first] += 2 * value.real
        else:
            key = _either_way(first, second, shift)
            merged[key] = merged.get(key, 0.0) + (
                value if key == (first, second, shift) else value.conjugate()
            )
    return onsite, [(*key, value) for key, value in merged.items()]


def _either_way(
    first: int, second: int, shift: tuple[int, ...]
) -> tuple[int, int, tuple[int, ...]]:
    return min((first, second, shift), (second, first, tuple(-x for x in shift)))


def _bonds(key: str, given: Any, width: int, naxis: int) -> list[Bond]:
    bonds, findings, seen = [], Findings(), dict[Any, int]()
    for index, bond in enumerate(given):
        first, second, shift = bond["from"], bond["to"], tuple(bond.get("cell", [0] * naxis))
        with findings.collect(f"system.{key}[{index}]"):
            if max(first, second) >= width:
                raise InputError(f"orbitals count from 0, and system.orbitals is {width}")
            if len(shift) != naxis:
                raise InputError(f"cell needs one number for each of the {naxis} axes of shape")
            if first == second and not any(shift):
                raise InputError(
                    f"joins an orbital to itself; use {'U' if key == 'V' else 'onsite'}"
                )
            if (earlier := seen.setdefault(_either_way(first, second, shift), index)) != index:
                raise InputError(f"is bond {earlier} again; give each bond once, in one direction")
            phase = np.exp(1j * np.pi * bond.get("phase", 0))
            bonds.append((first, second, shift, bond["value"] * phase))
    findings.raise_faults()
    return bonds


def _by_orbital(key: str, given: float | list[float] | None, width: int) -> Array:
    if isinstance(given, list) and len(given) != width:
        raise InputError(f"system.{key}: has {len(given)} entries for a cell of {width} orbitals")
    return np.zeros(width) + (given or 0.0)


def _sites(table: LatticeSettings, U: Array) -> Array:
    """With Hund's coupling the cell is one site, and without it each orbital is one."""
    kanamori, width = table.J is not None or table.U_prime is not None, len(U)
    if kanamori and not table.sites and np.ptp(U) > ONE_SHELL * np.abs(U).max():
        raise InputError(
            "system.sites: is missing, and orbitals of unlike U need not be one shell; J acts "
            "within a site, so give the site of each orbital, as in [0, 0, 1], or [0, 0, 0] for one"
        )
    sites = np.array(table.sites or np.arange(width) * (not kanamori))
    if len(sites) != width or sites[0] or not np.isin(np.diff(sites), (0, 1)).all():
        raise InputError(
            f"system.sites: needs the site of each of {width} orbitals, as in [0, 0, 1]"
        )
    if kanamori and sites[-1] == width - 1:
        raise InputError("system.J: needs a site with several orbitals; see system.sites")
    if not kanamori and sites[-1] < width - 1:
        raise InputError("system.J: is missing, as a site has several orbitals; it may be 0")
    return sites


def _geometry(table: LatticeSettings, n_sites: int) -> tuple[Array, Array]:
    """By default a cube, with its sites along the diagonal."""
    naxis = len(table.shape)
    rows = table.vectors or np.eye(naxis).tolist()
    if len(rows) != naxis or len(set(map(len, rows))) > 1 or np.linalg.matrix_rank(rows) < naxis:
        raise InputError(f"system.vectors: needs {naxis} independent vectors of one length")
    places = table.positions or np.outer(range(n_sites), np.ones(naxis) / n_sites).tolist()
    if len(places) != n_sites or set(map(len, places)) != {naxis}:
        raise InputError(f"system.positions: needs {naxis} fractions for each of {n_sites} sites")
    return np.array(rows), np.array(places) @ np.array(rows)

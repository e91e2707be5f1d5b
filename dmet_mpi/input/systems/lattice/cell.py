"""The unit cell of `kind = "lattice"`, from a name, from bonds or from a Wannier90 file."""

from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.formats.wannier90 import read_wannier90
from dmet_mpi.input.settings.schema import LatticeSettings
from dmet_mpi.systems.lattice.cells import bonded_cell, by_orbital, either_way, named_cell
from dmet_mpi.systems.lattice.model import Cell
from dmet_mpi.systems.lattice.named import NAMED, Bond
from dmet_mpi.systems.lattice.wannier import wannier_terms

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
    naxis = len(table.shape)
    if table.name:
        width, t = len(NAMED[table.name].sites), 1.0 if table.t is None else table.t
        V = _bonds("V", table.V, width, naxis) if isinstance(table.V, list) else table.V or 0.0
        terms = table.U, t, table.t_prime or 0.0, V, table.onsite, table.delta
        return named_cell(table.name, tuple(table.shape), *terms)
    if table.wannier90:
        onsite, hoppings = _from_wannier90(table, files, findings)
    else:
        width = table.orbitals or 1
        if width > limits.CELL_ORBITALS:
            raise InputError(f"system.orbitals: the limit is {limits.CELL_ORBITALS:,}")
        onsite = by_orbital("onsite", table.onsite, width)
        hoppings = _bonds("hoppings", table.hoppings, width, naxis)
    U = by_orbital("U", table.U, len(onsite))
    if isinstance(table.V, float) and table.V:
        raise InputError("system.V: needs a list of bonds { from, to, cell, value } for this cell")
    V, kanamori = _bonds("V", table.V or [], len(U), naxis), (table.J, table.U_prime, table.sites)
    cell = bonded_cell(naxis, onsite, hoppings, U, V, *kanamori, table.vectors, table.positions)
    J = cell.J
    if table.U_prime is None and len(weak := np.argwhere((J > 0) & (U[:, None] + U < 4 * J))):
        findings.warnings.append(
            f"system.J acts on every site, and makes U' = U - 2J attractive for orbital "
            f"{weak[0, 0]}; to spare a ligand, give each of its orbitals a site of its own"
        )
    return cell


def _from_wannier90(
    table: LatticeSettings, files: Files, findings: Findings
) -> tuple[Array, list[Bond]]:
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
    return wannier_terms(found.shifts, matrices, naxis)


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
            if (earlier := seen.setdefault(either_way(first, second, shift), index)) != index:
                raise InputError(f"is bond {earlier} again; give each bond once, in one direction")
            phase = np.exp(1j * np.pi * bond.get("phase", 0))
            bonds.append((first, second, shift, bond["value"] * phase))
    findings.raise_faults()
    return bonds

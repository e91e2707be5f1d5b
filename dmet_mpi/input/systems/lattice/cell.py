"""The unit cell of `kind = "lattice"`, from a name, from bonds or from a Wannier90 file."""

from contextlib import suppress
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.formats.wannier90 import read_wannier90
from dmet_mpi.input.settings.schema import LatticeSettings
from dmet_mpi.systems.lattice.cells import bonded_cell, by_orbital, either_way, named_cell
from dmet_mpi.systems.lattice.model import Cell
from dmet_mpi.systems.lattice.named import NAMED, Bond
from dmet_mpi.systems.lattice.spin_terms import kane_mele, pauli_parts, with_spin_terms
from dmet_mpi.systems.lattice.wannier import wannier_terms

_WAYS = ("name", "hoppings", "wannier90")
# The keys that only some of those ways take.
_ONLY_WITH = {
    **dict.fromkeys(("t", "t_prime", "delta", "spin_orbit"), ("name",)),
    **dict.fromkeys(("orbitals", "sites", "J", "U_prime", "vectors", "positions"), _WAYS[1:]),
    "double_counting": _WAYS[1:],
    "onsite": _WAYS[:2],
}


def dimension(table: LatticeSettings, files: Files) -> int:
    """The number of axes, as far as anything but the shape tells it."""
    if table.name or table.vectors:
        return len(NAMED[table.name].vectors if table.name else table.vectors or ())
    if table.wannier90:
        with suppress(InputError):  # which `unit_cell` reports
            is_used = np.abs(files.read(read_wannier90, table.wannier90).shifts).sum(axis=0)
            return int(np.flatnonzero(np.r_[True, is_used[1:]])[-1]) + 1
    return min(max((len(bond.get("cell", ())) for bond in table.hoppings or ()), default=1), 3) or 1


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
    if table.spinors and not table.wannier90:
        raise InputError(
            "system.spinors: is for a Wannier90 file; give a hopping a 2x2 value instead"
        )
    if table.spin_orbit and table.name != "honeycomb":
        raise InputError(
            "system.spin_orbit: is for the honeycomb lattice; give hoppings a 2x2 value"
        )
    naxis = len(shape := tuple(table.shape or ()))
    if table.name:
        width, t = len(NAMED[table.name].sites), 1.0 if table.t is None else table.t
        V = _bonds("V", table.V, width, naxis) if isinstance(table.V, list) else table.V or 0.0
        terms = table.U, t, table.t_prime or 0.0, V, table.onsite, table.delta
        cell = named_cell(table.name, shape, *terms)
        return with_spin_terms(cell, kane_mele(shape, table.spin_orbit) if table.spin_orbit else [])
    if table.wannier90:
        onsite, hoppings, *spin_terms = _from_wannier90(table, naxis, files, findings)
    else:
        width = table.orbitals or 1
        if width > limits.CELL_ORBITALS:
            raise InputError(f"system.orbitals: the limit is {limits.CELL_ORBITALS:,}")
        onsite = by_orbital("onsite", table.onsite, width)
        bonds = _bonds("hoppings", table.hoppings, width, naxis)
        parts = [pauli_parts(x[3] * np.eye(2) if np.ndim(x[3]) == 0 else x[3]) for x in bonds]
        hoppings, *spin_terms = (
            [(*bond[:3], own[k]) for bond, own in zip(bonds, parts, strict=True)] for k in range(4)
        )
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
    if table.wannier90 and not table.double_counting and not cell.is_correlated.all():
        findings.warnings.append(
            "the file's levels already hold the mean of the interaction, which U now adds again to "
            'the correlated orbitals alone; set system.double_counting to "fll", "amf" or "none"'
        )
    return with_spin_terms(cell, spin_terms)


def _from_wannier90(table: LatticeSettings, naxis: int, files: Files, findings: Findings) -> Any:
    """The levels, the hoppings, and of spinors the hoppings along x, y and z."""
    try:
        found = files.read(read_wannier90, str(table.wannier90))
        if table.spinors:
            matrices, *others = pauli_parts(found.spin_blocks(table.spinors))
        else:
            matrices, warnings = (found.matrices, ()) if table.imaginary else found.real_part()
            others = []
            findings.warnings += warnings
    except InputError as error:
        raise InputError(f"system.wannier90: {error}") from None
    if table.orbitals not in (None, width := matrices.shape[1]):
        raise InputError(f"system.orbitals: the Wannier90 file has {width}")
    if table.electrons is None and table.filling is None:
        raise InputError(
            "system.electrons: is missing, as is system.filling; a Wannier90 file gives neither"
        )
    terms = [wannier_terms(found.shifts, each, naxis) for each in others]
    # A bond to itself is counted twice.
    own = [[(a, a, (0,) * naxis, x / 2) for a, x in enumerate(levels)] for levels, _ in terms]
    spin_terms = [first + second for first, (_, second) in zip(own, terms, strict=True)]
    return *wannier_terms(found.shifts, matrices, naxis), *spin_terms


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
            bonds.append(
                (first, second, shift, np.array(bond["value"], object).astype(complex) * phase)
            )
    findings.raise_faults()
    return bonds

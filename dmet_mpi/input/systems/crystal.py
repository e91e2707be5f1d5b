"""Checking a crystal, and reducing it to numbers."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from pyscf.data.nist import BOHR

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.calculation import Outline
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.settings.schema import CrystalSettings
from dmet_mpi.input.settings.validation import Checked
from dmet_mpi.input.systems.bases import fitting_basis, or_file
from dmet_mpi.input.systems.frames import check_crystal_frame, own_frame
from dmet_mpi.integrals.periodic.cell import CrystalSystem
from dmet_mpi.systems.basis.choice import atom_sizes, check_cores, choose_basis, elements_of
from dmet_mpi.systems.basis.default_auxiliary import Element
from dmet_mpi.systems.basis.frozen_core import atom_cores
from dmet_mpi.systems.basis.pseudopotentials import choose_pseudo, crystal_basis_name
from dmet_mpi.systems.crystal.electrons import supercell_electrons
from dmet_mpi.systems.geometry.cell import check_cell, mesh_warnings
from dmet_mpi.systems.geometry.frame import Frame
from dmet_mpi.systems.geometry.placement import place_atoms


def outline_crystal(
    system: Checked[CrystalSettings], files: Files, findings: Findings, frame: Frame | None
) -> Outline:
    """`frame` is the geometry of a scan's point. Each step needs the one before it, so the first
    that has a fault is the last."""
    if not system.failed:
        with findings.collect():
            return _outline(system, files, Findings(warnings=findings.warnings), frame)
    return Outline()


def crystal_outline(data: CrystalSystem, sites: Array) -> Outline:
    """`sites` has the atom of each local orbital of a cell."""
    from pyscf.data.elements import charge

    atoms = np.array(list(map(charge, data.symbols))), data.coordinates
    spin, copies = data.nelec[0] - data.nelec[1], math.prod(data.kmesh)
    return Outline(len(data.symbols), sites, data.kmesh, spin, data, {}, atoms, copies)


def _cell(table: CrystalSettings, frame: Frame) -> Array:
    if (frame.cell is None) == (table.cell is None):
        raise InputError(
            "system.cell: is missing, and no file gives it, as CIF, POSCAR and extended XYZ do"
            if table.cell is None
            else "system.cell: the geometry file has a cell too; remove this key"
        )
    if table.cell is not None and list(map(len, table.cell)) != [3, 3, 3]:
        raise InputError(
            "system.cell: needs three vectors of three numbers; put a chain or a layer in a box"
        )
    return np.array(table.cell or frame.cell)


def _outline(
    system: Checked[CrystalSettings], files: Files, own: Findings, of_point: Frame | None
) -> Outline:
    table, (frame, resolved) = system.table, own_frame(system, files, own, of_point)
    own.raise_faults()
    assert frame is not None
    cell, symbols = _cell(table, frame), frame.symbols
    resolved |= {"cell": cell.tolist()} if of_point else {}
    check_crystal_frame(system, frame, own)
    with own.collect():
        vectors, coordinates = _in_bohr(table, frame, cell)
        own.warnings += [*frame.warnings, *mesh_warnings(table.kmesh, vectors, coordinates)]
    own.raise_faults()
    elements = _elements(table, tuple(dict.fromkeys(symbols)), files, own)
    auxiliary = fitting_basis(table, "density_fitting", elements, files, own)
    own.raise_faults()

    basis, copies = {each.symbol: each.shells for each in elements}, math.prod(table.kmesh)
    sizes = atom_sizes(elements, symbols)
    if copies * sizes.sum() > limits.LATTICE_SITES:
        raise InputError(
            f"system.kmesh: gives more orbitals than the limit, {limits.LATTICE_SITES:,}"
        )
    cores = atom_cores(table.frozen_core, elements, symbols)
    nelec = supercell_electrons(elements, symbols, cores, table.spin, copies)
    shifts, warnings = place_atoms(coordinates, vectors, table.kmesh, table.as_typed)
    own.warnings += warnings
    pseudo = {each.symbol: each.pseudo for each in elements if each.pseudo}
    parts = vectors, symbols, coordinates + shifts @ vectors, basis, pseudo, auxiliary
    data = CrystalSystem(
        *parts, tuple(table.kmesh), nelec, table.exxdiv == "ewald", table.localization, cores
    )
    sites = np.repeat(np.arange(len(symbols)), sizes - np.array(cores, dtype=int))
    return replace(crystal_outline(data, sites), resolved=resolved)


def _elements(
    table: CrystalSettings, symbols: tuple[str, ...], files: Files, own: Findings
) -> list[Element]:
    names, look_up = {}, or_file(partial(crystal_basis_name, elements=symbols), files)
    with own.collect("system.basis"):
        names = choose_basis(table.basis, symbols, look_up)
    with own.collect("system.pseudo"):
        pseudo, warnings = choose_pseudo(table.pseudo, names, table.as_typed)
    own.raise_faults()
    own.warnings += warnings if pseudo else check_cores(names, {}, None, table.check_basis)
    return elements_of(names, {}, pseudo)


def _in_bohr(table: CrystalSettings, frame: Frame, cell: Array) -> tuple[Array, Array]:
    """The cell's vectors and the atoms' positions."""
    if (table.fractional and not table.atoms) or frame.unit not in (None, table.unit):
        raise InputError(
            "system.unit and system.fractional: the geometry file fixes these; remove them"
        )
    factor = table.scale / (BOHR if table.unit == "angstrom" else 1.0)
    vectors = factor * cell
    coordinates = frame.coordinates @ vectors if table.fractional else factor * frame.coordinates
    check_cell(vectors, coordinates)
    if len(table.kmesh) != 3 or math.prod(table.kmesh) > limits.K_POINTS:
        raise InputError(
            f"system.kmesh: needs three numbers, as in [3, 3, 1], with at most {limits.K_POINTS:,} "
            "points in all"
        )
    return vectors, coordinates

"""Checking a crystal, and reducing it to numbers."""

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.calculation import Outline
from dmet_mpi.input.electrons import split_electrons
from dmet_mpi.input.elements import NUCLEAR_CHARGE
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.formats.geometry import Frame, parse_atoms
from dmet_mpi.input.formats.geometry.periodic import read_crystal
from dmet_mpi.input.settings.schema import CrystalSettings, MeanFieldSettings
from dmet_mpi.input.settings.validation import Checked
from dmet_mpi.input.systems.auxiliary import FREE_ATOM, auxiliary_bases, is_free_atom
from dmet_mpi.input.systems.basis import check_cores, library_name
from dmet_mpi.input.systems.basis_library import count_functions, load_basis
from dmet_mpi.input.systems.default_auxiliary import Element, usual_auxiliary_basis
from dmet_mpi.input.systems.frames import check_crystal_frame
from dmet_mpi.input.systems.frozen_core import frozen_orbitals
from dmet_mpi.input.systems.molecule import absolute
from dmet_mpi.input.systems.placement import moved_warnings, placing_shifts
from dmet_mpi.input.systems.pseudopotentials import choose_pseudo, crystal_basis
from dmet_mpi.integrals.periodic.cell import CrystalSystem

CLOSEST = 0.5  # bohr; nearer atoms are one atom given twice, as on both faces of the cell
DENSEST = 0.5  # cubic angstrom an atom; hydrogen at the centre of Jupiter has about that
VACUUM = 12.0  # bohr without atoms, across which nothing hops


def outline_crystal(
    system: Checked[CrystalSettings], files: Files, findings: Findings, frame: Frame | None
) -> Outline:
    """`frame` is the geometry of a scan's point; it stands in for the table's own."""
    table, own = system.table, Findings()
    if system.failed:
        return Outline()
    resolved = {key: absolute(getattr(table, key), files) for key in ("basis", "density_fitting")}
    with own.collect():
        is_point, frame = frame is not None, _with_cell(table, frame or _own_frame(table, files))
        if is_point and frame.cell is not None:
            resolved |= {"atoms": frame.as_text(), "cell": frame.cell.tolist(), "geometry": None}
        elif table.geometry:
            resolved["geometry"] = str(files.path(table.geometry))
        check_crystal_frame(system, frame, own)
        vectors, coordinates = _in_bohr(table, frame)
        own.warnings += [*frame.warnings, *_check_mesh(table.kmesh, vectors, coordinates)]
    names, pseudo, auxiliary = {}, {}, dict[str, Any]()
    if frame and not own.faults:
        elements = tuple(dict.fromkeys(frame.symbols))
        with own.collect("system.basis"):
            names = crystal_basis(table.basis, elements, files)
        with own.collect("system.pseudo"):
            pseudo = choose_pseudo(table.pseudo, names)
    if not (own.faults or pseudo):
        with own.collect():
            own.warnings += check_cores(names, {}, None, table.check_basis)
    basis = {symbol: load_basis(name, symbol) for symbol, name in names.items()}
    chosen = [Element(s, basis[s], library_name(names[s]), pseudo=pseudo.get(s)) for s in names]
    if frame and not own.faults:
        with own.collect("system.density_fitting"):
            auxiliary = auxiliary_bases(table.density_fitting, chosen, files, own, correlates=True)

    def outline(points: Array, pseudo: dict[str, Any], auxiliary: dict[str, Any]) -> Outline:
        assert frame is not None
        nelec, cores, sites = _electrons(table, frame.symbols, basis, pseudo)
        parts = vectors, frame.symbols, points, basis, pseudo, auxiliary, tuple(table.kmesh), nelec
        data = CrystalSystem(*parts, table.exxdiv == "ewald", table.localization, cores)
        return replace(crystal_outline(data, sites), resolved=resolved)

    found = Outline()
    if frame and not own.faults:
        with own.collect():
            shifts = placing_shifts(coordinates, vectors)
            own.warnings += moved_warnings(shifts, table.kmesh)
            found = outline(coordinates + shifts @ vectors, pseudo, auxiliary)
            is_unnamed = is_free_atom(table.density_fitting or FREE_ATOM)
            usual = {e.symbol: usual_auxiliary_basis(e) for e in chosen if is_unnamed}
            former = choose_pseudo(table.pseudo, names, is_checked=False), auxiliary | usual
            if shifts.any() or former != (pseudo, auxiliary):
                with suppress(InputError):
                    found = replace(found, former=outline(coordinates, *former))
    findings.faults += own.faults
    findings.warnings += own.warnings
    return found


def crystal_outline(data: CrystalSystem, sites: Array) -> Outline:
    """`sites` has the atom of each local orbital of a cell."""
    from pyscf.data.elements import charge

    atoms = np.array(list(map(charge, data.symbols))), data.coordinates
    spin, copies = data.nelec[0] - data.nelec[1], math.prod(data.kmesh)
    return Outline(len(data.symbols), sites, data.kmesh, spin, data, {}, atoms, copies)


def with_moments(data: CrystalSystem, table: MeanFieldSettings) -> tuple[CrystalSystem, str]:
    """The crystal with its starting moments, and the method of the mean field."""
    if table.period or table.magnetic_cell or table.start not in (None, "neel", "moments"):
        raise InputError(
            'mean_field: a crystal takes start = "neel", or moments for the atoms of its cell'
        )
    if (table.moments or table.start == "moments") and len(table.moments or ()) != len(
        data.symbols
    ):
        raise InputError(f"mean_field.moments: needs one for each of the {len(data.symbols)} atoms")
    magnetic = bool(table.start or table.moments)
    if magnetic and table.method == "rhf":
        raise InputError('mean_field.method: a magnetic start needs "uhf"')
    moments = np.array(table.moments or [1, -1][: len(data.symbols)])
    if magnetic and data.nelec[0] == data.nelec[1] and (moments > 0).any() != (moments < 0).any():
        raise InputError(
            "mean_field: each spin keeps its electrons, so moments of one sign in every cell need "
            "system.spin; an antiferromagnet needs its magnetic cell"
        )
    method = table.method or ("uhf" if magnetic or data.nelec[0] != data.nelec[1] else "rhf")
    return replace(data, moments=tuple(moments.tolist()) if table.moments else None), method


def _own_frame(table: CrystalSettings, files: Files) -> Frame:
    given = [key for key in ("atoms", "geometry") if getattr(table, key)]
    if len(given) != 1:
        raise InputError("system: a crystal needs exactly one of atoms and geometry (a file)")
    findings, frames = Findings(), []
    with findings.collect(f"system.{given[-1]}"):
        frames = (
            [parse_atoms(table.atoms)]
            if table.atoms
            else files.read(read_crystal, str(table.geometry), files.deadline)
        )
        if len(frames) > 1:
            raise InputError(
                f"has {len(frames)} frames; keep one, or scan them with scan.geometries"
            )
    findings.raise_faults()
    return frames[0]


def _with_cell(table: CrystalSettings, frame: Frame) -> Frame:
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
    return replace(frame, cell=np.array(table.cell)) if table.cell else frame


def _in_bohr(table: CrystalSettings, frame: Frame) -> tuple[Array, Array]:
    assert frame.cell is not None
    if (table.fractional and not table.atoms) or frame.unit not in (None, table.unit):
        raise InputError(
            "system.unit and system.fractional: the geometry file fixes these; remove them"
        )
    factor = table.scale / (BOHR if table.unit == "angstrom" else 1.0)
    vectors = factor * frame.cell
    if np.linalg.svd(vectors, compute_uv=False)[-1] < CLOSEST:
        raise InputError(
            "system.cell: the vectors span next to no volume; put a chain or a layer in a box"
        )
    if (volume := abs(np.linalg.det(vectors * BOHR)) / len(frame.symbols)) < DENSEST:
        raise InputError(
            f"system.cell: its volume is too small, at {volume:.2g} cubic angstrom an atom; "
            "are the lengths in nanometres?"
        )
    coordinates = frame.coordinates @ vectors if table.fractional else factor * frame.coordinates
    inside = coordinates @ np.linalg.inv(vectors) % 1 @ vectors
    images = np.array(list(itertools.product((0, -1, 1), repeat=3))) @ vectors
    distances, nearest = KDTree((images[:, None] + inside).reshape(-1, 3)).query(inside, k=2)
    if distances[atom := int(distances[:, 1].argmin()), 1] < CLOSEST:
        first, second = sorted(nearest[atom] % len(inside))
        raise InputError(
            f"system.atoms: atoms {first} and {second} coincide, perhaps across the cell's edge"
        )
    return vectors, coordinates


def _check_mesh(kmesh: list[int], vectors: Array, coordinates: Array) -> list[str]:
    if len(kmesh) != 3 or math.prod(kmesh) > limits.K_POINTS:
        raise InputError(
            f"system.kmesh: needs three numbers, as in [3, 3, 1], with at most {limits.K_POINTS:,} "
            "points in all"
        )
    inverse = np.linalg.inv(vectors)
    layers = np.sort(coordinates @ inverse % 1, axis=0)
    gaps = np.diff(layers, axis=0, append=layers[:1] + 1).max(axis=0) / np.linalg.norm(
        inverse, axis=0
    )
    return [
        f"system.kmesh: has {kmesh[axis]} points along axis {axis}, across a vacuum; 1 would do"
        for axis in np.flatnonzero((gaps > VACUUM) & np.greater(kmesh, 1))
    ]


def _electrons(
    table: CrystalSettings, symbols: tuple[str, ...], basis: dict[str, Any], pseudo: dict[str, Any]
) -> tuple[tuple[int, int], tuple[int, ...], Array]:
    """Those of the supercell, each atom's frozen orbitals, and the atom of each other orbital."""
    own = [sum(pseudo[s][0]) if pseudo else NUCLEAR_CHARGE[s] for s in symbols]
    elements = (Element(s, basis[s], pseudo=pseudo.get(s)) for s in symbols)
    cores = tuple(frozen_orbitals(table.frozen_core, each) for each in elements)
    sizes, copies = np.array([count_functions(basis[s]) for s in symbols]), math.prod(table.kmesh)
    if copies * sizes.sum() > limits.LATTICE_SITES:
        raise InputError(
            f"system.kmesh: gives more orbitals than the limit, {limits.LATTICE_SITES:,}"
        )
    keys = "system.kmesh", "system.spin (over all cells of the mesh)"
    nelec = split_electrons(copies * sum(own), copies * table.spin, copies * int(sizes.sum()), keys)
    if min(nelec) <= copies * sum(cores) > 0:
        raise InputError("system.frozen_core: leaves a spin without electrons; set it to false")
    return nelec, cores, np.repeat(np.arange(len(symbols)), sizes - cores)

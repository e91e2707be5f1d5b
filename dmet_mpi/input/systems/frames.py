"""A geometry: where the input has it, its coordinates in bohr, and whether it is to be trusted."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf.data.nist import BOHR

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, abridged
from dmet_mpi.input.formats.geometry.detection import read_crystal, read_geometry
from dmet_mpi.input.formats.geometry.frame import NAME_THE_COLUMNS, parse_atoms
from dmet_mpi.input.settings.schema import CrystalSettings, MoleculeSettings
from dmet_mpi.input.settings.validation import Checked
from dmet_mpi.spelling import listed, quoted
from dmet_mpi.systems.elements import composition, formula_of
from dmet_mpi.systems.geometry.frame import Frame
from dmet_mpi.systems.geometry.plausibility import (
    COINCIDENT,
    NATURAL,
    coinciding,
    doubtful_labels,
    misplaced_column,
    strain,
)

_IN_BOHR = re.compile(  # "a.u." alone is more often the unit of an energy
    r"(?<![/*])\bbohrs?\b|atomic units|(coord\w*|geometry|units?)\W+(in )?(a\.?u\b|atomic\b)",
    re.IGNORECASE,
)


def own_frame(
    system: Checked[Any], files: Files, findings: Findings, of_point: Frame | None
) -> tuple[Frame | None, dict[str, Any]]:
    """The geometry of a molecule or a crystal, and the keys of [system] that it replaces. That
    of a scan's point stands in for the table's own."""
    table = system.table
    if of_point is not None:
        return of_point, {"atoms": of_point.as_text(), "geometry": None}
    if table.atoms is not None and table.geometry is not None:
        findings.faults.append("system: give only one of atoms and geometry")
    elif table.atoms is not None:
        with findings.collect("system.atoms"):
            return parse_atoms(table.atoms), {}
    elif table.geometry is not None:
        with findings.collect("system.geometry"):
            frames = read_frames(table.kind, table.geometry, files)
            if len(frames) > 1:
                raise InputError(
                    f"{table.geometry} has {len(frames)} frames; keep one, or run them all as a "
                    f'scan: [scan] geometries = "{table.geometry}"'
                )
            return frames[0], {}
    elif system.usable("atoms", "geometry"):
        findings.faults.append(f"system: a {table.kind} needs atoms (text) or geometry (a file)")
    return None, {}


def moved_frame(
    system: Checked[MoleculeSettings], files: Files, of_point: Frame | None, coordinates: Array
) -> Frame:
    """The geometry of `own_frame` with other coordinates, which are given in bohr."""
    frame = own_frame(system, files, Findings(), of_point)[0]
    assert frame is not None
    unit = frame.unit or system.table.unit
    return replace(frame, coordinates=coordinates * (BOHR if unit == "angstrom" else 1.0))


def read_frames(kind: str, name: str, files: Files) -> list[Frame]:
    return files.read(read_crystal if kind == "crystal" else read_geometry, name, files.deadline)


def in_bohr(system: Checked[MoleculeSettings], frame: Frame, findings: Findings) -> Array:
    """(natom, 3) in bohr."""
    unit, key = frame.unit or system.table.unit, "atoms" if system.table.atoms else "geometry"
    if system.given("unit") and unit != system.table.unit:
        findings.faults.append(f"system.unit: the geometry file is in {unit}; remove this key")
    coordinates = frame.coordinates / (BOHR if unit == "angstrom" else 1.0)
    to_bohr = 1 / BOHR if unit == "angstrom" else 1.0
    further = [] if frame.further is None else [frame.further[:, :3]]
    if column := misplaced_column(
        frame.symbols, np.hstack([frame.coordinates, *further]) * to_bohr
    ):
        findings.faults.append(
            f"system.{key}: {frame.rows[0][0]}: the bond lengths say that x is in column "
            f"{column + 2}, after an extra column; {NAME_THE_COLUMNS}"
        )
    doubts, warnings = doubtful_labels(frame.symbols, frame.rows, coordinates)
    findings.warnings += [*frame.warnings, *warnings]
    _confirm_atoms(system, frame, [*frame.doubts, *doubts], findings)
    if not system.given("unit") and len(coordinates) > 1 and _IN_BOHR.search(frame.comment):
        # The comment may speak of another quantity, which ordinary bonds in angstrom would show.
        is_ordinary = strain(frame.symbols, coordinates) < NATURAL
        (findings.warnings if is_ordinary else findings.faults).append(
            "system.unit: the XYZ comment speaks of bohr, but the default is angstrom; set this "
            "key to say which the coordinates are in"
        )
    if close := [f"{i} and {j}" for i, j in coinciding(coordinates)]:
        findings.faults.append(
            f"system.{key}: atoms {listed(close)} coincide (closer than {COINCIDENT} bohr, "
            "counting from 0); move or remove one"
        )
    return coordinates


def check_crystal_frame(system: Checked[CrystalSettings], frame: Frame, findings: Findings) -> None:
    """Refuse what a crystal's file says and the run would not heed."""
    said = {key: each.words for key, each in frame.stated.items() if each.value != 0}
    doubts = list(frame.doubts)
    if "charge" in said:
        doubts.append(f"{said['charge']}, but a crystal's cell is neutral; remove that")
    _confirm_atoms(system, frame, doubts, findings)
    if "spin" in said and not system.given("spin"):
        findings.faults.append(
            f"system.spin: {said['spin']}, but a crystal takes no moments from its file; set "
            "system.spin, which is 0 for an antiferromagnet, and mean_field.moments"
        )


def _confirm_atoms(
    system: Checked[Any], frame: Frame, doubts: Sequence[str], findings: Findings
) -> None:
    """Doubts about the atoms are faults, unless `system.formula` says that they are as read."""
    given, found = system.table.formula, formula_of(frame.symbols)
    key = "atoms" if system.table.atoms else "geometry"
    if not system.given("formula"):
        confirm = f'If the atoms are right as read, confirm them with system.formula = "{found}"'
        findings.faults += abridged([f"system.{key}: {doubt}. {confirm}" for doubt in doubts])
    elif given and all(composition(each) != Counter(frame.symbols) for each in given.split(",")):
        findings.faults.append(f"system.formula: is {quoted(given)}, but the atoms are {found}")

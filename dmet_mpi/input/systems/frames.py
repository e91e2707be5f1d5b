"""A geometry: where the input has it, its coordinates in bohr, and whether it is to be trusted."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.elements import composition, formula_of
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, abridged, listed, quoted
from dmet_mpi.input.formats.geometry import Frame, parse_atoms, read_geometry
from dmet_mpi.input.formats.geometry.misreads import NATURAL, doubts_about, strain
from dmet_mpi.input.settings.schema import CrystalSettings, MoleculeSettings
from dmet_mpi.input.settings.validation import Checked

_COINCIDENT = 0.1  # bohr
_IN_BOHR = re.compile(  # "a.u." alone is more often the unit of an energy
    r"(?<![/*])\bbohrs?\b|(coord\w*|geometry|units?)\W+(in )?(a\.?u\b|atomic\b)", re.IGNORECASE
)


def own_frame(
    system: Checked[MoleculeSettings], files: Files, findings: Findings
) -> tuple[Frame | None, dict[str, Any]]:
    table = system.table
    if table.atoms is not None and table.geometry is not None:
        findings.faults.append("system: give only one of atoms and geometry")
    elif table.atoms is not None:
        with findings.collect("system.atoms"):
            return parse_atoms(table.atoms), {}
    elif table.geometry is not None:
        with findings.collect("system.geometry"):
            frames = files.read(read_geometry, table.geometry, files.deadline)
            if len(frames) > 1:
                raise InputError(
                    f"{table.geometry} has {len(frames)} frames; keep one, or run them all as a "
                    f'scan: [scan] geometries = "{table.geometry}"'
                )
            return frames[0], {"geometry": str(files.path(table.geometry))}
    elif system.usable("atoms", "geometry"):
        findings.faults.append("system: a molecule needs atoms (text) or geometry (a file)")
    return None, {}


def in_bohr(system: Checked[MoleculeSettings], frame: Frame, findings: Findings) -> Array:
    """(natom, 3) in bohr."""
    unit, key = frame.unit or system.table.unit, "atoms" if system.table.atoms else "geometry"
    if system.given("unit") and unit != system.table.unit:
        findings.faults.append(f"system.unit: the geometry file is in {unit}; remove this key")
    coordinates = frame.coordinates / (BOHR if unit == "angstrom" else 1.0)
    findings.warnings += frame.warnings
    doubts = doubts_about(frame, 1 / BOHR if unit == "angstrom" else 1.0, f"system.{key}", findings)
    _confirm_atoms(system, frame, [*frame.doubts, *doubts], findings)
    if not system.given("unit") and len(coordinates) > 1 and _IN_BOHR.search(frame.comment):
        # The comment may speak of another quantity, which ordinary bonds in angstrom would show.
        is_ordinary = strain(frame.symbols, coordinates) < NATURAL
        (findings.warnings if is_ordinary else findings.faults).append(
            "system.unit: the XYZ comment speaks of bohr, but the default is angstrom; set this "
            "key to say which the coordinates are in"
        )
    # The tree is slow on many equal points, so those are found by sorting.
    points, first, copy_of = np.unique(coordinates, axis=0, return_index=True, return_inverse=True)
    pairs = {(int(first[point]), atom) for atom, point in enumerate(copy_of.ravel())}
    distances, neighbours = KDTree(points).query(points, k=2)
    pairs |= {tuple(sorted(first[n].tolist())) for n in neighbours[distances[:, 1] < _COINCIDENT]}
    if close := [f"{i} and {j}" for i, j in sorted(pairs) if i != j]:
        findings.faults.append(
            f"system.{key}: atoms {listed(close)} coincide (closer than {_COINCIDENT} bohr, "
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

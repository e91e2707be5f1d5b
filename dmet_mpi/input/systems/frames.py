"""A molecule's geometry: where the input has it, and its coordinates in bohr."""

import re
from typing import Any

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, listed
from dmet_mpi.input.formats.geometry import Frame, parse_atoms, read_geometry
from dmet_mpi.input.formats.geometry.misreads import check_reading
from dmet_mpi.input.settings.schema import MoleculeSettings
from dmet_mpi.input.settings.validation import Checked

_COINCIDENT = 0.1  # bohr
_IN_BOHR = re.compile(  # "a.u." alone is more often the unit of an energy
    r"\bbohrs?\b|(coord\w*|geometry|units?)\W+(in )?(a\.?u\b|atomic\b)", re.IGNORECASE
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
    check_reading(frame, 1 / BOHR if unit == "angstrom" else 1.0, f"system.{key}", findings)
    if not system.given("unit") and _IN_BOHR.search(frame.comment):
        findings.warnings.append(
            "the XYZ comment speaks of bohr, but the coordinates are read as angstrom; "
            "set system.unit to say which they are"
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

"""Checking what surrounds a molecule: its point charges and its solvent."""

import numpy as np
from pyscf.data.nist import BOHR

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.formats.charges import read_charges
from dmet_mpi.input.settings.schema import MoleculeSettings
from dmet_mpi.systems.geometry.frame import Frame
from dmet_mpi.systems.geometry.point_charges import refuse_close_charges
from dmet_mpi.systems.molecule.solvents import dielectric_constant


def surroundings_of(
    table: MoleculeSettings,
    frame: Frame,
    nuclei: dict[int, Array],
    files: Files,
    findings: Findings,
) -> tuple[Array | None, float | None]:
    """The point charges, and the solvent's dielectric constant."""
    charges, dielectric = None, None
    with findings.collect("system.point_charges"):
        charges = _point_charges(table, frame, files)
        if charges is not None:
            refuse_close_charges(charges, nuclei)
    if table.solvent:
        with findings.collect("system.solvent"):
            dielectric = dielectric_constant(table.solvent)
            if table.ghosts or table.monomers or charges is not None:
                raise InputError(
                    "its cavity would not enclose the ghosts, monomers or point charges as it "
                    "should; take those in the gas phase, and add the solvation energy"
                )
    return charges, dielectric


def _point_charges(table: MoleculeSettings, frame: Frame, files: Files) -> Array | None:
    """The rows (x, y, z, q) in bohr: the input's, or else those of the geometry file."""
    given, rows, unit = table.point_charges, frame.point_charges, frame.unit or table.unit
    if isinstance(given, str):
        rows, is_orcas = files.read(read_charges, given)
        unit = "angstrom" if is_orcas else unit
    elif given is not None:
        rows = np.array(given, dtype=float)
    if rows is None or not len(rows):
        return None
    if frame.point_charges is not None and not np.array_equal(rows, frame.point_charges):
        raise InputError("the Gaussian input has other background charges; give them in one place")
    scale = 1 / BOHR if unit == "angstrom" else 1.0
    return rows * [scale, scale, scale, 1]

"""Checking what surrounds a molecule: its point charges and its solvent."""

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, listed, quoted
from dmet_mpi.input.formats.charges import read_charges
from dmet_mpi.input.formats.geometry import Frame
from dmet_mpi.input.settings.schema import MoleculeSettings
from dmet_mpi.input.spelling import match, nearest

CLOSEST = 0.5  # bohr; a charge that is nearer to a nucleus stands in that atom's place
ABBREVIATIONS = {
    "h2o": "water",
    "dmso": "dimethylsulfoxide",
    "dmf": "N,N-dimethylformamide",
    "thf": "tetrahydrofuran",
    "dcm": "dichloromethane",
    "hexane": "n-hexane",
}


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
            _refuse_close_charges(charges, nuclei)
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


def _refuse_close_charges(charges: Array, nuclei: dict[int, Array]) -> None:
    """`nuclei` has the position of each atom that is no ghost."""
    distances, closest = KDTree(list(nuclei.values())).query(charges[:, :3])
    if len(near := np.flatnonzero(distances < CLOSEST)):
        atoms = list(nuclei)
        pairs = listed([f"charge {k} on atom {atoms[closest[k]]}" for k in near])
        raise InputError(f"puts {pairs} (within {CLOSEST} bohr, counting from 0); remove those")


def dielectric_constant(solvent: str | float) -> float:
    """A name is looked up in PySCF's copy of the Minnesota solvent descriptors."""
    if not isinstance(solvent, str):
        return solvent
    from pyscf.solvent.smd import solvent_db

    names = [name for name in solvent_db if name]
    if name := match(ABBREVIATIONS.get(match(solvent, ABBREVIATIONS) or "", solvent), names):
        return float(solvent_db[name][5])
    close = nearest(solvent, names, cutoff=0.8)
    cure = f"did you mean {close}?" if close else "give its dielectric constant"
    raise InputError(f"{quoted(solvent)} is not one of PySCF's solvents; {cure}")

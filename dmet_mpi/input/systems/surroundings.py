"""Checking what surrounds a molecule: its point charges and its solvent."""

from pathlib import Path

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, listed, quoted
from dmet_mpi.input.formats.geometry import Frame
from dmet_mpi.input.settings.schema import MoleculeSettings
from dmet_mpi.input.spelling import match, nearest, number
from dmet_mpi.input.text import read_text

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
    if table.point_charges:
        with findings.collect("system.point_charges"):
            scale = 1 / BOHR if (frame.unit or table.unit) == "angstrom" else 1.0
            charges = point_charges(table.point_charges, scale, nuclei, files)
    if table.solvent:
        with findings.collect("system.solvent"):
            dielectric = dielectric_constant(table.solvent)
            if table.ghosts or table.monomers or table.point_charges:
                raise InputError(
                    "its cavity would not enclose the ghosts, monomers or point charges as it "
                    "should; take those in the gas phase, and add the solvation energy"
                )
    return charges, dielectric


def point_charges(
    given: str | list[list[float]], scale: float, nuclei: dict[int, Array], files: Files
) -> Array:
    """The rows (x, y, z, q) in bohr. `scale` is the input's unit in bohr, and `nuclei` has the
    position of each atom that is no ghost."""
    rows = files.read(read_charges, given) if isinstance(given, str) else given
    charges = np.array(rows, dtype=float) * [scale, scale, scale, 1]
    distances, closest = KDTree(list(nuclei.values())).query(charges[:, :3])
    if len(near := np.flatnonzero(distances < CLOSEST)):
        atoms = list(nuclei)
        pairs = listed([f"charge {k} on atom {atoms[closest[k]]}" for k in near])
        raise InputError(f"puts {pairs} (within {CLOSEST} bohr, counting from 0); remove those")
    return charges


def read_charges(path: Path) -> list[list[float]]:
    """Lines of x, y, z and q. A line with their number may come first, and # begins a comment."""
    rows, stated = list[list[float]](), None
    for index, line in enumerate(read_text(path, limits.XYZ_BYTES).splitlines(), 1):
        words = line.partition("#")[0].replace(",", " ").split()
        row = [x for x in map(number, words) if x is not None and abs(x) <= limits.MAGNITUDE]
        if len(row) == len(words) == 4:
            rows.append(row)
        elif len(row) == len(words) == 1 and not rows and stated is None:
            stated = row[0]
        elif words:
            raise InputError(f"{path.name}, line {index}: {quoted(line)} is not x, y, z and q")
    if not rows or stated not in (None, len(rows)):
        said = "" if stated is None else f", but its first line says {stated:g}"
        raise InputError(f"{path.name} has {len(rows)} charges{said}")
    if stated is not None and _has_charge_first(np.array(rows)):
        raise InputError(
            f"{path.name} seems to have q before x, y and z, as ORCA's files do; put q last"
        )
    return rows


def _has_charge_first(rows: Array) -> bool:
    """Charges are small and take few values, while coordinates spread."""
    sizes = np.abs(rows).max(axis=0)
    return bool(sizes[0] <= 4 < sizes[3])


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

"""The dielectric constants of solvents, by their names."""

from dmet_mpi.errors import InputError
from dmet_mpi.spelling import match, nearest, quoted

ABBREVIATIONS = {
    "h2o": "water",
    "dmso": "dimethylsulfoxide",
    "dmf": "N,N-dimethylformamide",
    "thf": "tetrahydrofuran",
    "dcm": "dichloromethane",
    "hexane": "n-hexane",
}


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

"""The basis sets that a molecule or a crystal names, from libraries and from files."""

from pathlib import Path
from typing import Any

from dmet_mpi.input import limits
from dmet_mpi.input.files import Files, is_file_name
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.text import naming, read_text
from dmet_mpi.systems.basis.auxiliary import auxiliary_bases, correlation_bases
from dmet_mpi.systems.basis.default_auxiliary import Element
from dmet_mpi.systems.basis.library import LookUp, Shells, basis_name
from dmet_mpi.systems.basis.nwchem import BasisFile, parse_basis


def or_file(look_up: LookUp, files: Files) -> LookUp:
    """The look-up of a library's names, extended to the names of files."""
    return lambda name: files.read(_read_basis, name) if is_file_name(name) else look_up(name)


def fitting_basis(
    table: Any,
    key: str,
    elements: list[Element],
    files: Files,
    findings: Findings,
    correlates: bool = True,
) -> dict[str, Shells]:
    """The auxiliary basis of this key of [system]. It is empty after a fault."""
    written, look_up = getattr(table, key), or_file(basis_name, files)
    written = written if isinstance(written, str) else None
    with findings.collect(f"system.{key}"):
        found, warnings = (
            auxiliary_bases(written, elements, look_up, correlates)
            if key == "density_fitting"
            else correlation_bases(written, elements, look_up)
        )
        findings.warnings += [f"system.{key}: {warning}" for warning in warnings]
        return found
    return {}


def _read_basis(path: Path) -> BasisFile:
    with naming(path):
        return parse_basis(read_text(path, limits.BASIS_BYTES), path.name)

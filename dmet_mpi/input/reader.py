"""Reading an input file, or a dict of its tables."""

import os
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Input
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.recipe import calculation_of
from dmet_mpi.input.resolve import check_tables
from dmet_mpi.input.scan import load_scan
from dmet_mpi.input.settings.bare_accuracy import with_mp2_bath
from dmet_mpi.input.settings.schema import CrystalSettings, MoleculeSettings, Table
from dmet_mpi.input.settings.source import Tables, apply_override, plain, read_file
from dmet_mpi.input.settings.stored import Stored, nothing_stored, with_stored
from dmet_mpi.input.settings.validation import name_tables, system_model
from dmet_mpi.spelling import match, quoted

SLOW_IMPORTS: dict[type[Table] | None, str] = {
    MoleculeSettings: "dmet_mpi.systems.molecule.hamiltonian",
    CrystalSettings: "dmet_mpi.systems.crystal.hamiltonian",
}


def load_input(
    source: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Sequence[str] = (),
    deadline: Deadline | None = None,
    load_module: Callable[[str], object] = import_module,
    stored: Stored = nothing_stored,
    allows_ghf: bool = True,
    has_own_method: bool = False,
) -> Input:
    """Read and check a TOML file, or a dict of its tables, with `KEY=VALUE` overrides on top.

    Raises one `InputError` with every fault. `load_module` is told the slow import that the system
    needs as soon as that is known, so that all ranks can make it at once. Unless the caller
    `allows_ghf`, a lattice's default mean field is collinear. `has_own_method` says that it brings
    a solver, a bath or an update.
    """
    if isinstance(source, Mapping):
        tables, files = plain(source), Files(Path(), deadline)
    elif isinstance(source, str | os.PathLike):
        path = Path(os.fsdecode(source))
        tables, files = read_file(path), Files(path.parent, deadline)
    else:
        raise InputError(f"the input must be a file's path or a dict, not {quoted(source)}")

    files.allows_ghf, findings = allows_ghf, Findings()
    overridden = []
    for override in [overrides] if isinstance(overrides, str) else overrides:
        with findings.collect():
            overridden.append(".".join(apply_override(tables, override)))
    tables = name_tables(tables, findings)
    tables = with_mp2_bath(tables) if has_own_method else tables
    _locate_scratch(tables.get("solver", {}), files)
    system = system_kind(tables, ("hubbard", "lattice", "molecule", "crystal", "fcidump"), findings)
    if system in SLOW_IMPORTS:
        load_module(SLOW_IMPORTS[system])
    if "scan" in tables:
        _refuse_overridden_scan(tables["scan"], overridden, findings)
        return load_scan(tables, system, files, findings, stored)

    checked = check_tables(with_stored(tables, stored(None)), system, findings)
    calculation = calculation_of(checked, files, findings)
    findings.raise_faults()
    assert calculation is not None
    return Input(calculation.settings, (calculation,))


def _locate_scratch(solver: Tables, files: Files) -> None:
    """Take a relative folder from the input's. Its variables stay, for each rank to expand."""
    name = solver.get(key := match("scratch", solver) or "")
    if isinstance(name, str) and os.path.expandvars(name.strip())[:1] not in ("", "/", "$"):
        solver[key] = str(files.path(name))


def system_kind(tables: Tables, kinds: tuple[str, ...], findings: Findings) -> type[Table] | None:
    if tables.get("system"):
        return system_model(tables["system"], kinds, findings)
    findings.faults.append(f"system: add a table [system] with kind = one of {', '.join(kinds)}")
    return None


def _refuse_overridden_scan(scan: Tables, overridden: Sequence[str], findings: Findings) -> None:
    """An override that the scan would undo must not pass as if it had been applied."""
    key = scan.get(match("key", scan) or "")
    scanned = [key] if isinstance(key, str) else []
    if match("geometries", scan):
        scanned += ["system.atoms", "system.geometry"]
    for name in filter(None, (match(key, scanned) for key in overridden)):
        findings.faults.append(
            f"--set {name}: the scan sets this key; add --set scan=null to run without the scan"
        )

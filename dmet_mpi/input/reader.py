"""The two ways in: an input file or dict, and the tables of `from_pyscf`."""

import os
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation, Input, Outline
from dmet_mpi.input.deadline import Deadline
from dmet_mpi.input.electrons import split_electrons
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, quoted
from dmet_mpi.input.recipe import calculation_of
from dmet_mpi.input.resolve import check_tables, resolve
from dmet_mpi.input.scan import load_scan
from dmet_mpi.input.settings.schema import CrystalSettings, MoleculeSettings, PyscfSettings, Table
from dmet_mpi.input.settings.source import Tables, apply_override, plain, read_file
from dmet_mpi.input.settings.stored import Stored, nothing_stored, with_stored
from dmet_mpi.input.settings.validation import check_table, name_tables, system_model
from dmet_mpi.input.spelling import match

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
) -> Input:
    """Read and check a TOML file, or a dict of its tables, with `KEY=VALUE` overrides on top.

    Raises one `InputError` with every fault. `load_module` is told the slow import that the system
    needs as soon as that is known, so that all ranks can make it at once. Unless the caller
    `allows_ghf`, a lattice's default mean field is collinear.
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
    _locate_scratch(tables.get("solver", {}), files)
    system = _system(tables, ("hubbard", "lattice", "molecule", "crystal", "fcidump"), findings)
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


def external_calculation(
    tables: Mapping[str, Any],
    orbital_sites: ArrayLike,
    nelec: tuple[int, int],
    data: Any = None,
    atoms: tuple[Array, Array] | None = None,
) -> Calculation:
    """Check tables whose system, of kind "pyscf", exists already as `data`.

    `orbital_sites` (norb,) gives each local orbital's atom; `nelec` is (N_alpha, N_beta).
    """
    sites, spin = np.asarray(orbital_sites, dtype=int), int(nelec[0] - nelec[1])
    findings, outline = Findings(), Outline()
    with findings.collect():
        split_electrons(int(sum(nelec)), spin, len(sites), ("mol.charge", "mol.spin"))
    if len(sites):
        outline = Outline(int(sites.max()) + 1, sites, None, spin, data, {}, atoms)
    return external_outline(tables, outline, findings)


def external_outline(
    tables: Mapping[str, Any], outline: Outline, findings: Findings | None = None
) -> Calculation:
    findings = findings or Findings()
    named = name_tables(plain(tables), findings)
    if "scan" in named:
        findings.faults.append("scan: a PySCF object is one calculation; loop over objects instead")
    checked = check_tables(named, _system(named, ("pyscf",), findings), findings)
    calculation = resolve(checked, outline, findings)
    findings.raise_faults()
    assert calculation is not None
    return calculation


def external_settings(table: Mapping[str, Any]) -> PyscfSettings:
    """Check the [system] table of `from_pyscf`, which is needed before its system can exist."""
    findings = Findings()
    checked = check_table("system", PyscfSettings, plain(table), findings)
    findings.raise_faults()
    return checked.table


def _locate_scratch(solver: Tables, files: Files) -> None:
    """Take a relative folder from the input's. Its variables stay, for each rank to expand."""
    name = solver.get(key := match("scratch", solver) or "")
    if isinstance(name, str) and os.path.expandvars(name.strip())[:1] not in ("", "/", "$"):
        solver[key] = str(files.path(name))


def _system(tables: Tables, kinds: tuple[str, ...], findings: Findings) -> type[Table] | None:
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

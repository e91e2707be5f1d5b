"""An input's calculation, with those that go with it: in a smaller basis, and of each monomer."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dmet_mpi.input.calculation import SMALL_BASIS, Calculation, monomer_name
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, listed
from dmet_mpi.input.resolve import CheckedTables, outline_system, resolve
from dmet_mpi.input.settings.basis_limit import BasisLimit
from dmet_mpi.input.settings.schema import MoleculeSettings
from dmet_mpi.input.settings.theory import has_theory

if TYPE_CHECKING:
    from dmet_mpi.input.formats.geometry import Frame

NO_MONOMERS = dict.fromkeys(("monomers", "monomer_charges", "monomer_spins"))


def calculation_of(
    checked: CheckedTables, files: Files, findings: Findings, frame: "Frame | None" = None
) -> Calculation | None:
    """None after any fault. `frame` is the geometry of a scan's point."""
    whole = _to_basis_limit(checked, files, findings, frame)
    if whole is None or not isinstance(system := whole.settings.system, MoleculeSettings):
        return whole
    companions = dict(whole.companions)
    for index, keys in enumerate(_monomers(system, len(whole.data.symbols), findings)):
        own, tables = Findings(), _as_companion(checked, **keys)
        if "active" in tables:  # a monomer is in its own ground state
            tables = _changed(tables, "active", spin=None, roots=1)
        if monomer := _to_basis_limit(tables, files, own, frame):
            companions[monomer_name(index)] = replace(monomer, warnings=())
        findings.faults += [
            f"system.monomers[{index}]: {fault}".replace(
                "system.charge", "monomer_charges"
            ).replace("system.spin", "monomer_spins")
            for fault in own.faults
        ]
    labels = whole.settings.active and whole.settings.active.orbitals or ()
    if companions and any(isinstance(each, int) for each in labels):
        findings.faults.append(
            "active.orbitals: an index means another orbital in a monomer or a smaller basis; use "
            'labels such as "2 C 2pz"'
        )
    return None if findings.faults else replace(whole, companions=companions)


def _to_basis_limit(
    checked: CheckedTables, files: Files, findings: Findings, frame: "Frame | None"
) -> Calculation | None:
    def in_basis(tables: CheckedTables, found: Findings) -> Calculation | None:
        return resolve(tables, outline_system(tables, files, found, frame), found)

    system, limit = checked.get("system"), None
    if not system or not (basis := getattr(system.table, "basis", None)):
        return in_basis(checked, findings)
    is_known = False
    with findings.collect("system.basis"):
        limit, is_known = BasisLimit.of(basis), True
    if limit and not (system.table.kind == "molecule" and has_theory(checked)):
        findings.faults.append("system.basis: cbs(...) is for a molecule with dmet.theory")
    if not is_known:
        checked = checked | {"system": replace(system, failed=system.failed | {"basis"})}
    if not limit:
        return in_basis(checked, findings)
    large = in_basis(_changed(checked, "system", basis=limit.large), findings)
    core = large and getattr(large.settings.system, "frozen_core", False)  # one for both sets
    small = large and in_basis(
        _as_companion(checked, basis=limit.small, frozen_core=core), findings
    )
    if not (large and small):
        return None
    as_asked = large.settings.system.model_copy(update={"basis": basis})
    return replace(
        large,
        settings=large.settings.model_copy(update={"system": as_asked}),
        warnings=tuple(dict.fromkeys(small.warnings)),
        companions={SMALL_BASIS: replace(small, warnings=())},
    )


def _monomers(system: MoleculeSettings, n_atoms: int, findings: Findings) -> list[dict[str, Any]]:
    """The keys of [system] that make each monomer, in the basis of all atoms."""
    monomers, states = system.monomers or [], {}
    faults, real = [], sorted(set(range(n_atoms)) - set(system.ghosts or ()))
    if monomers and (len(monomers) < 2 or sorted(sum(monomers, [])) != real):
        faults.append(
            "system.monomers: needs two lists or more, which together have each real atom once "
            f"({listed(real)})"
        )
    for key in ("charge", "spin"):
        given, total = getattr(system, f"monomer_{key}s"), getattr(system, key)
        states[key] = given or [0] * len(monomers)
        if len(states[key]) != len(monomers):
            faults.append(f"system.monomer_{key}s: needs one entry for each of system.monomers")
        elif monomers and total and not given:
            faults.append(f"system.monomer_{key}s: is needed, as the whole has a {key} of {total}")
    if monomers and not faults and sum(states["charge"]) != system.charge:
        faults.append(f"system.monomer_charges: must add up to system.charge = {system.charge}")
    findings.faults += faults
    return [
        {"ghosts": sorted(set(range(n_atoms)) - set(atoms)), "charge": charge, "spin": spin}
        for atoms, charge, spin in (() if faults else zip(monomers, *states.values(), strict=True))
    ]


def _as_companion(checked: CheckedTables, **system: Any) -> CheckedTables:
    return _changed(_changed(checked, "output", files=[]), "system", **NO_MONOMERS, **system)


def _changed(checked: CheckedTables, name: str, **keys: Any) -> CheckedTables:
    return checked | {
        name: replace(checked[name], table=checked[name].table.model_copy(update=keys))
    }

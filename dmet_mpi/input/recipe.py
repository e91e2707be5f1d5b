"""An input's calculation, with those that go with it: in a smaller basis, and of each monomer."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dmet_mpi.input.calculation import SMALL_BASIS, Calculation, MoleculeData, monomer_name
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings, listed
from dmet_mpi.input.resolve import CheckedTables, outline_system, resolve
from dmet_mpi.input.settings.basis_limit import BasisLimit
from dmet_mpi.input.settings.schema import MoleculeSettings
from dmet_mpi.input.settings.theory import has_theory

if TYPE_CHECKING:
    from dmet_mpi.input.formats.geometry import Frame

NO_MONOMERS = dict.fromkeys(("monomers", "monomer_charges", "monomer_spins", "point_charges_of"))


def calculation_of(
    checked: CheckedTables, files: Files, findings: Findings, frame: "Frame | None" = None
) -> Calculation | None:
    """None after any fault. `frame` is the geometry of a scan's point."""
    whole = _to_basis_limit(checked, files, findings, frame)
    if whole is None or not isinstance(system := whole.settings.system, MoleculeSettings):
        return whole
    companions, bare = dict(whole.companions), {}
    monomers = _monomers(system, len(whole.data.symbols), findings)
    findings.faults += _owner_faults(system, whole.data.point_charges is not None)
    for index, keys in enumerate(files.deadline.within(monomers, "the first {} monomers")):
        has_charges = system.point_charges_of in ("all", index)
        if (energy := _without_electrons(whole.data, keys, has_charges)) is not None:
            bare[index] = energy
            continue
        own, tables = Findings(), _as_companion(checked, **keys)
        if moments := whole.settings.mean_field.moments:
            own_moments = [0.0 if k in keys["ghosts"] else x for k, x in enumerate(moments)]
            tables = _changed(tables, "mean_field", moments=own_moments)
        if "active" in tables:  # a monomer is in its own ground state
            tables = _changed(tables, "active", spin=None, roots=1)
        if monomer := _to_basis_limit(tables, files, own, frame):
            monomer = monomer if has_charges else _without_point_charges(monomer)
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
    return None if findings.faults else replace(whole, companions=companions, bare_monomers=bare)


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


def _owner_faults(system: MoleculeSettings, has_charges: bool) -> list[str]:
    owner, count = system.point_charges_of, len(system.monomers or ())
    faults = {
        "is needed with monomers and point charges. Give the index of the monomer that the "
        'charges are a part of, as they are of a surface; or "all" if they are surroundings in '
        "which every monomer stays": count and has_charges and owner is None,
        "goes with system.monomers and point charges": owner is not None
        and not (count and has_charges),
        f"there is no monomer {owner}; indices count from 0": isinstance(owner, int)
        and 0 < count <= owner,
    }
    return [f"system.point_charges_of: {fault}" for fault, applies in faults.items() if applies]


def _without_electrons(
    whole: MoleculeData, keys: dict[str, Any], has_charges: bool
) -> float | None:
    """The energy of a monomer that is nuclei alone, as a proton is. None for any other."""
    from dmet_mpi.input.elements import NUCLEAR_CHARGE  # only molecules need PySCF
    from dmet_mpi.systems.molecule.surroundings import charges_energy

    ghosts = set(keys["ghosts"])
    real = (symbol for atom, symbol in enumerate(whole.symbols) if atom not in ghosts)
    neutral = sum(NUCLEAR_CHARGE[s] - whole.ecp.get(s, [0])[0] for s in real)
    if keys["charge"] != neutral or keys["spin"]:
        return None
    nuclei, charges = replace(whole, **keys).mole(whole.basis), whole.point_charges
    in_field = charges_energy(nuclei, charges) if has_charges and charges is not None else 0.0
    return float(nuclei.energy_nuc()) + in_field


def _without_point_charges(monomer: Calculation) -> Calculation:
    system = monomer.settings.system.model_copy(update={"point_charges": None})
    return replace(
        monomer,
        settings=monomer.settings.model_copy(update={"system": system}),
        data=replace(monomer.data, point_charges=None),
        companions={name: _without_point_charges(x) for name, x in monomer.companions.items()},
    )


def _as_companion(checked: CheckedTables, **system: Any) -> CheckedTables:
    return _changed(_changed(checked, "output", files=[]), "system", **NO_MONOMERS, **system)


def _changed(checked: CheckedTables, name: str, **keys: Any) -> CheckedTables:
    return checked | {
        name: replace(checked[name], table=checked[name].table.model_copy(update=keys))
    }

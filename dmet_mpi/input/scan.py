"""Expanding [scan] into one checked calculation for each point."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dmet_mpi.errors import InputError
from dmet_mpi.input import limits
from dmet_mpi.input.calculation import Calculation, Input, ScanValue
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.recipe import calculation_of
from dmet_mpi.input.resolve import check_tables
from dmet_mpi.input.settings.defaults import with_defaults
from dmet_mpi.input.settings.schema import (
    TABLES,
    CrystalSettings,
    MoleculeSettings,
    ScanSettings,
    Settings,
    Table,
)
from dmet_mpi.input.settings.source import Tables, assign
from dmet_mpi.input.settings.stored import Stored, with_stored
from dmet_mpi.input.settings.theory import has_theory, with_system_defaults
from dmet_mpi.input.settings.validation import Checked, CheckedTables, check_table, numeric_keys
from dmet_mpi.spelling import listed, match, nearest, quoted

if TYPE_CHECKING:
    from dmet_mpi.systems.geometry.frame import Frame

TWIST = "system.twist"


@dataclass(frozen=True)
class _Point:
    value: ScanValue
    tables: Tables
    frame: "Frame | None" = None


def load_scan(
    tables: Tables, system: type[Table] | None, files: Files, findings: Findings, stored: Stored
) -> Input:
    """Raises an `InputError` with the faults of all points, after those already in `findings`."""
    scan = check_table("scan", ScanSettings, tables["scan"], findings)
    key, points = _points(scan, tables, system, files, findings)
    if scan.table.ensemble and not (scan.given("geometries") and system is MoleculeSettings):
        findings.faults.append("scan.ensemble: is for the scan.geometries of a molecule")
    if not points:
        _check_without_points(scan, key, tables, system, files, findings)

    calculations = []
    points_of_fault = defaultdict(list)
    for index, point in enumerate(files.deadline.within(points, "the first {} points")):
        own = Findings()
        checked = check_tables(with_stored(point.tables, stored(index)), system, own)
        if calculation := calculation_of(checked, files, own, point.frame):
            calculations.append(calculation)
        for fault in dict.fromkeys(own.faults):
            points_of_fault[fault].append(point.value)
    for fault, values in points_of_fault.items():
        is_general = len(values) == len(points)
        fault = fault.replace(TWIST, "scan.twists") if scan.given("twists") else fault
        findings.faults.append(fault if is_general else f"at {key} = {listed(values)}: {fault}")
    findings.raise_faults()

    first = with_system_defaults(check_tables(points[0].tables, system, findings))
    unit = calculations[0].settings.system.model_dump(include={"unit"})  # a file may fix it
    settings = _whole_settings(first, scan.table, key, files, unit)
    scanned = tuple(point.value for point in points)
    return Input(
        settings, _flag_mixed_methods(calculations, settings), key, scanned, _parameters(points)
    )


def _parameters(points: Sequence[_Point]) -> dict[str, list[float]]:
    """The numbers that the comment of every frame names."""
    named = [point.frame.parameters if point.frame else {} for point in points]
    return {n: [each[n] for each in named] for n in named[0] if all(n in each for each in named)}


def _points(
    scan: Checked[ScanSettings],
    tables: Tables,
    system: type[Table] | None,
    files: Files,
    findings: Findings,
) -> tuple[str | None, list[_Point]]:
    """The scanned key, if it is known, and the points; there are none after a fault."""
    table, key = scan.table, None
    if table.key is not None:
        with findings.collect("scan.key"):
            key = _scanned_key(table.key, system)
    given = [name for name in ("key", "values", "geometries", "twists") if scan.given(name)]
    if given not in (["key", "values"], ["geometries"], ["twists"]):
        findings.faults.append("scan: give key and values together, or geometries alone, or twists")
    elif table.twists is not None and system is not None:
        with findings.collect("scan.twists"):
            mesh = _twist_mesh(table.twists, system)
            return TWIST, [_Point(twist, _with(tables, TWIST, twist)) for twist in mesh]
    elif key is not None and table.values is not None:
        return key, [_Point(value, _with(tables, key, value)) for value in table.values]
    elif table.geometries is not None and system is not None:
        with findings.collect("scan.geometries"):
            if system not in (MoleculeSettings, CrystalSettings):
                raise InputError(
                    'is for systems of kind "molecule" or "crystal"; scan a key instead'
                )
            from dmet_mpi.input.systems.frames import read_frames  # lattices need no PySCF

            frames = read_frames(system.model_fields["kind"].default, table.geometries, files)
            tables = _with(_with(tables, "system.atoms", None), "system.geometry", None)
            return "frame", [_Point(at, tables, frame) for at, frame in enumerate(frames)]
    return key, []


def _twist_mesh(counts: list[int], system: type[Table]) -> list[list[float]]:
    """The centres of an even mesh over (-1, 1) on each axis, as Monkhorst and Pack chose them."""
    if "twist" not in system.model_fields:
        raise InputError("is for lattices; a crystal takes a finer system.kmesh")
    if math.prod(counts) > limits.SCAN_POINTS:
        raise InputError(f"may have at most {limits.SCAN_POINTS:,} points")
    axes = ([(2 * k + 1 - count) / count for k in range(count)] for count in counts)
    return list(map(list, itertools.product(*axes)))


def _with(tables: Tables, key: str, value: ScanValue | None) -> Tables:
    changed = dict(tables)
    assign(changed, tuple(key.split(".")), value)
    return changed


def _scanned_key(written: str, system: type[Table] | None) -> str:
    models = ({"system": system} if system else {}) | TABLES
    keys = [f"{name}.{key}" for name, model in models.items() for key in numeric_keys(model)]
    if key := match(written, keys):
        return key
    close = next((key for key in keys if match(written, key.split(".")[1:])), None)
    close = close or nearest(written, keys, cutoff=0.8)
    cure = f"did you mean {close}?" if close else f"use one such as {listed(keys)}"
    raise InputError(
        f"{quoted(written)} is not a key that holds one number, or one for each axis; {cure}"
    )


def _check_without_points(
    scan: Checked[ScanSettings],
    key: str | None,
    tables: Tables,
    system: type[Table] | None,
    files: Files,
    findings: Findings,
) -> None:
    """Check the rest of an input whose scan is faulty, but for what the scan would supply."""
    supplied = ["system.geometry"] if scan.given("geometries") else []
    if key is not None:
        supplied.append(key)
        tables = _with(tables, key, 1)
    checked = check_tables(tables, system, findings)
    for name, unknown in (dotted.split(".") for dotted in supplied):
        if name in checked:
            checked[name] = replace(checked[name], failed=checked[name].failed | {unknown})
    calculation_of(checked, files, findings)


def _whole_settings(
    first: CheckedTables, scan: ScanSettings, key: str | None, files: Files, unit: Tables
) -> Settings:
    """The input with its scan, such that it loads again from anywhere. Defaults that depend on the
    point stay open; the scanned key has its first value."""
    system, filled = first["system"], with_defaults(first)
    # These are filled in, or the plain defaults would stand in place of the input's own.
    is_automatic = first["dmet"].table.accuracy or has_theory(first)
    chosen = filled if is_automatic else first | {"fit": filled["fit"]}
    limit = {"max_iterations": filled["dmet"].table.max_iterations}
    changes = {
        "system": files.located(dict(system.table)) | unit,
        "bath": {"interacting": filled["bath"].table.interacting},
        "dmet": limit,
    }
    if system.table.kind == "molecule" and (scan.geometries or system.table.geometry):
        changes["system"] |= {name: None for name in ("charge", "spin") if not system.given(name)}
    tables = {name: c.table.model_copy(update=changes.get(name)) for name, c in chosen.items()}
    own = files.located(dict(scan)) | ({"key": key} if scan.key else {})
    return Settings(**tables, scan=scan.model_copy(update=own))


def _flag_mixed_methods(
    calculations: Sequence[Calculation], whole: Settings
) -> tuple[Calculation, ...]:
    """A lattice's points may each have their own lowest order, which is no fault."""
    tables = [each.settings.mean_field for each in calculations]
    was_sought = any(each.start != whole.mean_field.start for each in tables)
    if was_sought or len({each.method for each in tables}) == 1:
        return tuple(calculations)
    warning = (
        "the scan uses rhf where the spin is 0 and uhf elsewhere; "
        'set mean_field.method = "uhf" to treat all points alike'
    )
    return tuple(replace(c, warnings=(*c.warnings, warning)) for c in calculations)

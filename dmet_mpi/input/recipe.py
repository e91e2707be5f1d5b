"""From checked tables to a calculation that remembers them, so that others can be derived."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dmet_mpi.common import Array
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.resolve import outline_system, resolve
from dmet_mpi.input.settings.schema import TABLES
from dmet_mpi.input.settings.source import assign, plain
from dmet_mpi.input.settings.theory import has_theory, with_system_defaults
from dmet_mpi.input.settings.validation import CheckedTables, check_table, name_tables
from dmet_mpi.systems.basis.limit import BasisLimit, asks_for_limit

if TYPE_CHECKING:
    from dmet_mpi.systems.geometry.frame import Frame


@dataclass(frozen=True)
class Recipe:
    checked: CheckedTables  # as they were given, without the defaults that other keys bring
    files: Files
    frame: "Frame | None"  # the geometry of a scan's point

    def changed(self, tables: Mapping[str, Mapping[str, Any]]) -> Calculation:
        """A table that is None is removed."""
        findings, absent = Findings(), {name for name, keys in tables.items() if keys is None}
        checked = {name: each for name, each in self.checked.items() if name not in absent}
        changes = {name: keys for name, keys in tables.items() if name not in absent}
        for name, keys in name_tables(changes, findings).items():
            old = checked[name].table if name in checked else TABLES[name].model_construct()
            given = {name: {key: getattr(old, key) for key in old.model_fields_set}}
            for key, value in keys.items():
                assign(given, (name, key), value)
            checked[name] = check_table(name, type(old), plain(given)[name], findings)
        calculation = calculation_of(checked, self.files, findings, self.frame)
        findings.raise_faults()
        assert calculation is not None
        return calculation

    def moved(self, coordinates: Array) -> Calculation:
        """With a molecule's atoms at these places, in bohr."""
        from dmet_mpi.input.systems.frames import moved_frame  # a lattice needs no PySCF

        frame = moved_frame(self.checked["system"], self.files, self.frame, coordinates)
        return replace(self, frame=frame).changed({})


def calculation_of(
    checked: CheckedTables, files: Files, findings: Findings, frame: "Frame | None" = None
) -> Calculation | None:
    """None after any fault. Of a basis `cbs(...)`, its data have the larger set."""
    recipe, checked = Recipe(checked, files, frame), with_system_defaults(checked)
    system, limit = checked.get("system"), None
    if system and (basis := getattr(system.table, "basis", None)):
        checked = checked | {"system": replace(system, failed=system.failed | {"basis"})}
        with findings.collect("system.basis"):
            limit = BasisLimit.of(basis)
            large = system.table.model_copy(update={"basis": limit.large if limit else basis})
            checked["system"] = replace(system, table=large)
        name = "cbs(...)" if limit else '"limit"' if asks_for_limit(basis) else None
        if name and not (system.table.kind == "molecule" and has_theory(checked)):
            findings.faults.append(f"system.basis: {name} is for a molecule with dmet.theory")
        elif limit and system.table.basis_correction:
            findings.faults.append(
                "system.basis: cbs(...) and a corrected basis both go to the limit, so together "
                'they would count its energy twice; keep one of cbs(...), "limit" and '
                "system.basis_correction"
            )
    calculation = resolve(checked, outline_system(checked, files, findings, frame), findings)
    if calculation is None:
        return None
    settings = calculation.settings
    if limit:
        settings = settings.model_copy(
            update={"system": settings.system.model_copy(update={"basis": basis})}
        )
    return replace(calculation, settings=settings, recipe=recipe)

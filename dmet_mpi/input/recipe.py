"""From checked tables to a calculation that remembers them, so that others can be derived."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.files import Files
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.resolve import outline_system, resolve
from dmet_mpi.input.settings.theory import has_theory
from dmet_mpi.input.settings.validation import CheckedTables, check_table
from dmet_mpi.systems.basis.limit import BasisLimit

if TYPE_CHECKING:
    from dmet_mpi.systems.geometry.frame import Frame


@dataclass(frozen=True)
class Recipe:
    checked: CheckedTables
    files: Files
    frame: "Frame | None"  # the geometry of a scan's point

    def changed(self, tables: Mapping[str, Mapping[str, Any]]) -> Calculation:
        findings, checked = Findings(), dict(self.checked)
        for name, keys in tables.items():
            table = checked[name].table
            given = {key: getattr(table, key) for key in table.model_fields_set}
            checked[name] = check_table(name, type(table), given | dict(keys), findings)
        calculation = calculation_of(checked, self.files, findings, self.frame)
        findings.raise_faults()
        assert calculation is not None
        return calculation


def calculation_of(
    checked: CheckedTables, files: Files, findings: Findings, frame: "Frame | None" = None
) -> Calculation | None:
    """None after any fault. Of a basis `cbs(...)`, its data have the larger set."""
    recipe, system, limit = Recipe(checked, files, frame), checked.get("system"), None
    if system and (basis := getattr(system.table, "basis", None)):
        checked = checked | {"system": replace(system, failed=system.failed | {"basis"})}
        with findings.collect("system.basis"):
            limit = BasisLimit.of(basis)
            large = system.table.model_copy(update={"basis": limit.large if limit else basis})
            checked["system"] = replace(system, table=large)
        if limit and not (system.table.kind == "molecule" and has_theory(checked)):
            findings.faults.append("system.basis: cbs(...) is for a molecule with dmet.theory")
    calculation = resolve(checked, outline_system(checked, files, findings, frame), findings)
    if calculation is None:
        return None
    settings = calculation.settings
    if limit:
        settings = settings.model_copy(
            update={"system": settings.system.model_copy(update={"basis": basis})}
        )
    return replace(calculation, settings=settings, recipe=recipe)

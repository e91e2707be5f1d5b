"""The defaults that `dmet.theory` sets, and the keys that do not go with it."""

from typing import Any

from dmet_mpi.input.findings import Findings
from dmet_mpi.input.settings.schema import FRAGMENT_WAYS
from dmet_mpi.input.settings.validation import Checked

# The threshold on the natural orbitals, and the tolerance of the amplitudes. That of `exact` only
# tells a restart apart from the others.
LEVELS = {
    "loose": (1e-3, 1e-3),
    "normal": (3e-4, 5e-4),
    "tight": (5e-5, 1e-4),
    "exact": (1e-30, 1e-7),
}
SYSTEM_DEFAULTS: dict[str, dict[str, Any]] = {
    "molecule": {"localization": "iao", "frozen_core": True, "density_fitting": True},
    "crystal": {"localization": "iao"},
}
# The route has its own clusters, solver and energy, so these keys can have no other value.
FIXED: dict[str, dict[str, Any]] = {
    "bath": {"method": "mp2", "fill": False},
    "solver": {"method": "ccsd"},
    "fit": {"method": "none"},
    "dmet": {"energy": None, "chemical_potential": False, "error_estimate": True},
}


def with_system_defaults(checked: dict[str, Checked[Any]]) -> dict[str, Checked[Any]]:
    """These are needed before the system is read."""
    if not checked["dmet"].table.theory or "system" not in checked:
        return checked
    system = checked["system"]
    return checked | {"system": system.with_defaults(**SYSTEM_DEFAULTS.get(system.table.kind, {}))}


def with_theory_defaults(checked: dict[str, Checked[Any]]) -> dict[str, Checked[Any]]:
    checked = checked | {name: checked[name].with_defaults(**keys) for name, keys in FIXED.items()}
    checked["dmet"] = checked["dmet"].with_defaults(accuracy="normal")
    threshold, tolerance = LEVELS[checked["dmet"].table.accuracy or "normal"]
    checked["bath"] = checked["bath"].with_defaults(threshold=threshold)
    checked["solver"] = checked["solver"].with_defaults(tolerance=tolerance)
    if not any(map(checked["fragments"].given, FRAGMENT_WAYS)):
        checked["fragments"] = checked["fragments"].with_defaults(automatic="groups")
    return checked


def check_theory(checked: dict[str, Checked[Any]], findings: Findings) -> None:
    dmet, system = checked["dmet"].table, checked["system"].table if "system" in checked else None
    if not dmet.theory:
        if dmet.accuracy == "exact" and checked["dmet"].usable("theory"):
            findings.faults.append('dmet.accuracy: "exact" needs dmet.theory, such as "ccsd"')
        if getattr(system, "correlation_fitting", None) and checked["dmet"].usable("theory"):
            findings.faults.append("system.correlation_fitting: needs dmet.theory")
        if dmet.domains is not None and checked["dmet"].usable("theory"):
            findings.faults.append("dmet.domains: needs dmet.theory")
        return
    if system is not None and system.kind not in (*SYSTEM_DEFAULTS, "pyscf"):
        findings.faults.append(
            "dmet.theory: is for molecules and crystals; here, choose the fragments and the solver"
        )
    is_crystal = system is not None and system.kind == "crystal"
    if dmet.domains and (is_crystal or dmet.theory == "mp2" or dmet.accuracy == "exact"):
        findings.faults.append('dmet.domains: is for CCSD and CCSD(T) of molecules, unless "exact"')
    fixed = FIXED
    if dmet.accuracy == "exact":
        fixed = FIXED | {"bath": FIXED["bath"] | {"threshold": LEVELS["exact"][0]}}
    findings.faults += [
        f"{name}.{key}: has no effect with this dmet.theory; remove one of the two"
        for name, keys in fixed.items()
        for key, value in keys.items()
        if key in checked[name].table.model_fields_set
        and getattr(checked[name].table, key) != value
    ]

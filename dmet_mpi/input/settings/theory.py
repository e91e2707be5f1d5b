"""The defaults that `dmet.theory` and [active] set, and the keys that do not go with them."""

from dataclasses import replace
from typing import Any

from dmet_mpi.fitting.methods import METHODS
from dmet_mpi.input.findings import Findings
from dmet_mpi.input.settings.schema import FRAGMENT_WAYS, DmetSettings
from dmet_mpi.input.settings.validation import CheckedTables
from dmet_mpi.systems.basis.limit import asks_for_limit

# The threshold on the natural orbitals, and the tolerance of the amplitudes. That of `exact` only
# tells a restart apart from the others.
LEVELS = {
    "loose": (1e-3, 1e-3),
    "normal": (3e-4, 5e-4),
    "tight": (5e-5, 1e-4),
    "exact": (1e-30, 1e-7),
}
# The weights of the weak pairs' direct term, exchange term and screening. The first two rows are a
# least-squares fit to the cases that docs/theory.md lists.
WEAK_WEIGHTS = [
    # CCSD. On Hartree-Fock orbitals the RPA lacks the attraction of electron and hole, which raises
    # all polarisabilities by a like factor, so the weights exceed 1.
    [1.39, 0.0, 1.68],
    # (T), which couples through the bare interaction and so is not screened. That of pairs which
    # overlap follows the cluster's, so the second weight is multiplied by its (T) over its CCSD.
    [0.082, -19.4, 0.0],
    # The least of CCSD: the RPA with exchange, which stays finite where a gap closes.
    [1.0, 1.0, 1.0],
]
# A frozen core of None is chosen once the basis is known.
SYSTEM_DEFAULTS: dict[str, dict[str, Any]] = {
    "molecule": {"localization": "iao", "frozen_core": None, "density_fitting": True},
    "crystal": {"localization": "iao"},
}
# The route has its own clusters, solver and energy, so these keys can have no other value.
FIXED: dict[str, dict[str, Any]] = {
    "bath": {"method": "mp2", "fill": False},
    "solver": {"method": "ccsd"},
    "fit": {"method": "none"},
    "dmet": {"energy": None, "chemical_potential": False, "error_estimate": True},
}
FIXED_AROUND_A_REGION = FIXED | {"bath": {"fill": False}}  # the bath is then the region's
EXACT_SOLVERS = ("fci", "dmrg")


def has_theory(checked: CheckedTables) -> bool:
    return bool(checked["dmet"].table.theory) or "active" in checked or "excited" in checked


def weak_weights(dmet: DmetSettings) -> list[list[float]]:
    return WEAK_WEIGHTS if dmet.weak_weights == "fitted" else dmet.weak_weights


def with_system_defaults(checked: CheckedTables) -> CheckedTables:
    """These are needed before the system is read."""
    if not has_theory(checked) or "system" not in checked:
        return checked
    system = checked["system"]
    defaults = SYSTEM_DEFAULTS.get(system.table.kind, {})
    if system.table.kind == "molecule" and system.usable("basis"):
        defaults = defaults | {"basis_correction": asks_for_limit(system.table.basis)}
    return checked | {"system": system.with_defaults(**defaults)}


def with_theory_defaults(checked: CheckedTables) -> CheckedTables:
    fixed = FIXED_AROUND_A_REGION if "active" in checked else FIXED
    checked = checked | {name: checked[name].with_defaults(**keys) for name, keys in fixed.items()}
    dmet = checked["dmet"].with_defaults(accuracy="normal")
    if "excited" in checked:  # whose states need no more than that of the ground state
        dmet = dmet.with_defaults(theory="mp2")
    spelt_out = dmet.table.model_copy(update={"weak_weights": weak_weights(dmet.table)})
    checked["dmet"] = replace(dmet, table=spelt_out)
    threshold, tolerance = LEVELS[checked["dmet"].table.accuracy or "normal"]
    if "active" not in checked:
        checked["bath"] = checked["bath"].with_defaults(threshold=threshold)
    elif checked["bath"].given("threshold"):
        checked["bath"] = checked["bath"].with_defaults(method="mp2")
    if "active" in checked and (theory := checked["dmet"].table.theory):
        checked["active"] = checked["active"].with_defaults(environment=theory)
    checked["solver"] = checked["solver"].with_defaults(tolerance=tolerance)
    if not any(map(checked["fragments"].given, FRAGMENT_WAYS)):
        checked["fragments"] = checked["fragments"].with_defaults(automatic="groups")
    return checked


def check_theory(checked: CheckedTables, findings: Findings) -> None:
    dmet, system = checked["dmet"].table, checked["system"].table if "system" in checked else None
    if not has_theory(checked):
        fit, is_lattice = checked["fit"], getattr(system, "kind", "") in ("hubbard", "lattice")
        has_block_fit = fit.table.method in METHODS and (
            fit.given("method") or is_lattice or not dmet.accuracy
        )
        needing = {
            'dmet.accuracy: "exact" needs dmet.theory, such as "ccsd"': dmet.accuracy == "exact",
            "dmet.domains: needs dmet.theory": dmet.domains is not None,
            "dmet.merge: needs dmet.theory": not dmet.merge,
            "dmet.weak_pairs: needs dmet.theory": dmet.weak_pairs != "screened",
            "dmet.weak_weights: needs dmet.theory": dmet.weak_weights != "fitted",
            "dmet.target: needs dmet.theory": dmet.target,
            **{
                f"system.{key}: needs dmet.theory": getattr(system, key, None)
                for key in ("correlation_fitting", "monomers", "basis_correction")
            },
            "dmet.chemical_potential: the block fit needs it, as its blocks must hold all electrons"
            '; or set fit.method to "none" or "projected"': has_block_fit
            and not dmet.chemical_potential,
        }
        if checked["dmet"].usable("theory"):
            findings.faults += [fault for fault, applies in needing.items() if applies]
        return
    filled = with_theory_defaults(checked)
    name, theory, fixed = "dmet.theory", filled["dmet"].table.theory, FIXED
    if "active" in checked:
        name, fixed = "active", FIXED_AROUND_A_REGION
        theory = filled["active"].table.environment
        findings.faults += _region_faults(checked, theory)
    elif dmet.accuracy == "exact":
        fixed = FIXED | {"bath": FIXED["bath"] | {"threshold": LEVELS["exact"][0]}}
    if system is not None and system.kind not in (*SYSTEM_DEFAULTS, "pyscf"):
        findings.faults.append(
            f"{name}: is for molecules and crystals; here, choose the fragments and the solver"
        )
    is_crystal = system is not None and system.kind == "crystal"
    if dmet.domains and (is_crystal or theory == "hf" or dmet.accuracy == "exact"):
        findings.faults.append('dmet.domains: is for the correlation of molecules, unless "exact"')
    if dmet.target and (theory in ("hf", "mp2") or dmet.accuracy == "exact"):
        findings.faults.append('dmet.target: is for CCSD and CCSD(T), unless "exact"')
    elif dmet.target and dmet.weak_pairs == "mp2":
        findings.faults.append(
            'dmet.target: the bar leaves out the error of dmet.weak_pairs = "mp2", which the '
            "checkpoint of an earlier release has too; begin a new run without that"
        )
    cause = "this dmet.theory; remove one of the two"
    if "active" in checked:
        cause = "[active], whose own keys choose the solver; remove it"
    findings.faults += [
        f"{table}.{key}: has no effect with {cause}"
        for table, keys in fixed.items()
        for key, value in keys.items()
        if key in checked[table].table.model_fields_set
        and getattr(checked[table].table, key) != value
    ]


def _region_faults(checked: CheckedTables, environment: str) -> list[str]:
    active, theory = checked["active"], checked["dmet"].table.theory
    system = checked["system"].table if "system" in checked else None
    has_states = active.table.spin is not None or active.table.roots > 1
    faults = {
        'active: name the region by atoms, or by orbitals such as "Fe 3d"': not (
            active.given("atoms") or active.given("orbitals")
        ),
        f"active.environment: is {environment}, but dmet.theory is {theory}; remove one": (
            theory not in (None, environment)
        ),
        'active.solver: only "fci" and "dmrg" take active.spin and active.roots': (
            has_states and active.usable("solver") and active.table.solver not in EXACT_SOLVERS
        ),
        'system.localization: an active region is made of IAOs, so it needs "iao"': (
            getattr(system, "localization", "iao") != "iao"
        ),
    }
    return [fault for fault, applies in faults.items() if applies]

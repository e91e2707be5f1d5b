"""The basis-set limit, from the same calculation in two sets of one family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.local_cc.summary import beyond_mean_field
from dmet_mpi.method.result import Record, Result
from dmet_mpi.properties.basis_error import basis_error
from dmet_mpi.properties.comparison import combined_levels
from dmet_mpi.report.theory_text import basis_limit_lines
from dmet_mpi.systems.basis.limit import BasisLimit
from dmet_mpi.workflows.base import Done, Part, Workflow, with_warnings_of

SMALL = "small_basis"
NO_MONOMERS = dict.fromkeys(("monomers", "monomer_charges", "monomer_spins", "point_charges_of"))


@dataclass
class TwoBases(Workflow):
    settings: Settings
    large: Calculation
    small: Calculation

    def expand(self, done: Done) -> Sequence[Part]:
        return [Part(SMALL, self.small), Part("", self.large)]

    def combine(self, done: Done) -> Result:
        large, small = done[""].result, done[SMALL].result
        limit = _at_basis_limit(large.record, small.record)
        return with_warnings_of(large, {SMALL: small}).with_keys(**limit)

    def summary_lines(self, result: Result) -> list[str]:
        return basis_limit_lines(result.record)


def at_basis_limit(calculation: Calculation) -> Calculation | TwoBases:
    """The calculation as it is, unless its basis is `cbs(...)`."""
    system: Any = calculation.settings.system
    if not (limit := BasisLimit.of(getattr(system, "basis", ""))):
        return calculation
    small = companion(calculation, {"basis": limit.small, "frozen_core": system.frozen_core})
    return TwoBases(calculation.settings, calculation, small)


def companion(whole: Calculation, system: dict[str, Any], **tables: Any) -> Calculation:
    """A calculation that goes with `whole`, and differs from it in these keys. It has no files,
    monomers, density or excited states of its own, and does not repeat the input's warnings."""
    if any(
        isinstance(x, int) for x in whole.settings.active and whole.settings.active.orbitals or ()
    ):
        raise InputError(
            "active.orbitals: an index means another orbital in a monomer or a smaller basis; use "
            'labels such as "2 C 2pz"'
        )
    dmet = whole.settings.dmet.model_dump(include={"merge", "weak_pairs", "weak_weights"})
    dmet, tables["excited"] = dmet | {"density": False, "theory": whole.settings.dmet.theory}, None
    tables["mean_field"] = tables.get("mean_field", {}) | {"guess": None}
    found = whole.changed(system=NO_MONOMERS | system, output={"files": []}, dmet=dmet, **tables)
    return replace(found, warnings=tuple(x for x in found.warnings if x not in whole.warnings))


def _at_basis_limit(large: Record, small: Record) -> Record:
    """An active region's term is the larger basis's, as its valence orbitals do not converge with
    the basis as the cusp does."""
    limit, runs = BasisLimit.of(large["input"]["system"]["basis"]), (large, small)
    assert limit is not None
    of_mean_field, weights = (np.array([1 + w, -w]) for w in limit.weights)
    energies, found = dict(large["correlation_energies"]), combined_levels(weights, runs)
    for part in (part for part, e in energies.items() if e is not None and part != "active"):
        energies[part] = float(weights @ [run["correlation_energies"][part] for run in runs])
    bars, levels = (
        large["error_estimates"] | found["error_estimates"],
        large["levels"] | found["levels"],
    )
    for name in ("plain", "extrapolated"):
        levels[name] = {
            part: own and (weights @ [own, small["levels"][name][part]]).tolist()
            for part, own in levels[name].items()
        }
    mean_field = float(of_mean_field @ [run["mean_field_energy"] for run in runs])
    energy = mean_field + beyond_mean_field({"correlation_energies": energies})
    first_step = mean_field - large["mean_field_energy"]
    both = {
        "cardinals": list(limit.cardinals),
        "energies": [small["energy"], large["energy"]],
        "steps": [first_step, energy - large["energy"] - first_step],
    }
    return {
        "energy": energy,
        "energies": dict.fromkeys(large["energies"], energy),
        "mean_field_energy": mean_field,
        "correlation_energies": energies,
        "error_estimates": bars,
        "error_estimate": float(np.linalg.norm([bar or 0.0 for bar in bars.values()])),
        "levels": levels,
        "basis_limit": both,
        "basis_error": basis_error({"basis_limit": both}),
    }

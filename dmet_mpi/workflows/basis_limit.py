"""What a run's companions add to its result: the basis-set limit, and the interaction energy."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmet_mpi.input.calculation import SMALL_BASIS, monomer_name
from dmet_mpi.input.settings.basis_limit import BasisLimit
from dmet_mpi.local_cc.summary import total_correlation
from dmet_mpi.method.result import Result
from dmet_mpi.properties.comparison import combined_levels, error_bar, weighted_sum


def with_companions(
    result: Result, companions: Mapping[str, Result], bare: Mapping[int, float]
) -> Result:
    """`bare` has the energies of the monomers without electrons."""
    if not (companions and result.converged):
        return result
    record = dict(result.record)
    record["warnings"] = result.warnings + [
        f"{name}: {warning}"
        for name, each in companions.items()
        for warning in each.warnings
        if warning not in result.warnings
    ]
    if SMALL_BASIS in companions:
        record |= _at_basis_limit(record, companions[SMALL_BASIS].record)
    if monomers := [each for name, each in companions.items() if name != SMALL_BASIS]:
        runs, nuclei = [record, *(each.record for each in monomers)], sum(bare.values())
        difference = weighted_sum(np.array([1.0] + [-1.0] * len(monomers)), runs)
        record["interaction_energy"] = difference.energy - nuclei
        record["interaction"] = {
            "error_estimate": difference.error_estimate,
            "parts": difference.parts | {"mean_field": difference.parts["mean_field"] - nuclei},
            "monomer_energies": [
                bare[k] if k in bare else companions[monomer_name(k)].energy
                for k in range(len(monomers) + len(bare))
            ],
        }
    return replace(result, record=record)


def _at_basis_limit(large: Mapping[str, Any], small: Mapping[str, Any]) -> dict[str, Any]:
    """The mean field is the larger basis's. So is an active region's term, as its valence orbitals
    do not converge with the basis as the cusp does."""
    limit = BasisLimit.of(large["input"]["system"]["basis"])
    assert limit is not None
    weights, runs = np.array([1 + limit.weight, -limit.weight]), (large, small)
    energies, bars = dict(large["correlation_energies"]), dict(large["error_estimates"])
    levels = {
        name: each.copy() if isinstance(each, dict) else each
        for name, each in large["levels"].items()
    }
    for part in (part for part, e in energies.items() if e is not None and part != "active"):
        energies[part] = float(weights @ [run["correlation_energies"][part] for run in runs])
        if part != "mp2":
            found = combined_levels(weights, runs, part)
            bars[part] = error_bar(found)
            for name, values in found.items():
                levels[name][part] = values.tolist()
    energy = large["mean_field_energy"] + total_correlation(energies)
    return {
        "energy": energy,
        "energies": dict.fromkeys(large["energies"], energy),
        "correlation_energies": energies,
        "error_estimates": bars,
        "error_estimate": float(np.linalg.norm([bar or 0.0 for bar in bars.values()])),
        "levels": levels,
        "basis_limit": {
            "cardinals": list(limit.cardinals),
            "energies": [small["energy"], large["energy"]],
        },
    }

"""What a solved active region adds to the results, and the reasons not to trust it."""

from typing import Any

import numpy as np

from dmet_mpi.active.region import Names, Region
from dmet_mpi.active.solve import LADDER
from dmet_mpi.active.state import RegionCluster, RegionSolution
from dmet_mpi.local_cc.doubts import LIMITS


def with_region(
    summary: dict[str, Any], cluster: RegionCluster, region: Region, names: Names, theory: str
) -> dict[str, Any]:
    """The environment's `summary` with the region's keys. docs/results.md describes them. `theory`
    is the highest that was solved in the cluster."""
    solution = cluster.solution
    assert solution is not None
    roots, squares, dynamic = solution.roots, solution.spin_squares, solution.dynamic
    final = roots if dynamic is None else np.sort(roots + dynamic)
    named = [names.get(k, ()) for k in region.orbitals.tolist()]
    named += [each for each in names.values() if each[::2] in region.empty]
    record = {
        "orbitals": region.orbitals.tolist(),
        "labels": [" ".join(map(str, each)) for each in named],
        "cluster": cluster.counts[0].tolist(),
        "solver_energy": float(roots[0]),
        "environment_energy": solution.environment,
        "excitation_energies": (final[1:] - final[0]).tolist(),
        "nevpt2": None if dynamic is None else dynamic.tolist(),
        "spin_squares": None if squares is None else squares.tolist() or None,
        "natural_occupations": cluster.natural_orbitals()[0].tolist(),
    }
    correction = float(final[0] - solution.environment)
    warnings = [f"the active region: {each}" for each in _warnings(solution, region, theory)]
    return summary | {
        "correlation_energies": summary["correlation_energies"] | {"active": correction},
        "error_estimates": summary["error_estimates"] | {"active": solution.noise},
        "error_estimate": float(np.hypot(summary["error_estimate"], solution.noise)),
        "warnings": warnings + summary["warnings"],
        "active": record,
        "excitation_energies": record["excitation_energies"] or None,
    }


def _warnings(solution: RegionSolution, region: Region, theory: str) -> list[str]:
    if solution.doubts is None or not (solution.doubts > LIMITS).any():
        return list(solution.warnings)
    t1, d1, doubles = solution.doubts
    effect = (
        'so the solver is in doubt; compare with active.solver = "fci" or "dmrg"'
        if region.solver in LADDER
        else "so the environment's theory breaks down there, and subtracting it may not cancel "
        'its error; compare with active.environment = "hf", or with a lower bath.threshold'
    )
    return [
        *solution.warnings,
        f"{theory.upper()} has large amplitudes (T1 diagnostic {t1:.3f}, D1 diagnostic "
        f"{d1:.2f}, largest double {doubles:.2f}), {effect}",
    ]

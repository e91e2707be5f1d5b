"""What a solved active region adds to the results, and the reasons not to trust it."""

from typing import Any

import numpy as np

from dmet_mpi.active.region import Region, orbital_names
from dmet_mpi.active.solve import LADDER, ladder_options, natural_orbitals
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.local_cc.doubts import LIMITS
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.systems.base import Hamiltonian


def with_region(
    summary: dict[str, Any], cluster: EmbeddingBasis, region: Region, hamiltonian: Hamiltonian
) -> dict[str, Any]:
    """The environment's `summary` with the region's keys. docs/results.md describes them."""
    saved, names = cluster.saved, orbital_names(hamiltonian)
    roots, noise = saved["roots"], float(saved.get("noise", 0.0))
    named = [names.get(k, ()) for k in region.orbitals.tolist()]
    named += [(atom, hamiltonian.site_names[atom], shell) for atom, shell in region.empty]
    record = {
        "orbitals": region.orbitals.tolist(),
        "labels": [" ".join(map(str, each)) for each in named],
        "cluster": saved["counts"][0].tolist(),
        "solver_energy": float(roots[0]),
        "environment_energy": float(saved["environment"]),
        "excitation_energies": (roots[1:] - roots[0]).tolist(),
        "spin_squares": saved.get("spin_squares", np.zeros(0)).tolist() or None,
        "natural_occupations": natural_orbitals(cluster)[0].tolist(),
    }
    correction = float(roots[0] - saved["environment"])
    return summary | {
        "correlation_energies": summary["correlation_energies"] | {"active": correction},
        "error_estimates": summary["error_estimates"] | {"active": noise},
        "error_estimate": float(np.hypot(summary["error_estimate"], noise)),
        "active": record,
    }


def region_warnings(cluster: EmbeddingBasis, region: Region, options: TheoryOptions) -> list[str]:
    saved, theory = cluster.saved, ladder_options(region, options).theory
    warnings = saved["warnings"].tobytes().decode().splitlines() if "warnings" in saved else []
    if "doubts" in saved and (saved["doubts"] > LIMITS).any():
        t1, d1, doubles = saved["doubts"]
        effect = (
            'so the solver is in doubt; compare with active.solver = "fci" or "dmrg"'
            if region.solver in LADDER
            else "so the environment's theory breaks down there, and subtracting it may not cancel "
            'its error; compare with active.environment = "hf", or with a lower bath.threshold'
        )
        warnings.append(
            f"{theory.upper()} has large amplitudes (T1 diagnostic {t1:.3f}, D1 diagnostic "
            f"{d1:.2f}, largest double {doubles:.2f}), {effect}"
        )
    return [f"the active region: {each}" for each in warnings]

"""The energies of the whole system from its solved clusters. docs/results.md describes the keys."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.state import LocalCluster
from dmet_mpi.properties.extrapolation import PARTS, error_bars, series

NOISE = np.array([0.08, 0.3])  # of each part, relative and over the amplitudes' tolerance
# A domain's error in each part, over the energy of its distant pairs, as on chains and clusters.
OF_DISTANT = np.array([5.0, 1.0])
# Likewise what a local exchange leaves in the orbitals and levels, over its error in the energy.
OF_EXCHANGE = np.array([1.0, 0.1])


def summarize(
    clusters: Mapping[int, LocalCluster],
    options: TheoryOptions,
    n_unit_cells: int,
    removed: float,
) -> dict[str, Any]:
    """`removed` is the error of a local exchange that was taken out of the mean field's energy."""
    levels, mp2, rows = len(options.thresholds), 0.0, []
    plain, limits = np.zeros((levels, 2)), np.zeros((levels - 1, 2))
    uncovered, drifts = OF_EXCHANGE * abs(removed), []
    for index, cluster in sorted(clusters.items()):
        weight = cluster.copies / n_unit_cells
        energies = cluster.solution.energies if cluster.solution else np.zeros((levels, 3))
        share = float(energies[-1, 0] if cluster.mp2 is None else cluster.mp2)
        own_plain, own_limits, own_uncovered = series(energies, share, options.thresholds)
        uncovered += weight * (own_uncovered + OF_DISTANT * abs(cluster.distant))
        drifts.append(weight * (own_limits[-1] - own_limits[-2]))
        mp2 += weight * share
        plain = plain + weight * own_plain
        limits = limits + weight * own_limits
        rows.append(
            {
                "fragment": index,
                "members": cluster.members.tolist(),
                "weight": weight,
                "orbitals": cluster.counts.tolist(),
                "energies": energies.tolist(),
                "mp2": share,
                "domain": None if cluster.domain is None else cluster.domain.tolist(),
            }
        )
    noise = NOISE * options.tolerance * np.abs(limits[-1])
    bars = error_bars(plain, limits, uncovered, np.array(drifts), noise)
    kept = options.has_clusters + options.has_triples

    def named(values: Array) -> dict[str, Any]:
        return {name: values[..., k].tolist() if k < kept else None for k, name in enumerate(PARTS)}

    return {
        "correlation_energies": {
            "mp2": None if options.theory == "hf" else mp2,
            **named(limits[-1]),
        },
        "error_estimates": named(bars),
        "error_estimate": float(np.linalg.norm(bars[:kept])),
        "levels": {
            "thresholds": options.thresholds.tolist(),
            "plain": named(plain),
            "extrapolated": named(limits),
            "uncovered": named(uncovered),
            "drifts": named(np.array(drifts)),
            "noise": named(noise),
        },
        "clusters": rows if options.has_clusters else [],
    }


def total_correlation(parts: Mapping[str, float | None]) -> float:
    """The sum of those `correlation_energies` that make up the energy."""
    names = ("mp2" if parts["ccsd"] is None else "ccsd", "triples", "active")
    return sum(parts.get(name) or 0.0 for name in names)

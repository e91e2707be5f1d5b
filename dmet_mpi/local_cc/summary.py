"""The energies of the whole system from its solved clusters. docs/results.md describes the keys."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.local_cc.options import NORMAL, TheoryOptions
from dmet_mpi.local_cc.state import LocalCluster
from dmet_mpi.local_cc.weak_pairs import outer_energies
from dmet_mpi.properties.extrapolation import PARTS, error_bar, series

# The powers of the extrapolation. They leave no bias on the cases of docs/theory.md.
POWERS = np.array([1.03, 0.92])
# That of (T) at these thresholds, if the weak pairs stay at MP2 and so are extrapolated too.
THRESHOLDS, OF_TRIPLES = (3e-4, 1e-3), (0.8, 0.72)
# The bar holds nine times in ten on those cases with these shares, for CCSD and for (T): of x, of
# the step of the extrapolation, of the weak pairs' energy, and of their exchange term.
OF_MISSED, OF_STEP = np.array([[0.03, 0.0], [0.2, 0.22]])
OF_WEAK, OF_OVERLAP = np.array([[0.07, 0.12], [0.5, 0.2]])
# Below the threshold of `normal`, the errors of (T) and of the weak pairs fall more slowly than
# those shares do, by this power of the threshold.
WIDENING = 0.5
OF_LEFT = 0.25  # the error of either part over an x that no extrapolation has covered
NOISE = np.array([0.08, 0.3])  # of each part, relative and over the amplitudes' tolerance
OF_DOUBT = np.array([1.0, 0.2])  # the error of each part, over that of the MP2 energy
# What a local exchange leaves in the orbitals and levels, over its error in the energy.
OF_EXCHANGE = np.array([1.0, 0.1])


def summarize(
    clusters: Mapping[int, LocalCluster],
    options: TheoryOptions,
    atoms: Sequence[Array],
    n_unit_cells: int,
    removed: float,
) -> dict[str, Any]:
    """`atoms` are those of each fragment, and `removed` the error of a local exchange that was
    taken out of the mean field's energy."""
    levels, mp2, doubt, rows = len(options.thresholds), 0.0, 0.0, []
    plain, limits = np.zeros((levels, 2)), np.zeros((levels - 1, 2))
    uncovered, noise = OF_EXCHANGE * abs(removed), np.zeros(2)
    (inner, weak), rungs = np.zeros((2, len(atoms), 2)), np.zeros(len(atoms), int)
    powers = np.array([1, np.interp(options.threshold, THRESHOLDS, OF_TRIPLES)])
    powers = POWERS if options.screens_weak_pairs else powers
    for index, cluster in sorted(clusters.items()):
        weight, members = cluster.copies / n_unit_cells, cluster.members
        energies = cluster.solution.energies if cluster.solution else np.zeros((levels, 3))
        share = float(energies[-1, 0] if cluster.mp2 is None else cluster.mp2)
        missed = share - energies[:, 0] - cluster.outer[:2].sum() - cluster.faint
        of_triples = energies[-1, 2] / (energies[-1, 1] or 1.0)
        outer = outer_energies(cluster.outer, options.weak_weights, of_triples)
        outer[0] += cluster.faint  # which stays at MP2
        own_plain, own_limits, left = series(energies[:, 1:] + outer, missed, powers)
        doubt += weight * cluster.doubt
        noise += weight * NOISE * options.at(cluster.rung).tolerance * np.abs(own_limits[-1])
        step = np.abs(own_limits[-1] - own_plain[-1])
        own_inner = OF_MISSED * missed[-1] - OF_STEP * step + OF_LEFT * left
        wider = max(NORMAL / (options.at(cluster.rung).threshold or NORMAL), 1.0) ** WIDENING
        inner[members] = weight / len(members) * own_inner * (1, wider)
        rungs[members] = cluster.rung
        own_weak = OF_WEAK * outer - OF_OVERLAP * cluster.outer[1]
        weak[members] = weight / len(members) * (own_weak * wider - OF_DOUBT * cluster.doubt)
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
                "outer": cluster.outer.tolist(),
                "faint": cluster.faint,
                "domain": None if cluster.domain is None else cluster.domain.tolist(),
            }
        )
    terms = {"inner": inner, "weak": weak, "uncovered": uncovered, "noise": noise}
    bars = np.array([error_bar({name: x[..., k] for name, x in terms.items()}) for k in (0, 1)])
    kept = options.has_clusters + options.has_triples

    def named(values: Array) -> dict[str, Any]:
        return {name: values[..., k].tolist() if k < kept else None for k, name in enumerate(PARTS)}

    return {
        "correlation_energies": {
            "mp2": None if options.theory == "hf" else mp2,
            **named(limits[-1]),
        },
        "error_estimates": named(bars) | ({"mp2": doubt} if options.theory == "mp2" else {}),
        "error_estimate": float(np.linalg.norm(bars[:kept])) if kept else doubt,
        "levels": {
            "thresholds": options.thresholds.tolist(),
            "plain": named(plain),
            "extrapolated": named(limits),
            "atoms": [each.tolist() for each in atoms],
            "rungs": rungs.tolist(),
            **{name: named(values) for name, values in terms.items()},
        },
        "clusters": rows if options.has_clusters else [],
    }


def beyond_mean_field(record: Mapping[str, Any]) -> float:
    """The sum of those `correlation_energies` that make up the energy, and of its corrections."""
    parts = record["correlation_energies"]
    names = ("mp2" if parts["ccsd"] is None else "ccsd", "triples", "active")
    corrections = (record.get("basis_correction") or {}).values()
    return sum(parts.get(name) or 0.0 for name in names) + sum(corrections)

"""What a result says of the system, beside its energy. docs/results.md describes the keys."""

from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.partition import HighLevel


def observables(fragmentation: Fragmentation, high_level: HighLevel, energy: str) -> dict[str, Any]:
    whole, diagonal = fragmentation.hamiltonian, fragmentation.cells.diagonal(high_level.rdm1)
    alpha, beta = (
        np.bincount(whole.orbital_sites, filling, len(whole.site_names))
        for filling in fragmentation.spins.alpha_and_beta(diagonal)
    )
    own = whole.observables
    return {
        "sites": list(whole.site_names),
        "populations": (alpha + beta + whole.frozen_electrons).tolist(),
        "spin_moments": (alpha - beta).tolist(),
        "double_occupancy": high_level.double_occupancy.tolist(),
        "staggered_magnetization": own.staggered_magnetization(alpha - beta),
        "order_parameter": own.order_parameter(alpha + beta, alpha - beta),
        "correlations": _correlations(fragmentation, high_level.correlations),
        "dipole": own.dipole(fragmentation.mean_field, high_level.rdm1),
        "fragment_energies": high_level.shares[energy].tolist(),
        "impurity_spin_squares": high_level.spin_squares.tolist(),
    }


def _correlations(
    fragmentation: Fragmentation, by_orbital: Array | None
) -> list[dict[str, Any]] | None:
    if by_orbital is None or not fragmentation.hamiltonian.observables.lists_correlations:
        return None
    found = []
    for index in fragmentation.cell_fragments:
        fragment = fragmentation.fragments[index]
        sites, owners = np.unique(
            fragmentation.hamiltonian.orbital_sites[fragment], return_inverse=True
        )
        summed = np.eye(len(sites))[owners]
        spin, charge = (
            summed.T @ by_orbital[:, fragmentation.cells.column[fragment], : len(fragment)] @ summed
        )
        found.append(
            {
                "fragment": index,
                "sites": sites.tolist(),
                "spin": spin.tolist(),
                "charge": charge.tolist(),
            }
        )
    return found

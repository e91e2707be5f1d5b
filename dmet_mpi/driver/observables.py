"""What a result says of the system, beside its energy. docs/results.md describes the keys."""

from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.partition import HighLevel
from dmet_mpi.output.bands import band_record


def observables(parts: Fragmentation, high_level: HighLevel, energy: str) -> dict[str, Any]:
    whole, diagonal = parts.hamiltonian, parts.cells.diagonal(high_level.rdm1)
    alpha, beta = (
        np.bincount(whole.orbital_sites, n, len(whole.site_names)) for n in diagonal[[0, -1]]
    )
    return {
        "sites": list(whole.site_names),
        "populations": (alpha + beta + whole.frozen_electrons).tolist(),
        "spin_moments": (alpha - beta).tolist(),
        "double_occupancy": high_level.double_occupancy.tolist(),
        "staggered_magnetization": whole.staggered_magnetization(alpha - beta),
        "order_parameter": whole.order_parameter(alpha + beta, alpha - beta),
        "correlations": _correlations(parts, high_level.correlations),
        "dipole": whole.dipole(parts.mean_field, high_level.rdm1),
        "fragment_energies": high_level.energies(energy)[1].tolist(),
        "impurity_spin_squares": high_level.spin_squares.tolist(),
    }


def _correlations(parts: Fragmentation, by_orbital: Array | None) -> list[dict[str, Any]] | None:
    if by_orbital is None:
        return None
    found = []
    for index in parts.cell_fragments:
        fragment = parts.fragments[index]
        sites, owners = np.unique(parts.hamiltonian.orbital_sites[fragment], return_inverse=True)
        summed = np.eye(len(sites))[owners]
        spin, charge = (
            summed.T @ by_orbital[:, parts.cells.column[fragment], : len(fragment)] @ summed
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


def bands(parts: Fragmentation, hamiltonian: Array, density: Array) -> dict[str, Any] | None:
    torus, geometry = parts.hamiltonian.torus, parts.hamiltonian.geometry()
    if not torus or not geometry:
        return None
    return band_record(torus, np.array(geometry["vectors"]), parts.cells, hamiltonian, density)

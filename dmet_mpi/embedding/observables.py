"""Expectation values of the correlated state, by site or atom."""

from typing import Any

import numpy as np

from dmet_mpi.embedding.layout import Layout
from dmet_mpi.embedding.partition import HighLevel


def observables(layout: Layout, high_level: HighLevel) -> dict[str, Any]:
    """The entries that docs/results.md lists under `observables`."""
    system = layout.system
    by_orbital = layout.cells.diagonal(high_level.rdm1)
    alpha, beta = (
        np.bincount(system.orbital_sites, by_orbital[spin], len(system.site_names))
        for spin in (0, -1)
    )
    staggered = None
    if system.lattice_shape:
        signs = 1 - 2 * (np.indices(system.lattice_shape).sum(axis=0).ravel() % 2)
        staggered = float(abs(np.mean(signs * (alpha - beta))) / 2)
    dipole = system.dipole(layout.mean_field, high_level.rdm1)
    return {
        "sites": list(system.site_names),
        "populations": (alpha + beta).tolist(),
        "spin_moments": (alpha - beta).tolist(),
        "double_occupancy": high_level.double_occupancy.tolist(),
        "staggered_magnetization": staggered,
        "dipole": None if dipole is None else dipole.tolist(),
        "fragment_energies": high_level.fragment_energies.tolist(),
        "impurity_spin_squares": high_level.spin_squares.tolist(),
    }

"""What a result says of the system, beside its energy. docs/results.md describes the keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.electronic_state import ElectronicState
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.properties.spectra.record import of_propagators


def observables(state: ElectronicState) -> dict[str, Any] | None:
    fragmentation, high_level, is_final = state.fragmentation, state.correlated, state.is_final
    if high_level is None or state.fragment_energies is None:
        return None
    whole, spins, cells = fragmentation.hamiltonian, fragmentation.spins, fragmentation.cells
    own, parts = whole.observables, 1 + spins.is_generalized
    filling, vectors = spins.fillings_and_moments(high_level.rdm1[:, cells.cell])
    sites, column = whole.orbital_sites[::parts], cells.column[::parts] // parts
    populations, *components = (
        np.bincount(sites, each[column], len(whole.site_names)) for each in (filling, *vectors.T)
    )
    moments = np.column_stack(components)
    turned = own.in_input_axes(moments)
    fragments = [fragmentation.fragments[index] for index in fragmentation.cell_fragments]
    within = []
    if high_level.correlations is not None and own.lists_correlations:
        within = [(f, high_level.correlations[:, cells.column[f], : len(f)]) for f in fragments]
    return {
        "sites": list(whole.site_names),
        "populations": (populations + whole.frozen_electrons).tolist(),
        "spin_moments": turned[:, 2].tolist(),
        "orbital_occupations": filling[column].tolist() if own.lists_correlations else None,
        "moment_vectors": turned.tolist() if is_final and own.lists_correlations else None,
        "double_occupancy": high_level.double_occupancy[::parts].tolist(),
        "staggered_magnetization": own.staggered_magnetization(moments),
        "order_parameter": own.order_parameter(populations, moments),
        **own.pairing(cells, high_level.rdm1, fragments),
        "correlations": _correlations(fragmentation, within) if within else None,
        "structure_factors": own.structure_factors(cells, high_level.rdm1, within)
        if within and is_final
        else None,
        "dipole": own.dipole(fragmentation.mean_field, high_level.rdm1),
        "fragment_energies": state.fragment_energies.tolist(),
        **of_propagators(state),
        "impurity_spin_squares": None if spins.is_generalized else high_level.spin_squares.tolist(),
    }


def _correlations(
    fragmentation: Fragmentation, within: Sequence[tuple[Array, Array]]
) -> list[dict[str, Any]]:
    """Those of each fragment of the first cell, summed over the orbitals of a site."""
    found = []
    for index, (fragment, by_orbital) in zip(fragmentation.cell_fragments, within, strict=True):
        sites, owners = np.unique(
            fragmentation.hamiltonian.orbital_sites[fragment], return_inverse=True
        )
        summed = np.eye(len(sites))[owners]
        spin, charge = summed.T @ by_orbital @ summed
        found.append(
            {
                "fragment": index,
                "sites": sites.tolist(),
                "spin": spin.tolist(),
                "charge": charge.tolist(),
            }
        )
    return found

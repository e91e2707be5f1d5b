"""What a result says of the system, beside its energy. docs/results.md describes the keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.electronic_state import ElectronicState
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.properties.spectra.record import of_propagators

# Those that need more than a 1-RDM, or a lattice.
OF_EMBEDDING = (
    *("orbital_occupations", "moment_vectors", "double_occupancy", "staggered_magnetization"),
    *("order_parameter", "pairing", "bond_pairing", "correlations", "structure_factors"),
    *("fragment_energies", "quasiparticle_gap", "chern_number", "z2", "impurity_spin_squares"),
)


def observables(state: ElectronicState) -> dict[str, Any] | None:
    fragmentation, high_level, is_final = state.fragmentation, state.correlated, state.is_final
    if (alone := state.one_particle) and is_final:
        natural = None if state.correlated_rdm1 is None else _occupations(fragmentation, alone.rdm1)
        keys = {"density_of": alone.theory, "natural_occupations": natural}
        found = _of_rdm1(fragmentation, alone.rdm1, *_by_site(fragmentation, alone.rdm1)[1:])
        return found | dict.fromkeys(OF_EMBEDDING) | keys
    if high_level is None or state.fragment_energies is None:
        return None
    spins, cells, own = (
        fragmentation.spins,
        fragmentation.cells,
        fragmentation.hamiltonian.observables,
    )
    filling, populations, moments = _by_site(fragmentation, high_level.rdm1)
    parts, turned = 1 + spins.is_generalized, own.in_input_axes(moments)
    fragments = [fragmentation.fragments[index] for index in fragmentation.cell_fragments]
    within = []
    if high_level.correlations is not None and own.lists_correlations:
        within = [(f, high_level.correlations[:, cells.column[f], : len(f)]) for f in fragments]
    return {
        **_of_rdm1(fragmentation, high_level.rdm1, populations, moments),
        "density_of": "embedding",
        "natural_occupations": None,
        "orbital_occupations": filling.tolist() if own.lists_correlations else None,
        "moment_vectors": turned.tolist() if is_final and own.lists_correlations else None,
        "double_occupancy": high_level.double_occupancy[::parts].tolist(),
        "staggered_magnetization": own.staggered_magnetization(moments),
        "order_parameter": own.order_parameter(populations, moments),
        **own.pairing(cells, high_level.rdm1, fragments),
        "correlations": _correlations(fragmentation, within) if within else None,
        "structure_factors": own.structure_factors(cells, high_level.rdm1, within)
        if within and is_final
        else None,
        "fragment_energies": state.fragment_energies.tolist(),
        **of_propagators(state),
        "impurity_spin_squares": None if spins.is_generalized else high_level.spin_squares.tolist(),
    }


def _by_site(fragmentation: Fragmentation, rdm1: Array) -> tuple[Array, Array, Array]:
    """Each orbital's electrons, and each site's electrons and moment (site, 3)."""
    whole, spins, cells = fragmentation.hamiltonian, fragmentation.spins, fragmentation.cells
    filling, vectors = spins.fillings_and_moments(rdm1[:, cells.cell])
    parts = 1 + spins.is_generalized
    sites, column = whole.orbital_sites[::parts], cells.column[::parts] // parts
    populations, *components = (
        np.bincount(sites, each[column], len(whole.site_names)) for each in (filling, *vectors.T)
    )
    return filling[column], populations, np.column_stack(components)


def _of_rdm1(
    fragmentation: Fragmentation, rdm1: Array, populations: Array, moments: Array
) -> dict[str, Any]:
    """The `populations` and the `moments` are those of `_by_site`."""
    whole = fragmentation.hamiltonian
    own, populations = whole.observables, populations + whole.frozen_electrons
    nuclei = own.nuclear_charges()
    charges = None if nuclei is None else np.resize(nuclei, len(populations)) - populations
    return {
        "sites": list(whole.site_names),
        "populations": populations.tolist(),
        "charges": None if charges is None else charges.tolist(),
        "spin_moments": own.in_input_axes(moments)[:, 2].tolist(),
        "dipole": own.dipole(fragmentation.mean_field, rdm1),
    }


def _occupations(fragmentation: Fragmentation, rdm1: Array) -> list[list[float]]:
    """Those of each channel's natural orbitals outside the frozen core, falling."""
    return (fragmentation.spins.occupancy * np.linalg.eigvalsh(rdm1)[:, ::-1]).tolist()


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

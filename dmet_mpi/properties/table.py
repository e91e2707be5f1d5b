"""The keys of the results that follow from the electronic state. A new one gets its line here."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from dmet_mpi.embedding.electronic_state import ElectronicState
from dmet_mpi.properties.observables import observables
from dmet_mpi.properties.spectra.record import spectra


def fragments(state: ElectronicState) -> list[list[int]]:
    return [state.fragmentation.spins.spatial(x).tolist() for x in state.fragmentation.fragments]


def geometry(state: ElectronicState) -> dict[str, Any] | None:
    return state.fragmentation.hamiltonian.observables.geometry()


def bands(state: ElectronicState) -> dict[str, Any] | None:
    if not (state.is_final and state.has_levels):
        return None
    own, mean_field = state.fragmentation.hamiltonian.observables, state.fragmentation.mean_field
    return own.bands(mean_field, state.fock + state.potential, state.density)


def composition(state: ElectronicState) -> dict[str, Any] | None:
    """Of a molecule without its ghosts, or of one cell of a crystal; for `compare`."""
    if state.correlated or not state.is_final:
        return None
    whole, cell = state.fragmentation.hamiltonian, geometry(state)
    atoms, cells = Counter(name for name in whole.site_names if "-" not in name), whole.n_unit_cells
    mol = whole.observables.basis_set
    cores = {mol.atom_pure_symbol(k): int(mol.atom_nelec_core(k)) for k in range(mol.natm)}
    return {
        "cores": {element: cores[element] for element in atoms if element in cores},
        "atoms": {element: count // cells for element, count in atoms.items()},
        "electrons": sum(whole.nelec) / cells,
        "supercell_volume": cell and cells * abs(np.linalg.det(cell["vectors"])),
    }


PROPERTIES: dict[str, Callable[[ElectronicState], Any]] = {
    each.__name__: each for each in (observables, fragments, geometry, bands, spectra, composition)
}

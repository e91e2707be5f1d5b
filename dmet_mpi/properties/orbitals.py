"""The sets of orbitals that are worth a picture, over the basis functions."""

from collections.abc import Iterator

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.cluster import Cluster
from dmet_mpi.embedding.electronic_state import ElectronicState
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.systems.orbital_files import OrbitalSet


def orbital_sets(
    state: ElectronicState, low_level: LowLevel
) -> Iterator[tuple[str, list[OrbitalSet]]]:
    """Each with the name of its files, and a set for each channel. A cluster's orbitals are in the
    order of its FCIDUMP file, with the mean field's occupations."""
    mean_field, spins = low_level.mean_field, low_level.spins
    local = low_level.hamiltonian.observables.basis_functions(mean_field)[1]
    local = np.broadcast_to(local, (len(spins), *local.shape[-2:]))
    for name, orbitals in state.clusters.items():
        cluster = Cluster.of(low_level, orbitals, np.zeros(0, dtype=int))
        filling, levels = (np.einsum("spp->sp", m) for m in (cluster.density, cluster.fock))
        channels = zip(local @ orbitals, spins.occupancy * filling, levels, strict=True)
        yield name, [OrbitalSet(*each) for each in channels]
    if state.natural:
        occupations, natural = state.natural
        yield "natural", [OrbitalSet(local[0] @ natural, occupations, 0 * occupations)]
    elif state.correlated_rdm1 is not None:
        rdm1 = low_level.cells.expand(state.correlated_rdm1)
        yield "natural", _with_core(mean_field, local, rdm1, -rdm1)
    if low_level.hamiltonian.n_unit_cells == 1:
        density, fock = mean_field.density, mean_field.fock
        order = fock - 4 * np.linalg.norm(fock) * density  # which keeps ROHF's spaces apart too
        empty = np.eye(len(fock[0])) - density
        within = density @ order @ density + empty @ fock @ empty
        yield "mean_field", _with_core(mean_field, local, density, within, fock)


def _with_core(
    mean_field: MeanField, local: Array, rdm1: Array, order: Array, fock: Array | None = None
) -> list[OrbitalSet]:
    """The frozen core, and then the eigenvectors of `order`. Without `fock`, levels are 0."""
    sets = []
    cores = local[..., :0] if mean_field.core_orbitals is None else mean_field.core_orbitals
    for spin, (turn, core) in enumerate(zip(np.linalg.eigh(order)[1], cores, strict=True)):
        n_core = core.shape[1]
        filling = np.r_[np.ones(n_core), np.diag(turn.T @ rdm1[spin] @ turn)]
        levels = np.zeros(len(filling))
        if fock is not None:
            levels[n_core:] = np.diag(turn.T @ fock[spin] @ turn)
            if mean_field.core_levels is not None:
                levels[:n_core] = mean_field.core_levels[spin]
        orbitals = np.hstack([core, local[spin] @ turn])
        sets.append(OrbitalSet(orbitals, mean_field.spins.occupancy * filling, levels))
    return sets

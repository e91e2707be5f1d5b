"""How many orbitals an atom's core has, and the local orbitals that are left without them."""

from collections.abc import Callable

import numpy as np
from pyscf.data.elements import chemcore_atm

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError
from dmet_mpi.orbitals.molecular import complement

ON_ITS_ATOM = 0.5  # the least part of a core orbital that its own atom must hold


def core_orbitals(nuclear_charge: int, ecp_electrons: int) -> int:
    """An atom's chemical core as PySCF counts it, less what its ECP replaces."""
    return max(chemcore_atm[nuclear_charge] - ecp_electrons // 2, 0)


def core_among(orbitals: Array, sites: Array, cores: Array) -> Array:
    """The core among `orbitals` (norb, any), which rise in energy: the lowest that each atom has.

    One atom's core can lie above another's valence, as tellurium's 4p does above zinc's 3s. An
    orbital is passed over if most of it lies on atoms whose `cores` are already complete.
    """
    weights = np.eye(len(cores))[sites].T @ np.abs(orbitals) ** 2
    lacking, chosen = cores.astype(float), list[int]()
    for index, weight in enumerate(weights.T):
        if len(chosen) < cores.sum() and (share := np.minimum(weight, lacking)).sum() > ON_ITS_ATOM:
            chosen.append(index)
            lacking -= share
    rest = [index for index in range(orbitals.shape[1]) if index not in chosen]
    return orbitals[:, sorted((chosen + rest)[: cores.sum()])]


def outside_core(
    projector: Array, groups: Array, cores: Array, atom_of: Callable[[int], int] = int
) -> Array:
    """What is left of each group of local orbitals without the `cores` orbitals of it that lie
    most within the core's `projector`."""
    identity, kept = np.eye(len(projector)), []
    for group, n in enumerate(cores):
        own = identity[:, groups == group]
        weights, vectors = np.linalg.eigh(-projector[np.ix_(groups == group, groups == group)])
        if n and -weights[n - 1] < ON_ITS_ATOM:
            raise InputError(
                f"system.frozen_core: the core of atom {atom_of(group)} mixes with the valence "
                "orbitals; set it to false, or give the atom an ECP"
            )
        kept.append(complement(own, own @ vectors[:, :n]) if n else own)
    return np.hstack(kept)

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


def outside_core(
    projector: Array, groups: Array, cores: Array, atom_of: Callable[[int], int] = int
) -> Array:
    """What is left of each group of local orbitals without the `cores` orbitals of it that lie
    most within the core's `projector`."""
    identity, kept = np.eye(len(projector)), []
    for group, n in enumerate(cores):
        own = identity[:, groups == group]
        weights, vectors = np.linalg.eigh(-own.T @ projector @ own)
        if n and -weights[n - 1] < ON_ITS_ATOM:
            raise InputError(
                f"system.frozen_core: the core of atom {atom_of(group)} is not among the lowest "
                "orbitals, or is not local; set it to false, or give the atom an ECP"
            )
        kept.append(complement(own, own @ vectors[:, :n]) if n else own)
    return np.hstack(kept)

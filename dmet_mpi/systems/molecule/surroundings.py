"""What a molecule feels besides its own nuclei: point charges, and a polarisable solvent."""

import numpy as np
from pyscf import gto
from scipy.spatial.distance import cdist

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import ReactionField

BLOCK = 2e7  # the integrals of point charges that are formed at a time
SURFACE_BYTES = 2e6  # for each pair of atoms: six matrices between their 200 points of the cavity


def charges_potential(mol: gto.Mole, charges: Array) -> Array:
    """v(r) = -sum_k q_k / |r - R_k| over the basis, for the rows (x, y, z, q) in bohr."""
    potential = np.zeros((mol.nao, mol.nao))
    for some in np.array_split(charges, min(len(charges), len(charges) * mol.nao**2 // BLOCK + 1)):
        integrals = mol.intor("int1e_grids", hermi=1, grids=np.ascontiguousarray(some[:, :3]))
        potential -= np.tensordot(some[:, 3], integrals, 1)
    return potential


def charges_energy(mol: gto.Mole, charges: Array) -> float:
    """E = sum_Ak Z_A q_k / R_Ak. The energy of the charges among themselves is left out."""
    real = np.flatnonzero(mol.atom_charges())
    distances = cdist(mol.atom_coords()[real], charges[:, :3])
    return float(mol.atom_charges()[real] @ (1 / distances) @ charges[:, 3])


def solvent_field(mol: gto.Mole, dielectric: float) -> ReactionField:
    """PySCF's C-PCM, with its default cavity."""
    from pyscf.solvent import pcm

    model = pcm.PCM(mol)
    model.method, model.eps = "C-PCM", dielectric
    return model.kernel

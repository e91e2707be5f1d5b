"""What a molecule feels besides its own nuclei: point charges, and a polarisable solvent."""

import numpy as np
from pyscf import gto, lib
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import erf

from dmet_mpi.common import Array
from dmet_mpi.mean_field.base import ReactionField

BLOCK_BYTES = 1.6e7  # of the integrals with point or surface charges that are formed at a time
CHARGE_BYTES = 500  # for a point charge, as it is read and kept
ON_A_SPHERE = 302  # the points of the cavity on a free atom, which is PySCF's default
EXPOSED = 0.5  # the share of those that lies on the surface; large molecules have 0.3 to 0.45


def memory(mol: gto.Mole, charges: Array | None, has_solvent: bool) -> float:
    """The bytes that the mean field needs for these."""
    if has_solvent:
        points = EXPOSED * ON_A_SPHERE * mol.natm
        return 8 * points**2 + 2 * min(BLOCK_BYTES, 8 * points * mol.nao**2)
    if charges is None:
        return 0.0
    return CHARGE_BYTES * len(charges) + 2 * min(BLOCK_BYTES, 8 * len(charges) * mol.nao**2)


def _blocks(mol: gto.Mole, count: int) -> list[slice]:
    size = max(int(BLOCK_BYTES / 8 / mol.nao**2), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def charges_potential(mol: gto.Mole, charges: Array) -> Array:
    """v(r) = -sum_k q_k / |r - R_k| over the basis, for the rows (x, y, z, q) in bohr."""
    potential = np.zeros((mol.nao, mol.nao))
    for some in (charges[block] for block in _blocks(mol, len(charges))):
        points = np.ascontiguousarray(some[:, :3])
        potential -= mol.intor("int1e_grids", hermi=1, grids=points).T @ some[:, 3]
    return potential


def charges_energy(mol: gto.Mole, charges: Array) -> float:
    """E = sum_Ak Z_A q_k / R_Ak. The energy of the charges among themselves is left out."""
    real = np.flatnonzero(mol.atom_charges())
    distances = cdist(mol.atom_coords()[real], charges[:, :3])
    return float(mol.atom_charges()[real] @ (1 / distances) @ charges[:, 3])


def solvent_field(mol: gto.Mole, dielectric: float) -> ReactionField:
    """C-PCM in PySCF's default cavity, whose points carry Gaussian charges (Lange and Herbert).

    In the molecule's potential v, those charges are q = -(1 - 1 / dielectric) S^-1 v, where S is
    their Coulomb matrix. PySCF's model keeps six such matrices and factorises two in each step.
    """
    from pyscf.df.incore import aux_e2
    from pyscf.solvent import pcm

    surface = pcm.gen_surface(mol, ng=ON_A_SPHERE, rad=pcm.PCM(mol).vdw_scale * pcm.modified_Bondi)
    points, widths = surface["grid_coords"], surface["charge_exp"]

    def gaussians(block: slice) -> gto.Mole:
        found = gto.fakemol_for_charges(points[block], expnt=widths[block] ** 2)
        found.cart = mol.cart
        return found

    def integrals(block: slice) -> Array:
        """(pq|k) as (pairs p >= q, points)."""
        return aux_e2(mol, gaussians(block), aosym="s2ij")

    everywhere, blocks = gaussians(slice(None)), _blocks(mol, len(points))
    coulomb = everywhere.intor("int2c2e", hermi=1)
    np.fill_diagonal(coulomb, widths * np.sqrt(2 / np.pi) / surface["switch_fun"])
    factor = cho_factor(coulomb, overwrite_a=True, check_finite=False)
    of_nuclei = sum(
        charge * erf(widths * distances) / distances
        for charge, centre in zip(mol.atom_charges(), mol.atom_coords(), strict=True)
        for distances in cdist([centre], points)
    )

    def field(density: Array) -> tuple[float, Array]:
        packed = lib.pack_tril(density + density.T - np.diag(np.diag(density)))
        potential = of_nuclei - np.concatenate([packed @ integrals(block) for block in blocks])
        charges = (1 / dielectric - 1) * cho_solve(factor, potential, check_finite=False)
        matrix = -sum(integrals(block) @ charges[block] for block in blocks)
        return float(charges @ potential) / 2, lib.unpack_tril(matrix)

    return field

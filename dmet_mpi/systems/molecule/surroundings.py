"""What a molecule feels besides its own nuclei: point charges, and a polarisable solvent."""

import numpy as np
from pyscf import df, gto, lib
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import erf

from dmet_mpi.common import Array
from dmet_mpi.mean_field.terms import Term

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


class Solvent(Term):
    """C-PCM in PySCF's default cavity, whose points carry Gaussian charges (Lange and Herbert).

    In the molecule's potential v, those charges are q = -(1 - 1 / dielectric) S^-1 v, where S is
    their Coulomb matrix. PySCF's model keeps six such matrices and factorises two in each step.
    """

    is_linear = True

    def __init__(self, mol: gto.Mole, dielectric: float) -> None:
        from pyscf.solvent import pcm

        radii = pcm.PCM(mol).vdw_scale * pcm.modified_Bondi
        surface = pcm.gen_surface(mol, ng=ON_A_SPHERE, rad=radii)
        self.mol, self.dielectric = mol, dielectric
        self._points, self._widths = points, widths = surface["grid_coords"], surface["charge_exp"]
        coulomb = self._gaussians(slice(None)).intor("int2c2e", hermi=1)
        np.fill_diagonal(coulomb, widths * np.sqrt(2 / np.pi) / surface["switch_fun"])
        self._factor = cho_factor(coulomb, overwrite_a=True, check_finite=False)
        self._of_nuclei = sum(
            charge * erf(widths * distances) / distances
            for charge, centre in zip(mol.atom_charges(), mol.atom_coords(), strict=True)
            for distances in cdist([centre], points)
        )

    def evaluate(self, density: Array) -> tuple[float, Array]:
        total, blocks = density[0] + density[-1], _blocks(self.mol, len(self._points))
        packed = lib.pack_tril(total + total.T - np.diag(np.diag(total)))
        potential = self._of_nuclei - np.concatenate([packed @ self._integrals(b) for b in blocks])
        charges = (1 / self.dielectric - 1) * cho_solve(self._factor, potential, check_finite=False)
        matrix = -sum(self._integrals(block) @ charges[block] for block in blocks)
        return float(charges @ potential) / 2, lib.unpack_tril(matrix)

    def check(self, density: Array) -> None:
        """The tests compare this term with PySCF's, which spares each run three evaluations."""

    def _gaussians(self, block: slice) -> gto.Mole:
        found = gto.fakemol_for_charges(self._points[block], expnt=self._widths[block] ** 2)
        found.cart = self.mol.cart
        return found

    def _integrals(self, block: slice) -> Array:
        """(pq|k) as (pairs p >= q, points)."""
        return df.incore.aux_e2(self.mol, self._gaussians(block), aosym="s2ij")

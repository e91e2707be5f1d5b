"""Fitted integrals of orbitals that lie on a few of a molecule's atoms, made by one rank alone."""

from itertools import pairwise

import numpy as np
import scipy.linalg
from pyscf import df, gto, lib

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.metric import orthonormalizer
from dmet_mpi.integrals.shell_pairs import with_shells
from dmet_mpi.numerics.team import ALONE

BLOCK_BYTES = 6e7  # of three-centre integrals at a time
SCREEN = 1e-12  # products of primitive Gaussians that are smaller are left out


class LocalFit:
    """Nothing is stored: each transformation computes the three-centre integrals anew."""

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole, atoms: Array) -> None:
        """The orbitals are expanded, and their products fitted, in the functions of `atoms`."""
        self.mol, self.auxiliary = (
            with_shells(each, np.isin(each._bas[:, gto.ATOM_OF], atoms))
            for each in (mol, auxiliary)
        )
        self._overlap = self.mol.intor("int1e_ovlp")
        self._overlap_with_whole = gto.intor_cross("int1e_ovlp", self.mol, mol)

    def expanded(self, orbitals: Array) -> Array:
        """The nearest functions on this domain's atoms to `orbitals` (nao, any)."""
        overlaps = self._overlap_with_whole @ orbitals
        return scipy.linalg.solve(self._overlap, overlaps, assume_a="pos")

    def factors(self, left: Array, right: Array | None, progress: Progress) -> Array:
        """L[P, pq] for two orthogonal sets (nao, any). Without `right`, for p >= q of `left`."""
        bra = self.expanded(left)
        ket = bra if right is None else self.expanded(right)
        if right is not None:  # or their products would carry a charge, which is felt far away
            ket -= bra @ (bra.T @ self._overlap @ ket)
        shape = bra.shape[1], ket.shape[1]
        p, q = np.tril_indices(shape[0]) if right is None else np.indices(shape).reshape(2, -1)
        mol, offsets = self.mol, self.auxiliary.ao_loc_nr()
        with mol.with_integral_screen(SCREEN):
            tables = gto.moleintor.make_cintopt(mol._atm, mol._bas, mol._env, "int3c2e")
        starts = np.arange(0, offsets[-1], max(BLOCK_BYTES // (8 * mol.nao**2), 1))
        cuts = np.unique([*np.searchsorted(offsets, starts), len(offsets) - 1]).tolist()
        found = np.empty((offsets[-1], len(p)))
        for first, end in pairwise(cuts):
            progress(f"integrals of the domain, {100 * first // cuts[-1]}%")
            shells = (0, mol.nbas, 0, mol.nbas, first, end)
            packed = df.incore.aux_e2(
                mol, self.auxiliary, "int3c2e", "s2ij", None, None, tables, shells
            )
            half = lib.unpack_tril(packed.T).reshape(-1, mol.nao) @ bra
            block = half.reshape(packed.shape[1], mol.nao, shape[0]).mT @ ket
            found[offsets[first] : offsets[end]] = block[:, p, q]
        return orthonormalizer(self.auxiliary, ALONE, progress)(found.T).T

"""The integrals of a large molecule's mean field, and how much memory they take."""

from functools import cached_property

import numpy as np
from pyscf import gto
from scipy.spatial import KDTree

from dmet_mpi.common import Array
from dmet_mpi.integrals.base import Integrals
from dmet_mpi.integrals.local_exchange import LocalExchangeIntegrals
from dmet_mpi.integrals.pair_fit import FITTED, atom_groups
from dmet_mpi.integrals.shell_pairs import partner_counts, with_shells
from dmet_mpi.systems.molecule.two_body import MoleculeTwoBody

NEGLIGIBLE = 1e-4  # the overlap of a pair that is left out, over the overlap's least eigenvalue
PIECE = 600  # functions, which show how nearly dependent the whole basis is
NEAR, FAR_SHARE = 12.0, 0.25  # beyond so many bohr, this share of a group's functions is kept
FEWEST_ELECTRONS = 120  # with fewer, exchange from the whole fit is as fast, even in a chain
LONE_SHARE = 0.1  # of the groups that may be lone hydrogens, whose few functions fit badly


class LocalExchangeTwoBody(MoleculeTwoBody):
    auxiliary: gto.Mole

    def suits(self, least_overlap: float) -> bool:
        """Whether the local fit pays, and is accurate. The overlap may have no lower eigenvalue."""
        charges = self.mol.atom_charges()
        lone = np.mean([charges[atoms].max() == 1 for atoms in atom_groups(self.mol)])
        is_worth = self.mol.nelectron >= FEWEST_ELECTRONS and bool(lone <= LONE_SHARE)
        return is_worth and self.least_overlap >= least_overlap

    @cached_property
    def least_overlap(self) -> float:
        """The least eigenvalue for the functions in the middle of the molecule. That of all is
        a little lower."""
        mol, points = self.mol, self.mol.atom_coords()
        distances = np.linalg.norm(points - points.mean(axis=0), axis=1).round(3)
        order = np.argsort(distances[mol._bas[:, gto.ATOM_OF]], kind="stable")
        piece = order[np.diff(mol.ao_loc_nr())[order].cumsum() <= PIECE]
        return float(np.linalg.eigvalsh(with_shells(mol, piece).intor("int1e_ovlp"))[0])

    @property
    def precision(self) -> float:
        """A whole power of ten, so that the ranks agree on it whatever their last bits."""
        return NEGLIGIBLE * 10 ** np.floor(np.log10(min(self.least_overlap, 1e-3)) + 1e-3)

    @cached_property
    def integrals(self) -> Integrals:  # type: ignore[override]
        return LocalExchangeIntegrals(self.mol, self.auxiliary, self.precision, self._in_core_bytes)

    @property
    def storage(self) -> str:
        return LocalExchangeIntegrals.storage

    @cached_property
    def partners(self) -> Array:
        return partner_counts(self.mol, self.precision)

    def memory(self, ranks: int = 1) -> float:
        npair = float(self.partners.sum())
        work = 3 * 8.0 * npair * self._widths.max() + 100 * npair + 8.0 * 8 * self.nao**2
        return work + min(self._share(ranks), max(self._in_core_bytes, 0) / ranks)

    def scratch_bytes(self, ranks: int = 1) -> float:
        return max(self._share(ranks) - max(self._in_core_bytes, 0) / ranks, 0.0)

    @cached_property
    def common_bytes(self) -> float:
        """The metric's factor, and the coefficients of the local fit."""
        fitted = 2.0 * partner_counts(self.mol, FITTED).sum() * self._widths.mean()
        return 8.0 * (self.auxiliary.nao**2 + fitted)

    def _share(self, ranks: int) -> float:
        """The bytes of the rank with the most groups."""
        return self._kept_bytes * -(-len(self._widths) // ranks) / len(self._widths)

    @cached_property
    def _kept_bytes(self) -> float:
        atoms = KDTree(self.mol.atom_coords())
        near = atoms.count_neighbors(atoms, NEAR) / self.mol.natm**2
        return self.factor_bytes * (near + FAR_SHARE * (1 - near))

    @cached_property
    def _widths(self) -> Array:
        """The number of auxiliary functions of each group."""
        sizes = np.diff(self.auxiliary.aoslice_by_atom()[:, 2:]).ravel()
        return np.array([sizes[atoms].sum() for atoms in atom_groups(self.mol)])

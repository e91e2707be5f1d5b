"""What a molecule's streamed integrals take, before any is computed. All sizes are in bytes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyscf import gto

from dmet_mpi.integrals.products import COLUMNS
from dmet_mpi.integrals.shell_pairs import partner_counts, with_shells
from dmet_mpi.integrals.three_centre import SMALL, block_width, pair_precision

PIECE = 600  # functions, which show how nearly dependent the whole basis is
WIDEST_FIT, GROUP = 2500, 4  # the auxiliary functions and the orbitals of one request, about


@dataclass(frozen=True)
class StreamedSizes:
    mol: gto.Mole
    auxiliary: gto.Mole

    @cached_property
    def precision(self) -> float:
        """From the least eigenvalue of the overlap in the middle of the molecule. That of the
        whole is a little lower, but no rank need wait for it."""
        mol, points = self.mol, self.mol.atom_coords()
        distances = np.linalg.norm(points - points.mean(axis=0), axis=1).round(3)
        order = np.argsort(distances[mol._bas[:, gto.ATOM_OF]], kind="stable")
        piece = order[np.diff(mol.ao_loc_nr())[order].cumsum() <= PIECE]
        least = np.linalg.eigvalsh(with_shells(mol, piece).intor("int1e_ovlp"))[0]
        return pair_precision(max(least, 1e-8))

    @cached_property
    def n_pairs(self) -> float:
        return float(partner_counts(self.mol, self.precision).sum())

    @cached_property
    def blocks(self) -> float:
        """All of them, of which the large pairs are in double precision."""
        return 4.0 * (self.n_pairs + partner_counts(self.mol, SMALL).sum()) * self.auxiliary.nao

    @property
    def pieces(self) -> float:
        """The transformed integrals of one pass, at most."""
        orbitals = self.mol.nelectron / 2 * (2 if self.mol.spin else 1)
        return 8.0 * orbitals * self.mol.nao * min(self.auxiliary.nao, WIDEST_FIT)

    def work(self, ranks: int) -> float:
        """What a rank needs whatever it keeps: a block, a request, and J and K with their sums."""
        nao, naux = self.mol.nao, self.auxiliary.nao
        width, fit = block_width(self.n_pairs, naux, ranks), min(naux, WIDEST_FIT)
        block = width * (2 * self.n_pairs + 2 * nao * min(COLUMNS, self.mol.nelectron))
        return 8.0 * (max(block, fit * (3 * GROUP * nao + fit)) + 8 * nao**2 + 8 * self.n_pairs)

"""Which two-electron integrals a molecule uses, and how much memory they take."""

from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.scf import hf

from dmet_mpi.common import Array, Progress, without_cached
from dmet_mpi.integrals.base import Integrals
from dmet_mpi.integrals.exact import ExactIntegrals, stored_bytes
from dmet_mpi.integrals.fitted import BATCH, FEW_PAIRS, FittedIntegrals
from dmet_mpi.integrals.shell_pairs import BLOCK_BYTES, partner_counts
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.orbitals.overlap import Overlap
from dmet_mpi.systems.basis_two_body import BasisTwoBody

PRECISION = 1e-11  # hartree; integrals of the local orbitals are neglected below about this
QUICK = 1200  # functions whose overlap is diagonalised in under a second


class MoleculeTwoBody(BasisTwoBody):
    """The integrals are fitted if there is an `auxiliary` basis, and exact otherwise."""

    given: Integrals | None = None  # those of a user's PySCF object, in place of the molecule's
    may_unite = False  # whether every node has room for the whole fitted integrals

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole | None, in_core_bytes: float) -> None:
        self.mol, self.auxiliary, self.nao = mol, auxiliary, mol.nao
        self._in_core_bytes = in_core_bytes

    def __getstate__(self) -> dict[str, Any]:
        return without_cached(self)

    @cached_property
    def overlap(self) -> Overlap:
        return Overlap(hf.get_ovlp(self.mol))

    @cached_property
    def integrals(self) -> Integrals:  # type: ignore[override]
        self.overlap.check()
        if self.given:
            return self.given
        if self.auxiliary is not None:
            return FittedIntegrals(self.mol, self.auxiliary, self.precision)
        return ExactIntegrals(self.mol, self.precision, self._in_core)

    @property
    def storage(self) -> str:
        """Words for the log."""
        if self.given or self.auxiliary is not None:
            return (self.given or FittedIntegrals).storage
        return "in core" if self._in_core else "direct"

    @property
    def is_sliced(self) -> bool:
        return self.given is None

    @property
    def precision(self) -> float:
        """A whole power of ten, so that the ranks agree on it whatever their last bits."""
        return PRECISION / 10 ** np.ceil(2 * np.log10(self.overlap.amplification) + 1e-3)

    @cached_property
    def partners(self) -> Array:
        """How many functions each one overlaps. A small basis that is dependent is refused here."""
        if self.nao > QUICK:
            return partner_counts(self.mol, PRECISION / 1e4)
        self.overlap.check()
        return partner_counts(self.mol, self.precision)

    @property
    def _in_core(self) -> bool:
        return stored_bytes(self.partners) <= self._in_core_bytes

    def three_index(
        self, mean_field: MeanField, spin: int, pair: tuple[Array, Array], progress: Progress
    ) -> Array:
        assert isinstance(self.integrals, FittedIntegrals)
        left, right = (mean_field.in_integral_basis(each[None])[-spin] for each in pair)
        return self.integrals.half((left, right), progress)

    def unite(self, progress: Progress) -> None:
        if self.may_unite and isinstance(self.integrals, FittedIntegrals):
            self.integrals = self.integrals.united(progress)

    @property
    def is_united(self) -> bool:
        return self.may_unite

    @property
    def factor_bytes(self) -> float:
        """Of the whole fitted integrals."""
        return 8.0 * self.n_auxiliary * float(self.partners.sum())

    @property
    def n_auxiliary(self) -> int:
        return self.auxiliary.nao if self.auxiliary else 0

    def keep_within(self, size: float) -> None:
        self._in_core_bytes = size
        vars(self).pop("integrals", None)

    def memory(self, ranks: int = 1) -> float:
        if self.given:
            return super().memory(ranks)
        npair, nao = float(self.partners.sum()), self.nao
        one_body = 8.0 * 12 * nao**2 + 40 * npair  # with J, K and the tables of pairs
        if self.auxiliary is not None:
            naux, batch = self.auxiliary.nao, min(BATCH, npair)
            work = max(8.0 * naux * (naux + 4 * batch), min(2.5 * BLOCK_BYTES, 4.0 * naux * nao**2))
            product = 8.0 * npair**2 if npair * ranks <= FEW_PAIRS * naux else 0.0
            return one_body + self.factor_bytes / ranks + work + product
        shell = 6.0 * np.diff(self.mol.ao_loc_nr()).max() * self.partners.max() * nao**2
        return one_body + shell + (stored_bytes(self.partners) / ranks if self._in_core else 0.0)

    def _half_rows(self) -> float:
        if self.given:
            return super()._half_rows()
        return 1.5 * self.auxiliary.nao if self.auxiliary else 1.5 * float(self.partners.sum())

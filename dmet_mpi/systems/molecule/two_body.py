"""Which two-electron integrals a molecule uses, and how much memory they take."""

from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.scf import hf

from dmet_mpi.common import Array, Progress, without_cached
from dmet_mpi.integrals.base import Integrals
from dmet_mpi.integrals.cluster import ClusterIntegrals
from dmet_mpi.integrals.exact import ExactIntegrals, stored_bytes
from dmet_mpi.integrals.fitted import BATCH, FEW_PAIRS, FittedIntegrals
from dmet_mpi.integrals.shell_pairs import BLOCK_BYTES, partner_counts
from dmet_mpi.integrals.streamed import OF_PIECES
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.orbitals.overlap import Overlap
from dmet_mpi.systems.basis_two_body import BasisTwoBody
from dmet_mpi.systems.molecule.domain import expanded
from dmet_mpi.systems.molecule.local_exchange import LocalExchangeIntegrals
from dmet_mpi.systems.molecule.streamed_memory import StreamedSizes

PRECISION = 1e-11  # hartree; integrals of the local orbitals are neglected below about this
QUICK = 1200  # functions whose overlap is diagonalised in under a second


class MoleculeTwoBody(BasisTwoBody):
    """The integrals are fitted if there is an `auxiliary` basis, and exact otherwise."""

    given: Integrals | None = None  # those of a user's PySCF object, in place of the molecule's
    lifts_dependence = False  # see `Overlap`
    may_unite = False  # whether every node has room for the whole fitted integrals

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole | None, in_core_bytes: float) -> None:
        self.mol, self.auxiliary, self.nao = mol, auxiliary, mol.nao
        self._in_core_bytes = in_core_bytes

    def __getstate__(self) -> dict[str, Any]:
        return without_cached(self)

    @cached_property
    def overlap(self) -> Overlap:
        return Overlap(hf.get_ovlp(self.mol), self.lifts_dependence)

    @cached_property
    def integrals(self) -> Integrals:  # type: ignore[override]
        if self.is_streamed:
            precision, room = self.streamed.precision, self._in_core_bytes
            return LocalExchangeIntegrals(self.mol, self.auxiliary, precision, room, self.overlap)
        self.overlap.check()
        if self.given:
            return self.given
        if self.auxiliary is not None:
            return FittedIntegrals(self.mol, self.auxiliary, self.precision)
        return ExactIntegrals(self.mol, self.precision, self._in_core)

    def stream(self, is_streamed: bool) -> None:
        """Only a molecule's own fitted integrals can be streamed."""
        is_streamed = is_streamed and self.auxiliary is not None and not self.given
        if is_streamed != self.is_streamed:
            self.is_streamed = is_streamed
            vars(self).pop("integrals", None)

    def close(self) -> None:
        """Free streamed integrals now, as PySCF's cyclic objects may still refer to them."""
        if isinstance(integrals := vars(self).get("integrals"), LocalExchangeIntegrals):
            integrals.close()

    @cached_property
    def streamed(self) -> StreamedSizes:
        return StreamedSizes(self.mol, self.auxiliary)

    @property
    def storage(self) -> str:
        """Words for the log."""
        if self.is_streamed:
            return LocalExchangeIntegrals.storage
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
        assert isinstance(self.integrals, FittedIntegrals | LocalExchangeIntegrals)
        left, right = (mean_field.in_integral_basis(each[None])[-spin] for each in pair)
        return self.integrals.half((left, right), progress)

    def cluster_on(
        self, mean_field: MeanField, basis: Array, atoms: Array, progress: Progress
    ) -> ClusterIntegrals:
        assert isinstance(self.integrals, LocalExchangeIntegrals)
        orbitals = expanded(self.mol, mean_field.in_integral_basis(basis), atoms)
        return self.integrals.transform(orbitals, progress, atoms)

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

    @property
    def n_integrals(self) -> float:
        """Of three centres. Exact ones count as if each pair were an auxiliary function."""
        pairs = self.streamed.n_pairs if self.is_streamed else float(self.partners.sum())
        return pairs * (self.n_auxiliary or pairs / 2)

    def keep_within(self, size: float) -> None:
        self._in_core_bytes = size
        vars(self).pop("integrals", None)

    def memory(self, ranks: int = 1) -> float:
        if self.given:
            return super().memory(ranks)
        if self.is_streamed:
            return self.streamed.work(ranks) + self._kept(ranks)
        npair, nao = float(self.partners.sum()), self.nao
        one_body = 8.0 * 12 * nao**2 + 40 * npair  # with J, K and the tables of pairs
        if self.auxiliary is not None:
            naux, batch = self.auxiliary.nao, min(BATCH, npair)
            work = max(8.0 * naux * (naux + 4 * batch), min(2.5 * BLOCK_BYTES, 4.0 * naux * nao**2))
            product = 8.0 * npair**2 if npair * ranks <= FEW_PAIRS * naux else 0.0
            return one_body + self.factor_bytes / ranks + work + product
        shell = 6.0 * np.diff(self.mol.ao_loc_nr()).max() * self.partners.max() * nao**2
        return one_body + shell + (stored_bytes(self.partners) / ranks if self._in_core else 0.0)

    @property
    def common_bytes(self) -> float:
        """The factor of the Coulomb metric."""
        return 8.0 * self.n_auxiliary**2 * self.is_streamed

    def scratch_bytes(self, ranks: int = 1) -> float:
        if not self.is_streamed:
            return 0.0
        return (self.streamed.blocks + self.streamed.pieces) / ranks - self._kept(ranks)

    def _kept(self, ranks: int) -> float:
        """The bytes of streamed integrals in one rank's memory."""
        room, sizes = max(self._in_core_bytes, 0.0), self.streamed
        kept = min(sizes.blocks, (1 - OF_PIECES) * room) + min(sizes.pieces, OF_PIECES * room)
        return kept / ranks

    def _half_rows(self) -> float:
        if self.given:
            return super()._half_rows()
        return 1.5 * self.auxiliary.nao if self.auxiliary else 1.5 * float(self.partners.sum())

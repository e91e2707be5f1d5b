"""Integrals of which each rank builds and holds one slice.

A rank that wants something of them asks all the others. They work in rounds: every rank says
whether it has a request, and all then answer each request in turn from their slices. A rank that
has nothing left to ask must `serve` until none has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.base import Integrals, Orbitals
from dmet_mpi.integrals.cluster import ClusterIntegrals, ThreeIndexIntegrals
from dmet_mpi.numerics.team import ALONE, Team

Pair = tuple[Array, Array]  # two sets of orbitals; only p >= q is kept if they are one object
Request = tuple[Callable[..., Array], tuple[Any, ...]]


class Sliced(ABC):
    """The rounds, and the transformation to orbitals."""

    team: Team = ALONE
    _built = False

    @abstractmethod
    def _build(self, progress: Progress) -> None:
        """Compute this rank's slice. All ranks do so at once."""

    @abstractmethod
    def _partial_half(self, left: Array, right: Array, progress: Progress) -> Array:
        """This slice's rows of the integrals with one pair of indices transformed: (any, pq)."""

    def _combine(self, halves: Pair, bra: Pair, ket: Pair, progress: Progress) -> Array:
        """(pq|rs) from the whole halves of `bra` and of `ket`, which may be one object."""
        return halves[0].T @ halves[1]

    def share(self, team: Team) -> None:
        if team is not self.team and (team.size > 1 or self.team.size > 1):
            self.team, self._built = team, False

    def prepare(self, progress: Progress) -> None:
        if not self._built:
            self._ask((Sliced._answer_nothing, ()), progress)

    def open(self, progress: Progress) -> None:
        """For work that all ranks do together, in place of `prepare`."""
        if not self._built:
            self._build(progress)
            self._built = True

    def serve(self, progress: Progress) -> None:
        while self._round(None, progress):
            pass

    def ao2mo(self, orbitals: Orbitals, progress: Progress) -> Array:
        bra, ket = orbitals[:2], orbitals[2:]
        first = second = self.half(bra, progress)
        if bra[0] is not ket[0] or bra[1] is not ket[1]:
            second = self.half(ket, progress)
        return self._combine((first, second), bra, ket, progress)

    def transform(self, basis: Array, progress: Progress) -> ClusterIntegrals:
        """The halves are the factors, unless a subclass combines them in another way."""
        return ThreeIndexIntegrals(tuple(self.half((c, c), progress) for c in basis))

    def half(self, pair: Pair, progress: Progress) -> Array:
        """The integrals with one pair of indices transformed; if they are fitted, the factors."""
        return self._ask((Sliced._answer_half, pair), progress)

    def _ask(self, request: Request, progress: Progress) -> Any:
        return self.team.summon(lambda: self._round(request, progress)[self.team.rank])

    def _round(self, own: Request | None, progress: Progress) -> dict[int, Array]:
        """The answers by the rank that asked. Only its own has a meaning to a rank."""
        answers = {}
        for rank in np.flatnonzero(self.team.each(own is not None)).tolist():
            self.open(progress)
            request = self.team.broadcast(own, rank)
            assert request is not None
            answers[rank] = request[0](self, rank, *request[1], progress)
        return answers

    def _answer_nothing(self, rank: int, progress: Progress) -> Array:
        return np.zeros(0)

    def _answer_half(self, rank: int, left: Array, right: Array, progress: Progress) -> Array:
        return self.team.gather(self._partial_half(left, right, progress), rank)


class SlicedIntegrals(Sliced, Integrals):
    """With J and K of plain matrices."""

    @abstractmethod
    def _partial_jk(self, density: Array, progress: Progress) -> Array:
        """This slice's terms of J and K, as (2, n, nao, nao)."""

    def get_jk(self, density: Array, progress: Progress) -> tuple[Array, Array]:
        coulomb, exchange = self._ask((SlicedIntegrals._answer_jk, (density,)), progress)
        return coulomb, exchange

    def _answer_jk(self, rank: int, density: Array, progress: Progress) -> Array:
        return self.team.sum_to(self._partial_jk(density, progress), rank)

"""The cluster of some excited states: their transition orbitals, and the natural orbitals of the
pairs that they change (after Mester, Nagy and Kallay, JCP 146, 194102)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from dmet_mpi.common import Array
from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.excited.doubles import State
from dmet_mpi.excited.singles import Singles
from dmet_mpi.local_cc.natural_orbitals import VIRTUAL, NaturalOrbitals
from dmet_mpi.local_cc.solve import AUXILIARY
from dmet_mpi.numerics.team import Team
from dmet_mpi.solvers.factorized.problem import Channel

OF_STATES = 3.0  # their threshold over a fragment's; at `normal` that leaves 0.02 eV at most


@dataclass(frozen=True)
class StateCluster:
    """For each channel, its occupied and virtual orbitals over the molecule's canonical ones."""

    spaces: list[tuple[Levels, Levels]]

    @classmethod
    def of(cls, whole: Sequence[Channel], states: Sequence[State], threshold: float) -> Self:
        """A `threshold` of 0 keeps all orbitals."""
        spaces = []
        for spin, channel in enumerate(whole):
            holes, particles = (sum(each.densities[spin][k] for each in states) for k in (0, 1))
            for r in (each.singles[spin].astype(float) for each in states):
                holes, particles = holes + r @ r.T, particles + r.T @ r
            least = OF_STATES * threshold / len(whole)
            occupied = _natural(holes, channel.occupied, least)
            spaces.append((occupied, _natural(particles, channel.virtual, VIRTUAL * least)))
        return cls(spaces)

    @property
    def counts(self) -> Array:
        return np.array([[len(each.mo_energy) for each in both] for both in self.spaces])

    def channels(self, whole: Sequence[Channel], threshold: float, team: Team) -> list[Channel]:
        """In the natural auxiliary functions. All members call this."""
        dtype, factors = whole[0].factors.dtype, []
        for channel, turn in zip(whole, self.turns(), strict=True):
            own, turn = channel.factors[team.share(len(channel.factors))], turn.astype(dtype)
            factors.append(team.all_gather(turn.T @ (own @ turn)))
        if threshold:
            gram = np.mean([np.tensordot(x, x, ((1, 2), (1, 2))) for x in factors], axis=0) / 2
            weights, functions = np.linalg.eigh(gram.astype(float))
            kept = team.broadcast(functions[:, weights > AUXILIARY * threshold].astype(dtype), 0)
            factors = [np.tensordot(kept, each, (0, 0)) for each in factors]
        return [
            Channel(o.mo_energy, v.mo_energy, x, None, _within(c.coupling, o, v))
            for c, (o, v), x in zip(whole, self.spaces, factors, strict=True)
        ]

    def turns(self) -> list[Array]:
        return [block_diag(o.orbitals, v.orbitals) for o, v in self.spaces]

    def inside(self, singles: Singles) -> Singles:
        """The molecule's singles over the cluster's orbitals."""
        return [_within(r, *both) for r, both in zip(singles, self.spaces, strict=True)]

    def outside(self, singles: Singles) -> Singles:
        both = zip(singles, self.spaces, strict=True)
        return [(o.orbitals @ r @ v.orbitals.T).astype(r.dtype) for r, (o, v) in both]


def _natural(density: Any, levels: Array, least: float) -> Levels:
    occupations, orbitals = np.linalg.eigh(-density)
    count = NaturalOrbitals.above(-occupations, least) if least else len(levels)
    return Levels.within(orbitals[:, :count], np.diag(levels))


def _within(block: Any, occupied: Levels, virtual: Levels) -> Any:
    if block is None:
        return None
    return (occupied.orbitals.T @ block @ virtual.orbitals).astype(block.dtype)

"""A cluster in its canonical orbitals, and the energy of amplitudes in them.

Doubles are stored as t[i, a, j, b], with one block for each of `SpinSpace.pairs`. The block of a
restricted cluster is that of opposite spins. An unrestricted block of equal spins is antisymmetric.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.numerics.tensors import rotate

Doubles = dict[tuple[int, int], Array]


@dataclass(frozen=True)
class Channel:
    """The orbitals of one spin, the occupied ones first. They diagonalise the Fock matrix within
    the occupied and within the virtual ones."""

    occupied: Array  # (o,): their levels
    virtual: Array  # (v,)
    factors: Array  # L (naux, o + v, o + v), whose precision is that of the whole calculation
    projector: Array | None = None  # P (o, o) on the fragment's share; None for all of it
    coupling: Array | None = None  # f_ia (o, v), of ROHF or of Kohn-Sham orbitals

    @property
    def nocc(self) -> int:
        return len(self.occupied)

    @cached_property
    def ov(self) -> Array:
        """The block L[P, i, a]."""
        return np.ascontiguousarray(self.factors[:, : self.nocc, self.nocc :])

    @property
    def fock(self) -> Array:
        fock, o = np.diag(np.r_[self.occupied, self.virtual]).astype(self.factors.dtype), self.nocc
        if self.coupling is not None:
            fock[:o, o:], fock[o:, :o] = self.coupling, self.coupling.T
        return fock

    def share(self, block: Array) -> Array:
        """P applied to the first index."""
        if self.projector is None:
            return block
        return np.tensordot(self.projector.astype(block.dtype), block, 1)

    def singles_diagonal(self) -> Array:
        """e_a - e_i - (ii|aa): the gaps, less the attraction of electron and hole."""
        charges = np.diagonal(self.factors, axis1=1, axis2=2)
        return self.gaps() - charges[:, : self.nocc].T @ charges[:, self.nocc :]

    def gaps(self, shift: float = 0.0) -> Array:
        """e_a - e_i + shift, as (o, v)."""
        return (self.virtual - self.occupied[:, None] + shift).astype(self.factors.dtype)


@dataclass(frozen=True)
class Amplitudes:
    singles: list[Array]  # t[i, a] of each channel
    doubles: Doubles

    @property
    def blocks(self) -> list[Array]:
        return [*self.singles, *self.doubles.values()]

    def like(self, blocks: Iterable[Array]) -> "Amplitudes":
        """Other amplitudes, from their blocks in the same order."""
        blocks, n = list(blocks), len(self.singles)
        return Amplitudes(blocks[:n], dict(zip(self.doubles, blocks[n:], strict=True)))

    def rdm1(self, spin: int) -> Array:
        """One channel's 1-RDM to second order in the amplitudes, the occupied orbitals first."""
        singles = self.singles[spin]
        holes, particles = singles @ singles.T, singles.T @ singles
        for other in range(len(self.singles)):
            t = ordered(self.doubles, spin, other)
            u = 2 * t - exchanged(t) if len(self.singles) == 1 else t / (1 + (other == spin))
            holes = holes + np.tensordot(t, u, ((1, 2, 3), (1, 2, 3)))
            particles = particles + np.tensordot(t, u, ((0, 2, 3), (0, 2, 3)))
        return np.block([[np.eye(len(holes)) - holes, singles], [singles.T, particles]])

    def rotated(self, occupied: list[Array], virtual: list[Array]) -> "Amplitudes":
        """The amplitudes in other orbitals, given each channel's overlaps (old, new)."""
        turns = list(zip(occupied, virtual, strict=True))
        singles = [rotate(t, *turn) for t, turn in zip(self.singles, turns, strict=True)]
        doubles = {(s, t): rotate(x, *turns[s], *turns[t]) for (s, t), x in self.doubles.items()}
        return Amplitudes(singles, doubles)


def product(left: Array, right: Array) -> Array:
    """sum_P left[P, p, q] right[P, r, s], as [p, q, r, s]."""
    flat = [each.reshape(len(each), each.shape[1] * each.shape[2]) for each in (left, right)]
    return (flat[0].T @ flat[1]).reshape(*left.shape[1:], *right.shape[1:])


def as_matrix(block: Array) -> Array:
    """[p, q, r, s] as the matrix [pq, rs]."""
    p, q, r, s = block.shape
    return block.reshape(p * q, r * s)


def exchanged(block: Array) -> Array:
    """x[i, b, j, a] as [i, a, j, b]."""
    return block.transpose(0, 3, 2, 1)


def swapped(block: Array) -> Array:
    """x[j, a, i, b] as [i, a, j, b]. For x[i, a, j, b] = x[j, b, i, a] that is `exchanged`, but it
    is quicker to copy, and needs no other a."""
    return block.transpose(2, 1, 0, 3)


def ordered(doubles: Doubles, s: int, t: int) -> Array:
    """The block whose first electron is in channel s and whose second is in channel t."""
    return doubles[s, t] if s <= t else doubles[t, s].transpose(2, 3, 0, 1)


@dataclass(frozen=True)
class Problem:
    channels: tuple[Channel, ...]

    @property
    def spins(self) -> SpinSpace:
        return SpinSpace.of(self.channels)

    @property
    def dtype(self) -> np.dtype:
        return self.channels[0].factors.dtype

    def is_antisymmetric(self, s: int, t: int) -> bool:
        return s == t and not self.spins.is_restricted

    @cached_property
    def ovov(self) -> Doubles:
        """(ia|jb)."""
        channels = self.channels
        return {(s, t): product(channels[s].ov, channels[t].ov) for s, t in self.spins.pairs}

    def denominators(self, s: int, t: int, shift: float = 0.0) -> Array:
        """e_a + e_b - e_i - e_j, with `shift` added to the gap of each electron."""
        return np.add.outer(self.channels[s].gaps(shift), self.channels[t].gaps(shift))

    def first_order(self, shift: float = 0.0) -> Amplitudes:
        """The amplitudes of MP2: -(ia|jb) / (e_a + e_b - e_i - e_j), and -f_ia / (e_a - e_i)."""
        doubles = {}
        for (s, t), eri in self.ovov.items():
            eri = eri - exchanged(eri) if self.is_antisymmetric(s, t) else eri
            doubles[s, t] = -eri / self.denominators(s, t, shift)
        singles = [
            np.zeros_like(c.gaps()) if c.coupling is None else -c.coupling / c.gaps(shift)
            for c in self.channels
        ]
        return Amplitudes(singles, doubles)

    def energy(self, amplitudes: Amplitudes, team: Team = ALONE, is_linear: bool = False) -> float:
        """E = sum P_ik (t_ij^ab + t_i^a t_j^b) [2 (ka|jb) - (kb|ja)], for a restricted cluster.

        In general it is half of the sum over both electrons' spins, with P on the first electron.
        ROHF adds sum P_ik t_i^a f_ka. The energy of MP2 `is_linear`, and lacks t_i^a t_j^b.
        """
        singles, energy, occupancy = amplitudes.singles, 0.0, self.spins.occupancy
        one_body = sum(
            np.vdot(t, c.coupling if c.projector is None else c.projector @ c.coupling)
            for c, t in zip(self.channels, singles, strict=True)
            if c.coupling is not None
        )
        singles = [0 * t for t in singles] if is_linear else singles
        for s, t in np.ndindex(len(singles), len(singles)):
            doubles, eri = ordered(amplitudes.doubles, s, t), ordered(self.ovov, s, t)
            pairs = np.zeros((len(doubles),) * 2)  # so that the long sum is in double precision
            for j in range(len(singles[t]) if doubles.size else 0)[team.share(len(singles[t]))]:
                tau, weights = np.multiply.outer(singles[s], singles[t][j]), eri[:, :, j]
                tau += doubles[:, :, j] / 2 if self.is_antisymmetric(s, t) else doubles[:, :, j]
                weights = occupancy * weights - eri[j].swapaxes(0, 1) if s == t else weights
                pairs += tau.reshape(len(tau), -1) @ weights.reshape(len(tau), -1).T
            projector = self.channels[s].projector
            energy += np.trace(pairs) if projector is None else np.vdot(projector, pairs)
        return float(team.sum(np.array(occupancy * energy / 2)) + occupancy * one_body)

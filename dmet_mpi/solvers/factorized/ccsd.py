"""The CCSD equations, with the singles absorbed into the factors (Koch et al., CPL 228, 233).

With H~ = exp(-T1) H exp(T1), the equations are those of doubles alone. One set of formulas serves
both spin spaces, since a restricted cluster obeys the equation of the block of opposite spins.

Every member of a team holds all amplitudes, and finds the residual R[i, a, j, b] for its own a. The
terms are collected in a half H, with R[i, a, j, b] = H[i, a, j, b] + H[j, b, i, a], so that each
can be placed where its member holds it.

The equations also take `Traced` amplitudes, from which `response.py` has their derivatives.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.adjoint import contiguous
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.solvers.factorized.iteration import iterate
from dmet_mpi.solvers.factorized.ladder import Ladder
from dmet_mpi.solvers.factorized.problem import (
    Amplitudes,
    Channel,
    Doubles,
    Problem,
    as_matrix,
    ordered,
    product,
    swapped,
)
from dmet_mpi.solvers.factorized.shares import assembled, dealt, mirrored

LADDER_BYTES = 1.2e9  # of kept integrals; forming the rest again at most doubles that term's time


@dataclass(frozen=True)
class Dressed:
    """The blocks of one channel's factors L~[P, p, q] and Fock matrix in H~. L~_ov is L_ov.

    The first index p runs over the occupied orbitals and over one member's virtual ones.
    """

    oo: Array
    vv: Array
    vo: Array  # as [P, i, a]
    fock: Array

    @classmethod
    def of(
        cls,
        channel: Channel,
        fock: Array,
        factors: Array,
        singles: Array,
        charge: Array,
        own: slice,
    ) -> "Dressed":
        """`factors` are the rows p of L. `charge` is sum L[P, k, c] t_k^c over all electrons."""
        o, (naux, m, n), turn = channel.nocc, factors.shape, singles[:, own].T
        moved = (factors.reshape(naux * m, n)[:, o:] @ singles.T).reshape(naux, m, o)  # L_pc t_i^c
        fock = np.concatenate([fock[:o], fock[o:][own]]) + np.tensordot(charge, factors, 1)
        fock -= np.tensordot(moved, factors[:, :o], ((0, 2), (0, 1)))
        fock = np.concatenate([fock[:, :o] + fock[:, o:] @ singles.T, fock[:, o:]], axis=1)
        fock = np.concatenate([fock[:o], fock[o:] - turn @ fock[:o]])
        moved += factors[:, :, :o]
        oo, vo = moved[:, :o], moved[:, o:] - turn @ moved[:, :o]
        vv = -turn @ channel.ov
        vv += factors[:, o:, o:]
        return cls(contiguous(oo), vv, contiguous(vo.mT), fock)


class Equations:
    def __init__(self, problem: Problem, progress: Progress, team: Team = ALONE) -> None:
        self.problem, self.progress, self.team, self.own = problem, progress, team, dealt(team)
        channels, pairs = problem.channels, problem.spins.pairs
        room = LADDER_BYTES / len(pairs)
        self._ladders = {
            (s, t): Ladder(channels[s], channels[t], problem.is_antisymmetric(s, t), room, team)
            for s, t in pairs
        }
        self._factors = [
            np.concatenate([c.factors[:, : c.nocc], c.factors[:, c.nocc :][:, self.own]], axis=1)
            for c in channels
        ]
        # (kd|lc) as the matrix [ld, kc], for each order of the two channels.
        self._exchange = {
            (s, t): as_matrix(swapped(ordered(problem.ovov, t, s)))
            for s, t in np.ndindex(len(channels), len(channels))
        }

    def residuals(self, amplitudes: Amplitudes, focks: Sequence[Array] = ()) -> Amplitudes:
        """<ia| exp(-T) H exp(T) |0> and <ijab| exp(-T) H exp(T) |0>, for this member's a. The Fock
        matrices are by default the channels' own."""
        problem, singles, doubles = self.problem, amplitudes.singles, amplitudes.doubles
        channels, spins, team = problem.channels, problem.spins, self.team
        by_channel = [np.tensordot(c.ov, t) for c, t in zip(channels, singles, strict=True)]
        charge: Any = spins.occupancy * sum(by_channel)
        focks = focks or [each.fock for each in channels]
        dressed = [
            Dressed.of(*each, charge, self.own)
            for each in zip(channels, focks, self._factors, singles, strict=True)
        ]
        first, coulomb, halves = [], [], {}
        for s, (channel, own) in enumerate(zip(channels, dressed, strict=True)):
            (o, v), (part, field) = singles[s].shape, self._folded(amplitudes, dressed, s)
            folded = assembled(team, part, 2, v)
            residual = own.fock[o:, :o].T + field - np.tensordot(own.oo, part, ((0, 1), (0, 1)))
            first.append(residual + (folded @ own.vv.mT).sum(axis=0))
            coulomb.append(assembled(team, own.vo + part, 2, v))
            holes = own.fock[:o, :o] + (channel.ov @ folded.mT).sum(axis=0)
            particles = own.fock[o:, o:] - np.tensordot(part, channel.ov, ((0, 1), (0, 1)))
            for t in range(len(channels)):
                block = contiguous(ordered(doubles, s, t))
                weight = 0.5 if problem.is_antisymmetric(s, t) else 1.0
                half = weight * particles @ block.reshape(o, v, singles[t].size)
                halves[s, t] = half.reshape(o, len(particles), *singles[t].shape)
                halves[s, t] -= np.tensordot(weight * holes, block[:, self.own], (0, 0))
        for s in range(len(channels)):
            self.progress("CCSD")
            self._add_rings(halves, doubles, dressed, s)
        for s, t in spins.pairs:
            left = coulomb[s][:, :, self.own] / (2 if s == t else 1)
            halves[s, t] += product(left, coulomb[t])
            halves[s, t] += self._both_ladders(amplitudes, dressed, s, t).transpose(2, 0, 3, 1)
            half = halves[s, t] + mirrored(team, halves[t, s], singles[t].shape[1])
            halves[s, t] = half - swapped(half) if problem.is_antisymmetric(s, t) else half
        return Amplitudes(first, {pair: halves[pair] for pair in spins.pairs})

    def _folded(
        self, amplitudes: Amplitudes, dressed: list[Dressed], s: int
    ) -> tuple[Array, Array]:
        """Y[P, i, a] = sum u_ik^ac L[P, k, c], and the same sum with the Fock matrix in place of L.

        The second electron has any spin. For a restricted cluster, u = 2 t_ik^ac - t_ik^ca.
        """
        problem, total = self.problem, np.zeros((), self.problem.dtype)
        for t, (channel, own) in enumerate(zip(problem.channels, dressed, strict=True)):
            u, o = ordered(amplitudes.doubles, s, t)[:, self.own], channel.nocc
            u = 2 * u - swapped(u) if problem.spins.is_restricted else u
            rows = np.concatenate([channel.ov, own.fock[None, :o, o:]])
            found = rows.reshape(len(rows), channel.ov[0].size) @ as_matrix(u).T
            total = total + found.reshape(len(rows), *u.shape[:2])
        return total[:-1], total[-1]

    def _add_rings(self, halves: Doubles, doubles: Doubles, dressed: list[Dressed], s: int) -> None:
        """Add the ring terms with exchange integrals (ki|ac) whose k and i are in channel s. Those
        with Coulomb integrals are part of Y."""
        restricted, exchange = self.problem.spins.is_restricted, self._exchange
        other = s if restricted else 1 - s
        opposite = ordered(doubles, s, other)
        matrix, own = as_matrix(opposite), opposite[:, self.own]
        same = own - swapped(own) if restricted else doubles[s, s][:, self.own]
        direct = product(dressed[s].oo, dressed[s].vv).transpose(1, 2, 0, 3)  # (ki|ac)
        ring = (as_matrix(same) @ exchange[s, s]).reshape(same.shape)
        if not restricted:
            equal = as_matrix(ring / 2 + direct) @ as_matrix(doubles[s, s])
            equal += as_matrix(own / 2) @ exchange[other, other] @ matrix.T
            halves[s, s] -= equal.reshape(same.shape)
        ring += direct
        halves[s, other] -= (as_matrix(ring) @ matrix).reshape(own.shape)
        # The rings in which each electron ends on the other's virtual orbital.
        if not restricted:
            direct = product(dressed[s].oo, dressed[other].vv).transpose(1, 2, 0, 3)
        crossed = contiguous(swapped(ordered(doubles, other, s)))  # [i, b, j, a]
        own = crossed[:, self.own] / 2
        ring = (as_matrix(own) @ exchange[other, s]).reshape(direct.shape)
        ring -= direct
        halves[other, s] += swapped((as_matrix(ring) @ as_matrix(crossed)).reshape(own.shape))

    def _both_ladders(
        self, amplitudes: Amplitudes, dressed: list[Dressed], s: int, t: int
    ) -> Array:
        """sum t_ij^cd (ac|bd)~ + sum t_kl^ab [(ki|lj)~ + t_ij^cd (kc|ld)], as [a, b, i, j].

        Within one channel it is a half, as the ladder is.
        """
        doubles, (first, second) = amplitudes.doubles[s, t], (amplitudes.singles[x] for x in (s, t))
        o1, o2, weight = len(first), len(second), 0.5 if self.problem.is_antisymmetric(s, t) else 1
        occupied, virtual = self._ladders[s, t](doubles, self.progress)
        holes = product(dressed[s].oo, dressed[t].oo).transpose(0, 2, 1, 3) / (2 if s == t else 1)
        holes = holes + weight * occupied[:, :o2]
        pairs = doubles[:, self.own].transpose(1, 3, 0, 2)
        result = (as_matrix(pairs) @ as_matrix(weight * holes)).reshape(pairs.shape)
        occupied, virtual = (x.reshape(*x.shape[:2], o1 * o2) for x in (occupied, virtual))
        occupied, virtual = (x[:, o2:] - second.T @ x[:, :o2] for x in (occupied, virtual))
        virtual -= np.tensordot(first[:, self.own], occupied, (0, 0))
        virtual *= weight
        result += virtual.reshape(result.shape)
        return result


def solve_ccsd(
    problem: Problem,
    start: Amplitudes,
    tolerance: float,
    max_steps: int,
    progress: Progress,
    team: Team = ALONE,
) -> Amplitudes:
    """All members of the team give the same problem and start, and get all amplitudes."""
    if not any(each.size for each in start.blocks):
        return start
    residuals = Equations(problem, progress, team).residuals
    return iterate("CCSD", residuals, problem, start, tolerance, max_steps, team)

"""The CCSD equations, with the singles absorbed into the factors (Koch et al., CPL 228, 233).

With H~ = exp(-T1) H exp(T1), the equations are those of doubles alone. One set of formulas serves
both spin spaces, since a restricted cluster obeys the equation of the block of opposite spins.
"""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import ConvergenceError
from dmet_mpi.numerics.diis import Diis
from dmet_mpi.solvers.factorized.ladder import Ladder
from dmet_mpi.solvers.factorized.problem import (
    Amplitudes,
    Channel,
    Problem,
    as_matrix,
    exchanged,
    ordered,
    product,
)

DIIS_SPACE = 6  # each step that is kept takes two arrays of amplitudes; more save hardly a step
LADDER_BYTES = 1.2e9  # of kept integrals; forming the rest again at most doubles that term's time
LEAST_GAP = 0.2  # hartree, in the steps only: with a smaller one they overshoot


@dataclass(frozen=True)
class Dressed:
    """The blocks of one channel's factors L~[P, p, q] and Fock matrix in H~. L~_ov is L_ov."""

    oo: Array
    vv: Array
    vo: Array  # as [P, i, a]
    fock: Array

    @classmethod
    def of(cls, channel: Channel, singles: Array, charge: Array) -> "Dressed":
        """`charge` is sum L[P, k, c] t_k^c over all electrons."""
        o, factors = channel.nocc, channel.factors
        naux, n = factors.shape[:2]
        moved = (factors.reshape(naux * n, n)[:, o:] @ singles.T).reshape(naux, n, o)  # L_pc t_i^c
        fock = np.diag(np.r_[channel.occupied, channel.virtual]).astype(factors.dtype)
        fock += np.tensordot(charge, factors, 1)
        fock -= np.tensordot(moved, factors[:, :o], ((0, 2), (0, 1)))
        fock[:, :o] += fock[:, o:] @ singles.T
        fock[o:] -= singles.T @ fock[:o]
        moved += factors[:, :, :o]
        oo, vo = moved[:, :o], moved[:, o:] - singles.T @ moved[:, :o]
        vv = factors[:, o:, o:] - singles.T @ channel.ov
        return cls(np.ascontiguousarray(oo), vv, np.ascontiguousarray(vo.mT), fock)


class Equations:
    def __init__(self, problem: Problem, progress: Progress) -> None:
        self.problem, self.progress = problem, progress
        channels, pairs = problem.channels, problem.spins.pairs
        self._ladders = {
            (s, t): Ladder(
                channels[s], channels[t], problem.is_antisymmetric(s, t), LADDER_BYTES / len(pairs)
            )
            for s, t in pairs
        }
        # (kd|lc) as the matrix [ld, kc], for each order of the two channels.
        self._exchange = {
            (s, t): as_matrix(ordered(problem.ovov, t, s).transpose(2, 1, 0, 3))
            for s, t in np.ndindex(len(channels), len(channels))
        }

    def residuals(self, amplitudes: Amplitudes) -> Amplitudes:
        """<ia| exp(-T) H exp(T) |0> and <ijab| exp(-T) H exp(T) |0>."""
        problem, singles, doubles = self.problem, amplitudes.singles, amplitudes.doubles
        channels, spins = problem.channels, problem.spins
        by_channel = [np.tensordot(c.ov, t) for c, t in zip(channels, singles, strict=True)]
        charge = spins.total(np.array(by_channel))
        dressed = [Dressed.of(c, t, charge) for c, t in zip(channels, singles, strict=True)]
        first, coulomb, halves = [], [], {}
        for s, (channel, own) in enumerate(zip(channels, dressed, strict=True)):
            self.progress("CCSD")
            o, (folded, field) = channel.nocc, self._folded(amplitudes, dressed, s)
            residual = own.fock[o:, :o].T + field - np.tensordot(own.oo, folded, ((0, 1), (0, 1)))
            first.append(residual + (folded @ own.vv.mT).sum(axis=0))
            coulomb.append(own.vo + folded)
            holes = own.fock[:o, :o] + np.tensordot(channel.ov, folded, ((0, 2), (0, 2)))
            particles = own.fock[o:, o:] - np.tensordot(folded, channel.ov, ((0, 1), (0, 1)))
            for t, half in self._rings(amplitudes, dressed, s).items():
                block = np.ascontiguousarray(ordered(doubles, s, t))
                weight, rest = (
                    0.5 if problem.is_antisymmetric(s, t) else 1.0,
                    np.prod(block.shape[2:]),
                )
                half += (weight * particles @ block.reshape(*block.shape[:2], rest)).reshape(
                    block.shape
                )
                half -= np.tensordot(weight * holes, block, (0, 0))
                halves[s, t] = half
        second = {}
        for s, t in spins.pairs:
            total = product(coulomb[s], coulomb[t])
            total += halves[s, t]
            total += halves[t, s].transpose(2, 3, 0, 1)
            total += self._both_ladders(amplitudes, dressed, s, t).transpose(0, 2, 1, 3)
            second[s, t] = total - exchanged(total) if problem.is_antisymmetric(s, t) else total
        return Amplitudes(first, second)

    def _folded(
        self, amplitudes: Amplitudes, dressed: list[Dressed], s: int
    ) -> tuple[Array, Array]:
        """Y[P, i, a] = sum u_ik^ac L[P, k, c], and the same sum with the Fock matrix in place of L.

        The second electron has any spin. For a restricted cluster, u = 2 t_ik^ac - t_ik^ca.
        """
        problem, total = self.problem, np.zeros((), self.problem.dtype)
        for t, (channel, own) in enumerate(zip(problem.channels, dressed, strict=True)):
            u, o = ordered(amplitudes.doubles, s, t), channel.nocc
            u = 2 * u - exchanged(u) if problem.spins.is_restricted else u
            rows = np.concatenate([channel.ov, own.fock[None, :o, o:]])
            found = rows.reshape(len(rows), channel.ov[0].size) @ as_matrix(u).T
            total = total + found.reshape(len(rows), *u.shape[:2])
        return total[:-1], total[-1]

    def _rings(self, amplitudes: Amplitudes, dressed: list[Dressed], s: int) -> dict[int, Array]:
        """The ring terms with exchange integrals whose first electron is in channel s, by the
        channel of the second. Those with Coulomb integrals are part of Y."""
        restricted, doubles = self.problem.spins.is_restricted, amplitudes.doubles
        other = s if restricted else 1 - s
        opposite = ordered(doubles, s, other)
        same = as_matrix(opposite - exchanged(opposite) if restricted else doubles[s, s])
        direct = as_matrix(product(dressed[s].oo, dressed[s].vv).transpose(1, 2, 0, 3))  # (ki|ac)
        quadratic, matrix = same @ self._exchange[s, s], as_matrix(opposite)
        rings = {other: -((direct + quadratic) @ matrix).reshape(opposite.shape)}
        if not restricted:
            ring = (direct + quadratic / 2) @ same + matrix @ self._exchange[
                other, other
            ] @ matrix.T / 2
            rings[s] = -ring.reshape(doubles[s, s].shape)
            direct = as_matrix(product(dressed[s].oo, dressed[other].vv).transpose(1, 2, 0, 3))
        # The rings in which each electron ends on the other's virtual orbital.
        crossed = as_matrix(exchanged(opposite))  # [ib, ja]
        ring = (crossed @ self._exchange[other, s] / 2 - direct) @ crossed
        rings[other] += exchanged(ring.reshape(exchanged(opposite).shape))
        return rings

    def _both_ladders(
        self, amplitudes: Amplitudes, dressed: list[Dressed], s: int, t: int
    ) -> Array:
        """sum t_ij^cd (ac|bd)~ + sum t_kl^ab [(ki|lj)~ + t_ij^cd (kc|ld)], as [i, j, a, b]."""
        doubles, (first, second) = amplitudes.doubles[s, t], (amplitudes.singles[x] for x in (s, t))
        doubles = doubles / 2 if self.problem.is_antisymmetric(s, t) else doubles
        o1, o2 = len(first), len(second)
        ladder = self._ladders[s, t](doubles, self.progress)
        holes = product(dressed[s].oo, dressed[t].oo).transpose(1, 3, 0, 2) + ladder[:, :, :o1, :o2]
        half = ladder[..., o2:] - ladder[..., :o2] @ second
        result = half[:, :, o1:] - first.T @ half[:, :, :o1]
        result += (as_matrix(holes) @ as_matrix(doubles.transpose(0, 2, 1, 3))).reshape(
            result.shape
        )
        return result


def solve_ccsd(
    problem: Problem, start: Amplitudes, tolerance: float, max_steps: int, progress: Progress
) -> Amplitudes:
    """Iterate t <- t - residual / denominator with DIIS, until the step's norm is `tolerance`."""
    pairs, channels = problem.spins.pairs, problem.channels
    shapes = [each.shape for each in (*start.singles, *start.doubles.values())]
    ends = np.cumsum([np.prod(shape) for shape in shapes])

    def flat(amplitudes: Amplitudes) -> Array:
        blocks = (*amplitudes.singles, *amplitudes.doubles.values())
        return np.concatenate([each.ravel() for each in blocks], dtype=problem.dtype)

    def in_blocks(vector: Array) -> Amplitudes:
        blocks = [
            x.reshape(shape) for x, shape in zip(np.split(vector, ends), shapes, strict=False)
        ]
        return Amplitudes(
            blocks[: len(channels)], dict(zip(pairs, blocks[len(channels) :], strict=True))
        )

    vector = flat(start)
    if not vector.size:
        return in_blocks(vector)
    shift = max(LEAST_GAP - min(each.gaps().min(initial=np.inf) for each in channels), 0.0)
    doubles = {pair: problem.denominators(*pair, shift) for pair in pairs}
    denominators = flat(Amplitudes([each.gaps(shift) for each in channels], doubles))
    del doubles
    equations, diis = Equations(problem, progress), Diis(vector.size, DIIS_SPACE, problem.dtype)
    for _ in range(max_steps):
        step = flat(equations.residuals(in_blocks(vector)))
        step /= denominators
        if not np.isfinite(length := float(np.linalg.norm(step))):
            break
        vector = diis.extrapolate(vector - step, step)
        if length < tolerance:
            return in_blocks(vector)
    raise ConvergenceError(
        f"CCSD did not converge in solver.max_iterations = {max_steps} steps (the last was "
        f"{length:.1e} long). One determinant may be a poor reference: try mean_field.method = "
        '"uhf", or FCI or DMRG on fragments of your own in place of dmet.theory.'
    )

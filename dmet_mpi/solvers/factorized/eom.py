"""Excited states by EOM-CCSD (Stanton and Bartlett, JCP 98, 7029).

The excitation energies are the eigenvalues of the Jacobian J of `response.py`. With its left and
right vectors l and r, and the residual's derivative x = dR/df by the Fock matrix, the densities of
the transitions from the ground state and back to it are

    <k|0> = l . x
    <0|k> = r . d/dt [dE/df + lambda . x] + lambda . (r_1 x_1) - (lambda . r) (lambda . x)
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import Team
from dmet_mpi.solvers.factorized.ccsd import Equations
from dmet_mpi.solvers.factorized.problem import Amplitudes, Problem, exchanged, ordered
from dmet_mpi.solvers.factorized.response import Response
from dmet_mpi.solvers.factorized.shares import cut_like
from dmet_mpi.solvers.roots import lowest_roots

# Of a central difference along a unit vector. The residual is a polynomial with small higher terms,
# so this leaves 1e-4 of the derivative, and single precision no more.
STEP = 0.03
ROUGH = 3e-3  # the tolerance of all that only a transition's density needs; it is then good to 1 %

Transition = tuple[list[Array], list[Array]]  # both densities of one spin, for each channel


class Eom:
    """The triplets of a restricted cluster are the unrestricted states that are odd in spin."""

    def __init__(
        self, problem: Problem, t: Amplitudes, is_triplet: bool, progress: Progress, team: Team
    ) -> None:
        if is_triplet:
            problem = Problem((problem.channels[0], replace(problem.channels[0])))
            opposite = t.doubles[0, 0]
            same = opposite - exchanged(opposite)
            t = Amplitudes(2 * t.singles, {(0, 0): same, (0, 1): opposite, (1, 1): same})
        self.problem, self.t, self.is_triplet, self.team = problem, t, is_triplet, team
        self.response = Response(Equations(problem, progress, team), t)
        doubles = [problem.denominators(*pair) for pair in problem.spins.pairs]
        singles = [each.singles_diagonal() for each in problem.channels]
        self._diagonal = _flat(t.like([*singles, *doubles]))

    def left(
        self, guesses: Sequence[list[Array]], tolerance: float, max_steps: int
    ) -> tuple[Array, list[Amplitudes]]:
        """The lowest states, from as many singles of the cluster's channels."""

        def apply(vector: Array) -> Array:
            return _flat(self.response.whole(self.response.transposed(self._blocks(vector))))

        limits = tolerance, max_steps, self.team, False, self._allowed
        energies, found = lowest_roots(apply, self._diagonal, self._starts(guesses), *limits)
        return energies, list(map(self._blocks, found))

    def singles_share(self, left: Amplitudes) -> float:
        """The part of a state's norm that lies in its singles."""
        singles, doubles = sum(np.vdot(x, x) for x in left.singles), 0.0
        for (s, t), x in left.doubles.items():
            if self.problem.spins.is_restricted:
                doubles += np.vdot(x, 2 * x + exchanged(x)) * 2 / 3
            else:
                doubles += np.vdot(x, x) * (4 if s == t else 1)
        return float(singles / (singles + doubles))

    def transitions(self, lefts: Sequence[Amplitudes], max_steps: int) -> list[Transition]:
        """For the lowest states."""

        def apply(vector: Array) -> Array:
            ends = (self.response.equations.residuals(x) for x in self._around(vector))
            return np.subtract(*(_flat(self.response.whole(x)) for x in ends)) / (2 * STEP)

        starts = self._starts([each.singles for each in lefts])
        limits = ROUGH, max_steps, self.team, False, self._allowed
        rights = lowest_roots(apply, self._diagonal, starts, *limits)[1]
        rights = np.linalg.solve(rights @ np.transpose(list(map(_flat, lefts))), rights)
        multipliers = self.response.multipliers(ROUGH, max_steps)
        occupancy = self.problem.spins.occupancy
        return [
            (
                [each / occupancy for each in self.response.by_fock(left)],
                [each / occupancy for each in self._back(right, multipliers)],
            )
            for left, right in zip(lefts, self.team.broadcast(rights, 0), strict=True)
        ]

    def _back(self, right: Array, multipliers: Amplitudes) -> list[Array]:
        """The second density of the module's formulas, for both spins of a restricted cluster."""
        problem, r, size = self.problem, self._blocks(right), float(np.linalg.norm(right))
        overlap = float(_flat(multipliers) @ right)
        weights = multipliers.like(-overlap * each for each in multipliers.blocks)
        for s, t in np.ndindex(len(r.singles), len(r.singles)):
            orders = (4 if problem.is_antisymmetric(s, t) else 2) if s == t else 1
            weights.singles[s] += orders * np.tensordot(
                ordered(multipliers.doubles, s, t), r.singles[t]
            )
        found = self.response.by_fock(weights)
        for sign, end in zip((1, -1), self._around(right / size), strict=True):
            moved = Response(self.response.equations, end).by_fock(multipliers)
            found = [x + sign * size / (2 * STEP) * y for x, y in zip(found, moved, strict=True)]
        for density, singles in zip(found, r.singles, strict=True):
            density[: len(singles), len(singles) :] += problem.spins.occupancy * singles
        return found

    def _around(self, vector: Array) -> list[Amplitudes]:
        return [self._blocks(_flat(self.t) + sign * STEP * vector) for sign in (1, -1)]

    def _starts(self, guesses: Sequence[list[Array]]) -> list[Array]:
        zeros = [np.zeros_like(each) for each in self.t.doubles.values()]
        spins = [[x[0], -x[0]] if self.is_triplet else x for x in guesses]
        return [_flat(self.t.like([*each, *zeros])).astype(float) for each in spins]

    def _allowed(self, vector: Array) -> Array:
        x = self.response.symmetric(cut_like(vector, self.t.blocks))
        if not self.is_triplet:
            return _flat(x)
        turned = x.doubles[1, 1], x.doubles[0, 1].transpose(2, 3, 0, 1), x.doubles[0, 0]
        return (_flat(x) - _flat(x.like([*x.singles[::-1], *turned]))) / 2

    def _blocks(self, vector: Array) -> Amplitudes:
        return self.t.like(cut_like(vector.astype(self.problem.dtype), self.t.blocks))


def _flat(amplitudes: Amplitudes) -> Array:
    return np.concatenate([each.ravel() for each in amplitudes.blocks])

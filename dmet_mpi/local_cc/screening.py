"""How much the other electrons screen the correlation of a pair, by the direct RPA.

With the factors L[P, i, a] and the gaps D = e_a - e_i, the response at an imaginary frequency w is

    Pi_PQ(w) = 2 sum L[P, i, a] L[Q, i, a] D / (D^2 + w^2), over both spins

The direct part of MP2 is -int Tr Pi^2 dw / 4 pi. The screening is what the RPA adds to that:

    S = int Tr[ln(1 + Pi) - Pi + Pi^2 / 2] dw / 2 pi

A fragment's share has its projector Q on one occupied index, as its share of MP2 has. The cost
grows as the fourth power of the size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import ALONE, Team

# Gauss-Legendre points, mapped to frequencies around 1 hartree, with their weights over 2 pi.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
FREQUENCIES, WEIGHTS = (1 + _NODES) / (1 - _NODES), _WEIGHTS / (1 - _NODES) ** 2 / np.pi
# Natural auxiliary functions with a smaller weight are left out. S is of third order in them.
LEAST_WEIGHT = 1e-3


def responding(factors: Array, gaps: Array, frequency: float, occupancy: float) -> Array:
    """X, in the shape of the factors, with which their part of Pi is X X^T."""
    return factors * np.sqrt(excitation_weights(gaps, frequency, occupancy)).astype(factors.dtype)


def beyond_second_order(strengths: Array) -> Array:
    """The integrand of S for each eigenvalue of Pi."""
    return np.log1p(strengths) - strengths + strengths**2 / 2


def screening_kernel(response: Array) -> Array:
    """The matrix k with which a part Pi_x of this response has the share Tr Pi_x k of S."""
    strengths, modes = np.linalg.eigh(response.astype(float))
    strengths = np.maximum(strengths, 1e-8)
    roots = modes * np.sqrt(np.maximum(beyond_second_order(strengths), 0) / strengths)
    return (roots @ roots.T).astype(np.float32)


@dataclass(frozen=True)
class Screening:
    factors: Sequence[Array]  # L[i, a, P] of each channel, in the natural auxiliary functions
    gaps: Sequence[Array]  # (i, a)

    @classmethod
    def of(cls, factors: Sequence[Array], gaps: Sequence[Array], team: Team) -> Self:
        """From L[P, i, a]. All members call this."""
        flat = [each.reshape(len(each), gap.size) for each, gap in zip(factors, gaps, strict=True)]
        own = [each[:, team.share(each.shape[1])] for each in flat]
        gram: Array = np.mean([each @ each.T for each in own], axis=0)
        weights, vectors = np.linalg.eigh(team.sum(gram))
        kept = team.broadcast(vectors[:, weights > LEAST_WEIGHT].astype(np.float32), 0)
        found = [team.all_gather((each.T @ kept).astype(np.float32)) for each in own]
        shapes = [(*gap.shape, kept.shape[1]) for gap in gaps]
        return cls(list(map(np.reshape, found, shapes)), gaps)

    def within(self, occupied: Sequence[Array]) -> "Screening":
        """With only these occupied orbitals (i, any) of each channel, which must be canonical
        among themselves."""
        turns = [each.T.astype(np.float32) for each in occupied]
        return Screening(
            [np.tensordot(turn, x, 1) for turn, x in zip(turns, self.factors, strict=True)],
            [turn**2 @ x for turn, x in zip(turns, self.gaps, strict=True)],
        )

    def responses(self) -> Array:
        """Pi for each frequency."""
        found = np.zeros((len(FREQUENCIES), *[self.factors[0].shape[2]] * 2), np.float32)
        for factors, gaps in zip(self.factors, self.gaps, strict=True):
            for total, frequency in zip(found, FREQUENCIES, strict=True):
                root = _rows(responding(factors, gaps[..., None], frequency, 2 / len(self.gaps)))
                total += root.T @ root
        return found

    def shared_responses(self, own: Sequence[Array]) -> Array:
        """The share of those that the projector X X^T has, for each channel's X (i, any)."""
        found = np.zeros((len(FREQUENCIES), *[self.factors[0].shape[2]] * 2), np.float32)
        for factors, gaps, x in zip(self.factors, self.gaps, own, strict=True):
            plain = _rows(x.T.astype(np.float32) @ factors.swapaxes(0, 1))
            for total, frequency in zip(found, FREQUENCIES, strict=True):
                weights = (
                    x.T * excitation_weights(gaps.T, frequency, 2 / len(own))[:, None]
                )  # [a, I, i]
                total += _rows(weights.astype(np.float32) @ factors.swapaxes(0, 1)).T @ plain
        return found

    def energies(self, progress: Progress, team: Team = ALONE) -> list[Array]:
        """For each channel, the matrix e with which a projector Q has the share Tr Q e of S."""
        own = [
            (factors[:, part], gaps[:, part, None])
            for factors, gaps in zip(self.factors, self.gaps, strict=True)
            for part in [team.share(gaps.shape[1])]
        ]
        occupancy, found = 2 / len(own), [np.zeros((len(gaps),) * 2) for gaps in self.gaps]
        for frequency, weight in zip(FREQUENCIES, WEIGHTS, strict=True):
            progress("screening")
            roots = [_rows(responding(*each, frequency, occupancy)) for each in own]
            kernel = screening_kernel(team.sum(np.sum([x.T @ x for x in roots], axis=0)))
            for total, (factors, gaps) in zip(found, own, strict=True):
                left = factors * excitation_weights(gaps, frequency, occupancy).astype("f4")
                right = (_rows(factors) @ kernel).reshape(factors.shape)
                total += weight * np.tensordot(left, right, ((1, 2), (1, 2)))
        return [team.sum(each) for each in found]


def excitation_weights(gaps: Array, frequency: float, occupancy: float) -> Array:
    """The weight of each excitation in Pi."""
    return 2 * occupancy * gaps / (gaps**2 + frequency**2)


def _rows(factors: Array) -> Array:
    return factors.reshape(factors.shape[0] * factors.shape[1], factors.shape[2])

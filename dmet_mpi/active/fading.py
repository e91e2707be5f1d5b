"""Orbitals that enter a cluster gradually, so that its energy is continuous in the geometry.

An orbital adds its whole correlation energy however little it has to do with the region, so every
rule that takes it or leaves it makes a step. Nor does a fixed number of orbitals help: near a
symmetric geometry, the weakest ones point wherever the distortion does. So each orbital is some
way x into the cluster, from 0 to 1, and its level is moved away from the Fermi level by

    shift = (1 - x)^2 / (x + 1 / LARGEST_SHIFT) hartree

As an excitation costs about 2 hartree, its share of the energy then grows roughly as x. An infinite
shift would remove the orbital, but spoil the solvers' arithmetic. So for the least x, a factor t
that goes to 0 also scales all that couples the orbital:

    (pq|rs) -> t_p t_q t_r t_s (pq|rs)        f -> t f t + c f c -+ shift,   c^2 = 1 - t^2

The mean field solves this Hamiltonian too, and an orbital with x = 0 has no effect on any solver.
The x are a continuous function of matrices, so it does not matter how their eigenvalues cross.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from dmet_mpi.common import Array

# An orbital is wholly inside once its weight on the region is this much above the least. Bonds have
# weights of 0.1 to 0.5, and a narrower range would turn the step into a large force.
FULL_WEIGHT = 0.05
# A natural orbital enters between these multiples of its threshold, at which about half of its
# energy is in. The occupied ones (-1) are few and worth millihartrees each, so they get the wider
# range. That of the virtual ones (1) adds about a tenth to their number.
ENTERING = {-1: (1 / 2, 2), 1: (3 / 4, 4 / 3)}
LARGEST_SHIFT = 20.0  # hartree, like the level of a core orbital, which every solver can take
# The x from which t is 1. Scaling upsets the balance of the electrons' repulsion with their
# attraction to the holes, so it is kept to where the shift has left a tenth of the energy.
COUPLED = 0.15
ABSENT = 1e-3  # at this x, an orbital adds under 1e-5 of its correlation energy


@dataclass(frozen=True)
class Faded:
    """The cluster's part of the occupied or of the virtual orbitals."""

    orbitals: Array  # (norb, m)
    presence: Array  # (m,): t
    levels: Array  # (m, m): what is added to t f t

    @classmethod
    def whole(cls, orbitals: Array) -> Self:
        size = orbitals.shape[1]
        return cls(orbitals, np.ones(size), np.zeros((size, size)))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(
            np.hstack([each.orbitals for each in parts]),
            np.concatenate([each.presence for each in parts]),
            scipy.linalg.block_diag(*(each.levels for each in parts)),
        )

    @classmethod
    def of(cls, space: Array, excess: Array, density: Array, fock: Array, sign: int) -> Self:
        """The columns of `space` have weights on the region that are `excess` above the least.
        `density` is that of the region's pairs over its threshold, and like `fock` is given within
        `space`. `sign` is -1 for occupied orbitals, and 1 for virtual ones."""
        by_weight = np.clip(excess / FULL_WEIGHT, 0, 1)
        rest = np.flatnonzero(by_weight < 1)
        # Natural orbitals are sought in what the bath leaves.
        left = np.cos(np.pi / 2 * by_weight[rest])
        occupations, natural = np.linalg.eigh(left[:, None] * density[np.ix_(rest, rest)] * left)
        low, high = ENTERING[sign]
        by_pairs = np.log(np.clip(occupations, low, high) / low) / np.log(high / low)
        way_in, turn = np.linalg.eigh(np.diag(by_weight[rest]) + (natural * by_pairs) @ natural.T)
        is_inside = way_in > 1 - 1e-12
        is_fading = ~is_inside & (way_in > ABSENT)
        fock, inside, fading = fock[np.ix_(rest, rest)], turn[:, is_inside], turn[:, is_fading]
        inside = inside @ np.linalg.eigh(inside.T @ fock @ inside)[1]  # FCI converges best in these
        x = way_in[is_fading]
        shifts = (1 - x) ** 2 / (x + 1 / LARGEST_SHIFT)
        angles = np.pi / 2 * np.minimum(x / COUPLED, 1)
        outside = fading * np.cos(angles)
        levels = outside.T @ fock @ outside + sign * np.diag(shifts)
        whole = cls.whole(np.hstack([space[:, by_weight == 1], space[:, rest] @ inside]))
        return cls.joined([whole, cls(space[:, rest] @ fading, np.sin(angles), levels)])

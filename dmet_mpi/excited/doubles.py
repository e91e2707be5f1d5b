"""What the doubles add to an excitation in second order: CIS(D) (Head-Gordon et al., CPL 219, 21).

With B[P, i, a] = sum L[P, a, c] r_ic - sum L[P, i, k] r_ka, a state's doubles are

    c_ij^ab = -(B_ia . L_jb + L_ia . B_jb) / (e_a + e_b - e_i - e_j - omega)

They lower it. It also loses those pairs of the ground state that its hole or its electron blocks.
The densities of both kinds of pairs say which orbitals the state needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product as all_pairs

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.excited.singles import Singles
from dmet_mpi.numerics.team import Team
from dmet_mpi.solvers.factorized.problem import Channel, product, swapped
from dmet_mpi.solvers.factorized.second_order import (
    denominators,
    first_order,
    own_ranges,
    second_densities,
)


@dataclass
class State:
    """One state, and what has been summed for it."""

    singles: Singles
    omega: float
    dressed: list[Array]  # B of each channel
    densities: list[list[Array]]  # of the holes and of the particles, for each channel
    energy: float = 0.0

    @classmethod
    def of(cls, channels: Sequence[Channel], singles: Singles, omega: float) -> "State":
        both = [(c.factors, r, c.nocc) for c, r in zip(channels, singles, strict=True)]
        dressed = [r @ x[:, o:, o:] - x[:, :o, :o] @ r for x, r, o in both]
        densities = [[np.zeros((n, n)) for n in r.shape] for r in singles]
        return cls(singles, float(omega), dressed, densities)

    def add_density(self, channel: int, doubles: Array) -> None:
        for total, part in zip(
            self.densities[channel], second_densities(doubles, doubles), strict=True
        ):
            total += part


def second_order(
    channels: Sequence[Channel],
    is_triplet: bool,
    states: Sequence[tuple[Singles, float]],
    progress: Progress,
    team: Team,
    with_densities: bool = False,
) -> list[State]:
    """For some singles, each with its excitation energy. All members call this."""
    found = [State.of(channels, *each) for each in states]
    fields = [_fields(channels, is_triplet, each.singles) for each in found]
    for (s, first), (t, second) in all_pairs(enumerate(channels), repeat=2):
        # For each spin of the second electron: whether it is the first one's, and its sign.
        spins = [(s == t, 1)] if len(channels) > 1 else [(True, 1), (False, 1 - 2 * is_triplet)]
        for some in own_ranges(first, second, team):
            progress(f"CIS(D), {100 * some.start // len(first.virtual)}%")
            ground, gaps = first_order(first, second, some), denominators(first, second, some)
            eri, crossed = -ground * gaps, swapped(ground) if s == t else 0.0
            summed = len(spins) * ground - crossed
            for state, field in zip(found, fields, strict=True):
                r, inverse = state.singles[t], 1 / (gaps - state.omega)
                left = product(state.dressed[s][:, :, some], second.ov)
                right = product(first.ov[:, :, some], state.dressed[t])
                for is_same, sign in spins:
                    coupling = left + sign * right
                    doubles = (coupling - swapped(coupling) if is_same else coupling) * inverse
                    state.energy -= float(np.vdot(doubles, coupling)) / 2
                    if with_densities:
                        state.add_density(t, doubles / 2**0.5 if is_same else doubles)
                # The ground state's pairs whose second electron meets the hole or the particle.
                by_hole, by_particle = (r @ r.T) @ summed, (summed @ r.T) @ r
                state.energy -= float(np.vdot(by_hole + by_particle, eri))
                moved = sum(sign for _, sign in spins) * ground - crossed
                state.energy += float(np.vdot(field[s][:, some], np.tensordot(moved, r)))
                if with_densities:
                    own = state.singles[s] @ state.singles[s].T
                    state.add_density(t, (by_hole + by_particle + np.tensordot(own, summed, 1)) / 2)
    for state in found:
        state.energy = float(team.sum(np.array(state.energy)))
        state.densities = [list(map(team.sum, each)) for each in state.densities * with_densities]
    return found


def _fields(channels: Sequence[Channel], is_triplet: bool, singles: Singles) -> list[Array]:
    """sum <ij||ab> r_jb over both spins, for each channel."""
    both = list(zip(channels, singles, strict=True))
    coulomb = 0 if is_triplet else 2 // len(channels)
    charge = coulomb * sum(np.tensordot(c.ov, r) for c, r in both)
    return [
        np.tensordot(charge, c.ov, 1) - np.tensordot(c.ov @ r.T, c.ov, ((0, 2), (0, 1)))
        for c, r in both
    ]

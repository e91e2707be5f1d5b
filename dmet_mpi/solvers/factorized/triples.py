"""The perturbative triples, with the fragment's projector on the occupied orbitals.

    w_ijk^abc = sum_d (ia|bd) t_jk^dc - sum_l t_il^ab (lj|kc)
    W = the sum of w over the six orders of the pairs (ia), (jb) and (kc)
    V = W + (ia|jb) t_k^c + (ia|kc) t_j^b + (jb|kc) t_i^a
    E = -1/6 sum V (P_1 + P_2 + P_3) / 3 [A W / (e_a + e_b + e_c - e_i - e_j - e_k)]

For ROHF, V has three more terms, with t_ij^ab f_kc in place of (ia|jb) t_k^c (Watts, Gauss and
Bartlett, JCP 98, 8718). The sum includes the three spins, A antisymmetrises the occupied orbitals
of equal spin, and P_n is the projector on the n-th of them. P mixes the occupied orbitals, so the
loops run over blocks of virtual ones. Within a block c is the last axis of every array, which makes
the permutations cheap. The members of a team share the blocks out.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement, compress, permutations
from math import prod

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.solvers.factorized.problem import Amplitudes, Doubles, Problem, ordered, product

BLOCK = 1_000_000  # the elements of W at a time, which should stay in the processor's cache
RUN = 64  # the most orbitals c at a time
SLAB = 8  # the orbitals a for which (ia|bd) is formed at a time
TURNS = 8  # the stretches of blocks that each member is dealt, as blocks differ in their speed

Spins = tuple[int, ...]
Block = tuple[slice, slice, slice]


def triples_energy(
    problem: Problem, amplitudes: Amplitudes, shift: float, progress: Progress, team: Team = ALONE
) -> float:
    """The fragment's share of (T). `shift` is added to the gap of each electron."""
    triples = Triples(problem, amplitudes, shift, team)
    cases = combinations_with_replacement(range(len(problem.channels)), 3)
    return float(team.sum(np.array(sum(triples.energy(spins, progress) for spins in cases))))


class Triples:
    def __init__(self, problem: Problem, amplitudes: Amplitudes, shift: float, team: Team) -> None:
        self.problem, self.shift, self.team = problem, shift, team
        self._disconnected_factors = [(problem.ovov, amplitudes.singles)]
        if any(each.coupling is not None for each in problem.channels):
            halved = {
                pair: t / 2 if problem.is_antisymmetric(*pair) else t
                for pair, t in amplitudes.doubles.items()
            }
            couplings = [c.coupling for c in problem.channels if c.coupling is not None]
            self._disconnected_factors.append((halved, couplings))
        # Both sums of w are one matrix product, over an index K that runs through d and then l.
        self._left: dict[Spins, Array] = {}  # [a, b, i, K]
        self._right: dict[Spins, Array] = {}  # [c, j, k, K]
        # The rearranged factors that do not depend on a, which the innermost loop runs over.
        self._without_a: dict[tuple[int, int], Array] = {}
        channels = problem.channels
        for s, t in np.ndindex(len(channels), len(channels)):
            first, second = channels[s], channels[t]
            doubles = ordered(amplitudes.doubles, s, t) / (
                2 if problem.is_antisymmetric(s, t) else 1
            )
            o1, v1, o2, v2 = doubles.shape
            own = team.share(v1)
            left = np.empty((own.stop - own.start, v2, o1, v2 + o2), problem.dtype)
            vv = np.ascontiguousarray(second.factors[:, o2:, o2:])
            for start in range(0, len(left), SLAB):
                some = slice(start, start + SLAB)
                ovvv = product(first.ov[:, :, own][:, :, some], vv)
                left[some, :, :, :v2] = ovvv.transpose(1, 2, 0, 3)
            left[..., v2:] = -doubles[:, own].transpose(1, 3, 0, 2)
            self._left[s, t] = team.all_gather(left)
            ooov = product(first.factors[:, :o1, :o1], second.ov)
            self._right[s, t] = np.concatenate(
                [doubles.transpose(3, 0, 2, 1), ooov.transpose(3, 1, 2, 0)], axis=3
            ).copy()

    def energy(self, spins: Spins, progress: Progress) -> float:
        """This member's terms whose electrons have these spins, in any order."""
        channels, energy = [self.problem.channels[s] for s in spins], 0.0
        holes = sum(np.ix_(*(each.occupied - self.shift for each in channels)), np.zeros(()))
        holes = holes.astype(self.problem.dtype).reshape(*holes.shape, 1)
        for block, weights in self._own_blocks(spins) if holes.size else ():
            progress("triples")
            connected = self._connected(spins, block)
            levels = (each.virtual[part] for each, part in zip(channels, block, strict=True))
            particles = sum(np.ix_(*levels), np.zeros(())).astype(holes.dtype).ravel()
            flat = connected.reshape(*holes.shape[:3], -1)
            amplitudes = self._antisymmetrized(spins, flat)
            amplitudes /= holes - particles
            amplitudes = self._projected(spins, amplitudes)
            by_particles = np.einsum(
                "xy,xy->y", *(x.reshape(holes.size, -1) for x in (amplitudes, flat))
            )
            terms = sum(
                _disconnected(*factors, spins, block, amplitudes.reshape(connected.shape))
                for factors in self._disconnected_factors
            )
            energy += np.vdot(weights, by_particles.reshape(weights.shape).astype(float) + terms)
        return self.problem.spins.occupancy * float(energy) / 6

    def _own_blocks(self, spins: Spins) -> Iterator[tuple[Block, Array]]:
        """This member's blocks, each with the number of orders that its elements stand for."""
        blocks, size, last = list(self._blocks(spins)), self.team.size, None
        volumes = np.array([prod(x.stop - x.start for x in block) for block in blocks], dtype=int)
        stretches = (volumes.cumsum() - volumes) * TURNS * size // max(volumes.sum(), 1)
        tied = spins[0] == spins[1], spins[1] == spins[2]
        for a, b, c in compress(blocks, stretches % size == self.team.rank):
            if (b, c) != last:
                self._without_a, last = {}, (b, c)
            x, y, z = np.ogrid[a, b, c]
            inside = ((x >= y) | (not tied[0])) & ((y >= z) | (not tied[1]))
            equal = 1 * ((x == y) & tied[0]) + ((y == z) & tied[1])
            yield (a, b, c), np.array([6.0, 3.0, 1.0])[equal] * inside

    def _blocks(self, spins: Spins) -> Iterator[Block]:
        """Blocks that cover a >= b >= c among orbitals of equal spin."""
        channels = [self.problem.channels[s] for s in spins]
        v1, v2, v3 = (len(each.virtual) for each in channels)
        occupied = np.prod([each.nocc for each in channels])
        side = int(np.clip(np.sqrt(BLOCK / (occupied * min(RUN, v3 / 2 + 1))), 2, v1 // 16 + 2))
        tied = spins[0] == spins[1], spins[1] == spins[2]
        for b0 in range(0, v2, side):
            b = slice(b0, min(b0 + side, v2))
            count = b.stop if tied[1] else v3
            runs = -(-count // RUN)
            for run in range(runs):
                c = slice(count * run // runs, count * (run + 1) // runs)
                # Where there are few c, more a at a time keep the matrix products large.
                step = int(np.clip(BLOCK / (occupied * side * (c.stop - c.start)), side, 3 * side))
                for a0 in range(b0 if tied[0] else 0, v1, step):
                    yield slice(a0, min(a0 + step, v1)), b, c

    def _connected(self, spins: Spins, block: Block) -> Array:
        """W[i, j, k, a, b, c]."""
        total = None
        for x, y, z in permutations(range(3)):
            left = self._left[spins[x], spins[y]][block[x], block[y]]
            left = left.transpose(2, 0, 1, 3) if x < y else left.transpose(2, 1, 0, 3)
            right = self._right[spins[y], spins[z]][block[z]]
            if z != 1 and (x, y) not in self._without_a:
                kept = right.transpose(1, 2, 0, 3) if z == 2 else left
                self._without_a[x, y] = np.ascontiguousarray(kept)
            left = self._without_a[x, y] if z == 0 else left
            # In these lists of axes, 0 to 2 are the occupied orbitals and 3 to 5 the virtual ones.
            factors = [(right, [3 + z, y, z]), (left, [x, 3 + min(x, y), 3 + max(x, y)])]
            if z == 2:
                factors = [factors[1], (self._without_a[x, y], [y, z, 3 + z])]
            (first, first_axes), (second, second_axes) = factors
            term = first.reshape(-1, first.shape[3]) @ second.reshape(-1, second.shape[3]).T
            term = term.reshape(*first.shape[:3], *second.shape[:3])
            term = term.transpose(np.argsort(first_axes + second_axes))
            total = np.ascontiguousarray(term) if total is None else np.add(total, term, out=total)
        assert total is not None
        return total

    def _antisymmetrized(self, spins: Spins, w: Array) -> Array:
        """(n - X_12) (n - X_13 - X_23) W, where X exchanges two occupied orbitals of equal spin.

        With n = 1 that is A. With n = 2 it is half of A summed over the spins of a closed shell.
        """
        n = self.problem.spins.occupancy
        first = n * w
        for axis in (axis for axis in (0, 1) if spins[axis] == spins[2]):
            first -= w.swapaxes(axis, 2)
        if spins[0] != spins[1]:
            return first
        second = n * first
        second -= first.swapaxes(0, 1)
        return second

    def _projected(self, spins: Spins, w: Array) -> Array:
        """(P_1 + P_2 + P_3) W / 3."""
        total = None
        for axis, s in enumerate(spins):
            if (projector := self.problem.channels[s].projector) is None:
                return w
            rows = w.reshape(int(np.prod(w.shape[:axis])), len(projector), -1)
            term = ((projector / 3).astype(w.dtype) @ rows).reshape(w.shape)
            total = term if total is None else np.add(total, term, out=total)
        assert total is not None
        return total


def _disconnected(
    pairs_of: Doubles, singles: list[Array], spins: Spins, block: Block, w: Array
) -> Array:
    """sum_ijk (V - W) w as [a, b, c], for the terms of V - W that have these two factors."""
    o1, o2, o3, *sizes = w.shape
    first, second, third = (singles[s][:, x] for s, x in zip(spins, block, strict=True))

    def eri(x: int, y: int) -> Array:
        return ordered(pairs_of, spins[x], spins[y])[:, block[x], :, block[y]]

    # Each product is formed for all pairs of the short axes, as that is quick, and its diagonal
    # is then taken.
    with_first = (first.T @ w.reshape(o1, -1)).reshape(sizes[0], o2, o3, *sizes)
    with_second = (second.T @ w.reshape(o1, o2, -1)).reshape(o1, sizes[1], o3, *sizes)
    pairs = eri(0, 1).transpose(1, 3, 0, 2).reshape(-1, o1 * o2)
    with_pairs = (pairs @ w.reshape(o1 * o2, -1)).reshape(*sizes[:2], o3, *sizes)
    return (
        np.einsum("ajkabc,jbkc->abc", with_first, eri(1, 2))
        + np.einsum("ibkabc,iakc->abc", with_second, eri(0, 2))
        + np.einsum("abkabc,kc->abc", with_pairs, third)
    )

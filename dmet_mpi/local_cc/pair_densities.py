"""MP2 of the whole system, and the densities of the pairs that each fragment takes part in.

With amplitudes t(Ij, ab) whose first orbital I is the fragment's, and u = 2 t(Ij, ab) - t(Ij, ba):

    holes_jk = 2 sum t(Ij, ab) u(Ik, ab)
    particles_ab = sum t(Ij, ac) u(Ij, bc) + t(Ij, ca) u(Ij, cb)

An unrestricted system has these for each spin, on the same scale. All are sums over the first
virtual orbital, so the amplitudes are formed once, for a few of those at a time. The singles
of ROHF add 2 t(I, a) t(I, b) to the particles (Knowles et al., CPL 186, 130, has their energy).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.team import ALONE, Team

FAINT = 1e-3  # a direction of which a fragment holds less adds nothing to its densities
NOISE = 1e-10  # and of which it holds less than this, nothing at all
ROWS = 256  # pairs ia of amplitudes at a time; fewer would not keep the processor busy


@dataclass(frozen=True)
class Canonical:
    """The mean field's orbitals over the local ones, for each channel."""

    occupied: Sequence[Levels]
    virtual: Sequence[Levels]

    def orbitals(self) -> Array:
        """(nspin, norb, norb), the occupied ones first."""
        spaces = zip(self.occupied, self.virtual, strict=True)
        return np.array([np.hstack([o.orbitals, v.orbitals]) for o, v in spaces])

    def projectors(self, fragment: Array) -> list[Array]:
        """Q_ij = sum_p C_pi C_pj over the fragment's local orbitals p, for each channel."""
        return [each.orbitals[fragment].T @ each.orbitals[fragment] for each in self.occupied]

    def own_directions(self, fragment: Array, least: float) -> list[Array]:
        """X with X X^T = Q, without the columns of which the fragment holds less than `least`."""
        spectra = map(np.linalg.eigh, self.projectors(fragment))
        return [x[:, share > least] * np.sqrt(share[share > least]) for share, x in spectra]


@dataclass(frozen=True)
class Source:
    """Local orbitals whose pairs are to give natural orbitals: a fragment's, or a region's."""

    orbitals: Array
    is_smooth: bool = False  # whether no direction is cut off or set apart, as that makes steps
    is_fragment: bool = False  # whether its cluster is cut by the thresholds, as the next keys say
    rung: int = 0  # see `TheoryOptions.at`
    kept: Array | None = None  # the counts of its cluster at a nearby geometry
    is_fixed: bool = False  # whether it may not outgrow those


@dataclass(frozen=True)
class PairDensities:
    """One fragment's, for each channel and in its canonical orbitals."""

    holes: list[Array]
    particles: list[Array]
    # Its share of the two terms of the MP2 energy is the trace of these, over the second orbital.
    direct: list[Array]
    exchange: list[Array]


@dataclass(frozen=True)
class WholeMp2:
    factors: list[Array]  # L[P, i, a] of each channel
    gaps: list[Array]  # e_a - e_i, with the shift of a crystal
    canonical: Canonical
    couplings: list[Array]  # f_ia of each channel if there are singles, and otherwise none

    @classmethod
    def of(
        cls,
        low_level: LowLevel,
        canonical: Canonical,
        options: TheoryOptions,
        progress: Progress,
    ) -> "WholeMp2":
        hamiltonian = low_level.hamiltonian
        dtype = options.dtype
        factors = []
        gaps = []
        couplings = []
        for spin, (o, v) in enumerate(zip(canonical.occupied, canonical.virtual, strict=True)):
            pair = o.orbitals, v.orbitals
            found = hamiltonian.two_body.three_index(low_level.mean_field, spin, pair, progress)
            gap = v.mo_energy - o.mo_energy[:, None] + hamiltonian.gap_shifts[0]
            factors.append(found.astype(dtype, order="C").reshape(len(found), *gap.shape))
            gaps.append(gap.astype(dtype))
            if options.has_singles:
                couplings.append(o.orbitals.T @ low_level.fock[spin] @ v.orbitals)
        return cls(factors, gaps, canonical, couplings)

    def run(
        self, fragments: Mapping[int, Source], progress: Progress, team: Team = ALONE
    ) -> tuple[list[Array], dict[int, PairDensities]]:
        """The densities of some fragments, and for each channel the matrix e with which a
        projector Q has the MP2 energy Tr Q e. Only the team's first member gets them."""
        spins, dtype = SpinSpace.of(self.factors), self.factors[0].dtype
        sizes = [gap.shape for gap in self.gaps]
        energies = [np.zeros((o, o)) for o, _ in sizes]
        own = {
            index: [
                x.T.astype(dtype)
                for x in self.canonical.own_directions(
                    each.orbitals, NOISE if each.is_smooth else FAINT
                )
            ]
            for index, each in fragments.items()
        }
        found = {
            index: PairDensities(
                *([np.zeros((size[k],) * 2) for size in sizes] for k in (0, 1, 0, 0))
            )
            for index in fragments
        }
        for s, coupling in enumerate(self.couplings if team.rank == 0 else ()):
            singles = -coupling / self.gaps[s]
            energies[s] += spins.occupancy * singles @ coupling.T
            for index, turns in own.items():
                found[index].particles[s] += 2 * (turns[s] @ singles).T @ (turns[s] @ singles)
        for s, t in np.ndindex(len(spins), len(spins)):
            (o1, v1), (o2, v2) = sizes[s], sizes[t]
            step = ROWS // max(o1, 1) + 1
            for start in range(0, v1 if o1 * o2 * v2 else 0, step)[team.rank :: team.size]:
                progress(f"MP2, {100 * start // v1}%")
                eri, amplitudes = self._block(s, t, slice(start, start + step))
                weighted = spins.occupancy * eri - eri.swapaxes(0, 1) if s == t else eri
                flat = amplitudes.reshape(o1, -1)
                energies[s] += spins.occupancy / 2 * (flat @ weighted.reshape(o1, -1).T)
                for index, turns in own.items():
                    # The fragment's orbital I as the first and as the second one, as [I, j, ab].
                    both = (turns[s] @ flat).reshape(-1, *amplitudes.shape[1:])
                    both = both, np.ascontiguousarray((turns[t] @ amplitudes).swapaxes(0, 1))
                    weights = both
                    if s == t:
                        weights = tuple(spins.occupancy * both[k] - both[1 - k] for k in (0, 1))
                    found[index].holes[t] += 2 * np.sum(both[0] @ weights[0].mT, axis=0)
                    turned = (turns[s] @ eri.reshape(o1, -1)).reshape(both[0].shape).mT
                    half = spins.occupancy / 2
                    found[index].direct[t] += half * spins.occupancy * np.sum(both[0] @ turned, 0)
                    if s == t:
                        found[index].exchange[t] -= half * np.sum(both[1] @ turned, 0)
                    for x, u in zip(both, weights, strict=True):
                        found[index].particles[t] += x.reshape(-1, v2).T @ u.reshape(-1, v2)
        for each in (energies, *(x for d in found.values() for x in vars(d).values())):
            each[:] = [team.sum_to(matrix, 0) for matrix in each]
        return energies, found

    def _block(self, s: int, t: int, some: slice) -> tuple[Array, Array]:
        """For some a: (ia|jb) and -(ia|jb) / (e_a + e_b - e_i - e_j), as [i, j, ab]."""
        left, right = self.factors[s][:, :, some], self.factors[t]
        eri = left.reshape(len(left), -1).T @ right.reshape(len(right), -1)
        eri = np.ascontiguousarray(eri.reshape(*left.shape[1:], *right.shape[1:]).swapaxes(1, 2))
        amplitudes = eri / (-self.gaps[s][:, None, some, None] - self.gaps[t][:, None])
        return eri.reshape(*eri.shape[:2], -1), amplitudes.reshape(*eri.shape[:2], -1)

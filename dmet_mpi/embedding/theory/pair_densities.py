"""MP2 of the whole system, and the densities of the pairs that each fragment takes part in.

With amplitudes t(Ij, ab) whose first orbital I is the fragment's, and u = 2 t(Ij, ab) - t(Ij, ba):

    holes_jk = 2 sum t(Ij, ab) u(Ik, ab)
    particles_ab = sum t(Ij, ac) u(Ij, bc) + t(Ij, ca) u(Ij, cb)

An unrestricted system has these for each spin, on the same scale.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.systems.two_body import Factors

FAINT = 1e-3  # a direction of which a fragment holds less adds nothing to its densities
BATCH_BYTES = 6e8  # of amplitudes at a time; each further batch forms all integrals (ia|jb) again


@dataclass(frozen=True)
class Canonical:
    """The mean field's orbitals over the local ones, for each channel."""

    occupied: Sequence[Levels]
    virtual: Sequence[Levels]

    def projectors(self, fragment: Array) -> list[Array]:
        """Q_ij = sum_p C_pi C_pj over the fragment's local orbitals p, for each channel."""
        return [each.orbitals[fragment].T @ each.orbitals[fragment] for each in self.occupied]

    def own_directions(self, fragment: Array) -> list[Array]:
        """X with X X^T = Q, without its faint columns."""
        spectra = map(np.linalg.eigh, self.projectors(fragment))
        return [x[:, share > FAINT] * np.sqrt(share[share > FAINT]) for share, x in spectra]

    def batches(self, fragments: Mapping[int, Array], itemsize: int) -> list[dict[int, Array]]:
        """The fragments in groups whose amplitudes fit into memory together."""
        each = max(len(o.mo_energy) for o in self.occupied) * itemsize
        each *= max(len(v.mo_energy) for v in self.virtual) ** 2
        batches, size = [dict[int, Array]()], 0
        for index, fragment in fragments.items():
            more = each * max(x.shape[1] for x in self.own_directions(fragment))
            if size and size + more > BATCH_BYTES:
                batches, size = [*batches, {}], 0
            batches[-1][index], size = fragment, size + more
        return batches


@dataclass(frozen=True)
class PairDensities:
    """One fragment's, for each channel and in its canonical orbitals."""

    holes: list[Array]
    particles: list[Array]


@dataclass(frozen=True)
class WholeMp2:
    factors: list[Array]  # L[P, i, a] of each channel
    gaps: list[Array]  # e_a - e_i, with the shift of a crystal
    canonical: Canonical

    @classmethod
    def of(
        cls,
        low_level: LowLevel,
        two_body: Factors,
        canonical: Canonical,
        dtype: np.dtype,
        progress: Progress,
    ) -> "WholeMp2":
        hamiltonian, factors, gaps = low_level.hamiltonian, [], []
        for spin, (o, v) in enumerate(zip(canonical.occupied, canonical.virtual, strict=True)):
            pair = o.orbitals, v.orbitals
            found = two_body.three_index(low_level.mean_field, spin, pair, progress)
            gap = v.mo_energy - o.mo_energy[:, None] + hamiltonian.gap_shifts[0]
            factors.append(found.astype(dtype, order="C").reshape(len(found), *gap.shape))
            gaps.append(gap.astype(dtype))
        return cls(factors, gaps, canonical)

    def run(
        self, fragments: Mapping[int, Array], progress: Progress
    ) -> tuple[list[Array], dict[int, PairDensities]]:
        """The densities of some fragments, and for each channel the matrix e with which a
        projector Q has the MP2 energy Tr Q e."""
        spins, dtype = SpinSpace.of(self.factors), self.factors[0].dtype
        sizes = [gap.shape for gap in self.gaps]
        energies = [np.zeros((o, o)) for o, _ in sizes]
        own = {index: self.canonical.own_directions(each) for index, each in fragments.items()}
        found = {
            index: PairDensities(*([np.zeros((size[k],) * 2) for size in sizes] for k in (0, 1)))
            for index in fragments
        }
        for s, t in np.ndindex(len(spins), len(spins)):
            (o1, v1), (o2, v2) = sizes[s], sizes[t]
            if not o1 * v1 * o2 * v2:
                continue
            turn = np.hstack([np.zeros((o1, 0)), *(x[s] for x in own.values())]).astype(dtype)
            local = np.empty((turn.shape[1], o2, v1, v2), dtype)
            for j, eri, amplitudes in self._rows(s, t, progress):
                weighted = spins.occupancy * eri - eri.mT if s == t else eri
                flat = amplitudes.reshape(o1, -1)
                energies[s] += spins.occupancy / 2 * (flat @ weighted.reshape(o1, -1).T)
                local[:, j] = (turn.T @ flat).reshape(-1, v1, v2)
            owners = [index for index, x in own.items() for _ in range(x[s].shape[1])]
            for index, amplitudes in zip(owners, local, strict=True):
                progress("natural orbitals")
                densities = found[index]
                weighted = spins.occupancy * amplitudes - amplitudes.mT if s == t else amplitudes
                densities.holes[t] += 2 * amplitudes.reshape(o2, -1) @ weighted.reshape(o2, -1).T
                densities.particles[s] += np.tensordot(amplitudes, weighted, ((0, 2), (0, 2)))
                densities.particles[t] += amplitudes.reshape(-1, v2).T @ weighted.reshape(-1, v2)
        return energies, found

    def _rows(self, s: int, t: int, progress: Progress) -> Iterator[tuple[int, Array, Array]]:
        """For each j: (ia|jb) and -(ia|jb) / (e_a + e_b - e_i - e_j), as [i, a, b]."""
        left = self.factors[s].reshape(len(self.factors[s]), -1).T
        for j, gap in enumerate(self.gaps[t]):
            progress(f"MP2, {100 * j // len(self.gaps[t])}%")
            eri = (left @ self.factors[t][:, j]).reshape(*self.gaps[s].shape, -1)
            yield j, eri, eri / (-gap - self.gaps[s][:, :, None])

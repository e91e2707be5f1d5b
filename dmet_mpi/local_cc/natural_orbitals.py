"""The cluster of a fragment: the natural orbitals of its pairs that lie above a threshold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import NOISE, Canonical, PairDensities, Source

OWN = 0.1  # an occupied direction of which the fragment holds more is always kept
VIRTUAL = 0.1  # the virtual orbitals' threshold, over that of the occupied ones, as is usual
# Virtual orbitals above this many hartree describe the cusp or a core. They hold much energy for
# their occupation, and MP2 overrates it, so what a cluster leaves of them is limited too: to this
# many times the threshold, as a share of the fragment's energy. Triple zeta hardly reaches that.
HARD, OF_HARD = 3.0, 10.0
DEGENERATE = 1e-3  # relative; occupations that a symmetry makes equal differ by less


@dataclass(frozen=True)
class NaturalOrbitals:
    """For each channel, the occupied and the virtual orbitals, the most important first."""

    orbitals: list[list[Array]]  # over the local orbitals
    occupations: list[list[Array]]  # on the scale of the occupied orbitals' threshold
    # For each channel: each virtual orbital's occupation, times its level's excess over `HARD`.
    hard: Sequence[Array] = ()

    @classmethod
    def of_fragment(cls, canonical: Canonical, source: Source, pairs: PairDensities) -> Self:
        orbitals, occupations, hard = [], [], []
        fragment = source.orbitals[:0] if source.is_smooth else source.orbitals
        for spin, projector in enumerate(canonical.projectors(fragment)):
            share, directions = np.linalg.eigh(projector)
            own, rest = directions[:, share > OWN], directions[:, share <= OWN]
            holes, others = np.linalg.eigh(-rest.T @ pairs.holes[spin] @ rest)
            particles, virtual = np.linalg.eigh(-pairs.particles[spin])
            occupied = canonical.occupied[spin].orbitals @ np.hstack([own, rest @ others])
            orbitals.append([occupied, canonical.virtual[spin].orbitals @ virtual])
            occupations.append([np.r_[np.full(own.shape[1], np.inf), -holes], -particles / VIRTUAL])
            hard.append(
                -particles * np.maximum(canonical.virtual[spin].mo_energy @ virtual**2 - HARD, 0)
            )
        return cls(orbitals, occupations, hard)

    @classmethod
    def none(cls, nspin: int, norb: int) -> Self:
        return cls([[np.zeros((norb, 0))] * 2] * nspin, [[np.zeros(0)] * 2] * nspin)

    @classmethod
    def of_molecule(cls, canonical: Canonical, local: Array) -> Self:
        """All that lies on the `local` orbitals, which the mean field couples to no others."""
        orbitals = []
        for both in zip(canonical.occupied, canonical.virtual, strict=True):
            spaces = [each.orbitals for each in both]
            spectra = [np.linalg.eigh(c[local].T @ c[local]) for c in spaces]
            orbitals.append([c @ x[:, w > 0.5] for c, (w, x) in zip(spaces, spectra, strict=True)])
        return cls(orbitals, [[np.full(c.shape[1], np.inf) for c in both] for both in orbitals])

    def counts(self, options: TheoryOptions, energy: float = 0.0) -> Array:
        """How many each level has, as (level, nspin, 2). `energy` is the size of the fragment's
        share of MP2."""
        counts = np.zeros((len(options.thresholds), len(self.occupations), 2), int)
        for level, spin in np.ndindex(counts.shape[:2]):
            (holes, particles), threshold = self.occupations[spin], float(options.thresholds[level])
            is_shared = options.screens_weak_pairs  # whether all levels have the same occupied ones
            counts[level, spin, 0] = self.above(
                holes, options.threshold if is_shared else threshold
            )
            if self.hard and is_shared:
                left = np.cumsum(self.hard[spin][::-1])[::-1]
                needed = particles[left > OF_HARD * threshold * energy + NOISE]
                threshold = min(threshold, (1 - DEGENERATE) * needed.min(initial=np.inf))
            counts[level, spin, 1] = self.above(particles, threshold)
        return counts

    def within(self, counts: Array) -> "NaturalOrbitals":
        """Only so many (nspin, 2) of them."""
        orbitals, occupations = (
            [
                [x[..., :n].copy() for x, n in zip(*both, strict=True)]
                for both in zip(each, counts, strict=True)
            ]
            for each in (self.orbitals, self.occupations)
        )
        return NaturalOrbitals(orbitals, occupations)

    def basis(self, counts: Array) -> Array:
        """(nspin, norb, m) with so many (nspin, 2) occupied and then virtual orbitals. Columns of
        zeros make up for the channel that has fewer."""
        basis = np.zeros((len(counts), len(self.orbitals[0][0]), counts.sum(axis=1).max()))
        for columns, (occupied, virtual), (o, v) in zip(basis, self.orbitals, counts, strict=True):
            columns[:, : o + v] = np.hstack([occupied[:, :o], virtual[:, :v]])
        return basis

    @staticmethod
    def above(falling: Array, threshold: float) -> int:
        """How many occupations lie above the threshold. No degenerate set is cut."""
        n = int(np.sum(falling > threshold))
        while 0 < n < len(falling) and falling[n] > (1 - DEGENERATE) * falling[n - 1]:
            n += 1
        return n

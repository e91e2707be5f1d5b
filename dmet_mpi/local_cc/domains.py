"""The domain of a fragment: the orbitals and the auxiliary functions that its strong pairs need.

They are chosen by their weight in estimates of those pairs, and not by their distance. So their
number follows the chemistry, and does not grow with the molecule.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.embedding.cluster import Levels
from dmet_mpi.local_cc.compressed import Compressed, LocalSpace
from dmet_mpi.local_cc.pair_densities import Canonical, WholeMp2
from dmet_mpi.numerics.subspace import leading

# The least weights, over the clusters' threshold: of a row of the compressed factors, of the
# fragment's own auxiliary functions and virtual orbitals, and of its partners' virtual and
# occupied orbitals. The last two are occupations, of which a cluster needs 0.1 and 1.
OF_ROWS, OF_OWN, OF_PARTICLES, OF_HOLES = 2e-3, 1e-2, 5e-3, 3e-2
PROBES = 48  # of the fragment's strongest auxiliary functions, with which its partners are found
EXCITATIONS = np.array([1.0, 4.0])  # hartree above the highest occupied level: the range of gaps


@dataclass(frozen=True)
class Domain:
    """For each channel, its canonical orbitals over those of the whole molecule."""

    occupied: list[Levels]
    virtual: list[Levels]
    local: list[Array]  # the occupied ones over the local occupied orbitals, of which most lack
    auxiliary: Array  # (P, any)

    @classmethod
    def of(
        cls,
        channels: Sequence[Compressed],
        own: Sequence[Array],
        couplings: Sequence[Array],
        threshold: float,
    ) -> Self:
        """`own` are the fragment's directions (canonical, any) in each channel, and `couplings`
        the f_ia of ROHF."""
        spread = [_spread(each.space, x) for each, x in zip(channels, own, strict=True)]
        shares, least = [np.sum(x**2, axis=1) for x in spread], OF_OWN * threshold
        rows = [weighted_rows(x, w, least)[0] for x, w in zip(channels, shares, strict=True)]
        strengths, functions = leading(np.vstack(rows), least * len(channels))
        probes = functions[:PROBES].T * np.sqrt(strengths[:PROBES] / len(channels))
        occupied, virtual, local = [], [], []
        for spin, channel in enumerate(channels):
            space, seen = channel.space, channel.auxiliary @ probes.astype(np.float32)
            holes = np.bincount(channel.owners, np.sum(seen**2, axis=1), len(space.turn))
            near = np.flatnonzero(holes + shares[spin] > OF_HOLES * threshold / 3)
            partners = [seen[x].T @ channel.virtual[x] for x in map(channel.rows, near.tolist())]
            rows = [weighted_rows(channel, shares[spin], least)[1] / np.sqrt(OF_OWN)]
            rows += [_reduced(x / np.sqrt(OF_PARTICLES), threshold) for x in partners]
            if couplings:
                rows.append(own[spin].T @ couplings[spin] / space.scale / np.sqrt(OF_OWN))
            particles = leading(np.vstack(rows, dtype=np.float32), threshold)[1].T
            flat = np.reshape(partners, (len(near), probes.shape[1] * len(space.scale)))
            weights, turn = np.linalg.eigh(
                flat @ flat.T + spread[spin][near] @ spread[spin][near].T * 10
            )
            turn = turn[:, weights > OF_HOLES * threshold]
            fock = (space.turn[:, near].T * space.occupied.mo_energy) @ space.turn[:, near]
            levels = Levels.within(turn, fock)
            local.append(np.zeros((len(space.turn), turn.shape[1])))
            local[-1][near] = levels.orbitals
            occupied.append(Levels(levels.mo_energy, space.turn @ local[-1]))
            upper, turn = np.linalg.eigh((particles.T * space.virtual.mo_energy) @ particles)
            virtual.append(Levels(upper, particles @ turn))
        return cls(occupied, virtual, local, functions.T.astype(np.float32))

    def mp2(self, channels: Sequence[Compressed], couplings: Sequence[Array]) -> WholeMp2:
        spaces = list(zip(channels, self.occupied, self.virtual, strict=True))
        factors = [
            np.ascontiguousarray(x.factors(local, v.orbitals, self.auxiliary).transpose(2, 0, 1))
            for (x, _, v), local in zip(spaces, self.local, strict=True)
        ]
        canonical = Canonical(
            [Levels(o.mo_energy, x.space.occupied.orbitals @ o.orbitals) for x, o, _ in spaces],
            [Levels(v.mo_energy, x.space.virtual.orbitals @ v.orbitals) for x, _, v in spaces],
        )
        gaps = [(v.mo_energy - o.mo_energy[:, None]).astype(np.float32) for _, o, v in spaces]
        within = [
            o.orbitals.T @ f @ v.orbitals for f, (_, o, v) in zip(couplings, spaces, strict=False)
        ]
        return WholeMp2(factors, gaps, canonical, within)


def weighted_rows(channel: Compressed, shares: Array, least: float) -> tuple[Array, Array]:
    """The rows R and U of orbitals that count with these `shares`, as far as they could add to a
    direction with the `least` weight. Each has the norm of its weight."""
    weights = shares[channel.owners] * channel.weights
    kept = np.flatnonzero(weights > least / 10)
    first, second = (np.sqrt(x[kept, None], dtype="f4") for x in (shares[channel.owners], weights))
    return first * channel.auxiliary[kept], second * channel.virtual[kept]


def _spread(space: LocalSpace, own: Array) -> Array:
    """The directions over the local orbitals, as the denominators of MP2 spread them."""
    levels = space.occupied.mo_energy
    gaps = levels.max(initial=-np.inf) + EXCITATIONS[:, None] - levels
    spread = [own / gap[:, None] for gap in gaps]
    spread = [x * np.linalg.norm(own, axis=0) / np.linalg.norm(x, axis=0) for x in spread]
    return space.turn.T @ np.hstack([own, *spread]) / np.sqrt(1 + len(spread))


def _reduced(rows: Array, least: float) -> Array:
    """Fewer rows with the same A^T A, but for what cannot matter to the `least` weight."""
    weights, turn = np.linalg.eigh(rows @ rows.T)
    return turn[:, weights > least / 10].T @ rows

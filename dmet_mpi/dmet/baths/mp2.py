"""A bath that is enlarged by MP2 natural orbitals (Nusspickel and Booth, PRX 12, 011046).

The amplitudes from the impurity's occupied orbitals to all empty ones give a density in the empty
rest of the space, and those from all occupied orbitals to the impurity's empty ones a density of
holes in the occupied rest. Their natural orbitals above a threshold join the bath.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.dmet.baths.schmidt import SchmidtBath
from dmet_mpi.embedding.cluster import Cluster, Levels
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.systems.base import Hamiltonian

LEAST_GAP = 0.1  # of a single excitation; a fitted D can close the gap of its own Fock matrix
DEGENERATE = 1e-4  # relative; orbitals that a symmetry makes equal differ by less
NEGLIGIBLE = 1e-12  # an occupation that is rounding noise
FREE_ITERATIONS = 2  # then the size is fixed, or an orbital at the threshold would come and go
COARSER = 10.0  # the factor on the threshold for the error estimate


@dataclass(frozen=True)
class Mp2Bath(SchmidtBath):
    """Saves which natural orbitals it `took`, and the `coarse` basis for the error estimate."""

    threshold: float = 1e-4
    can_grow = True
    size_key = "bath.threshold"

    def basis(
        self, low_level: LowLevel, fragment: Array, saved: Saved, progress: Progress
    ) -> EmbeddingBasis:
        plain = super().basis(low_level, fragment, saved, progress)
        cluster = Cluster.of(low_level, plain.orbitals, fragment)
        orbitals, weights, is_hole = _natural_orbitals(low_level, cluster, progress)

        def enlarged(chosen: Array) -> Array:
            added = [spin[:, keep] for spin, keep in zip(orbitals, chosen, strict=True)]
            return np.concatenate([plain.orbitals, added], axis=2)

        took = _above(weights, self.threshold)
        # A fragment that has only now parted from its class has saved nothing.
        if low_level.iteration > FREE_ITERATIONS and np.array_equal(
            saved.get("is_hole", ()), is_hole
        ):
            took = saved["took"]
        coarse = _above(np.where(took, weights, 0), COARSER * self.threshold)
        saved = {"took": took, "is_hole": is_hole, "coarse": enlarged(coarse)}
        return replace(plain, orbitals=enlarged(took), saved=saved)

    def memory(self, hamiltonian: Hamiltonian, n_fragment: int, nspin: int) -> float:
        norb, occupied = hamiltonian.norb, max(hamiltonian.nelec)
        sizes = [(min(n_fragment, n), norb - n) for n in (occupied, norb - occupied)]
        sources, targets = max(sizes, key=np.prod)
        integrals = hamiltonian.transform_memory(nspin, sources, targets)
        return integrals + 8.0 * ((1 + nspin) * (sources * targets) ** 2 + 12 * nspin * norb**2)

    def log_label(self) -> str:
        return f"mp2, threshold {self.threshold:g}"

    def coarser(self, basis: EmbeddingBasis) -> Array:
        return basis.saved["coarse"]


def _above(weights: Array, threshold: float) -> Array:
    """Mark the `weights` (nspin, n) above the threshold.

    Both channels get as many as the one that has more, and a degenerate set is never cut.
    """
    order = np.argsort(-weights, axis=1, kind="stable")
    falling = np.take_along_axis(weights, order, axis=1)
    n = int((falling > threshold).sum(axis=1).max())
    while 0 < n < falling.shape[1] and np.any(
        falling[:, n] > np.maximum((1 - DEGENERATE) * falling[:, n - 1], NEGLIGIBLE)
    ):
        n += 1
    return np.argsort(order, axis=1) < n


def _natural_orbitals(
    low_level: LowLevel, cluster: Cluster, progress: Progress
) -> tuple[Array, Array, Array]:
    """The natural orbitals of all that lies outside the cluster, as (nspin, norb, n).

    Holes come first and particles second, each by falling occupation. Also returns the occupations
    (nspin, n), on the scale of a spin-summed density, and which of the orbitals are holes.
    """
    basis, fock = cluster.orbitals, low_level.cells.expand(low_level.fock)
    outside = np.linalg.qr(basis, mode="complete")[0][:, :, cluster.norb :]
    environment = Cluster.of(low_level, outside, np.zeros(0, dtype=int))
    occupied, virtual, outer_occupied, outer_virtual = (
        [b @ each.orbitals for b, each in zip(space.orbitals, levels, strict=True)]
        for space in (cluster, environment)
        for levels in (space.occupied, space.virtual)
    )
    # Holes are the particles of the Hamiltonian whose levels are turned upside down.
    holes = _particles(low_level, -fock, virtual, occupied, outer_occupied, progress)
    particles = _particles(low_level, fock, occupied, virtual, outer_virtual, progress)
    orbitals, occupations = (
        np.array([np.hstack([h[k], p[k]]) for h, p in zip(holes, particles, strict=True)])
        for k in (0, 1)
    )
    is_hole = [np.arange(environment.norb) < each.shape[1] for each in outer_occupied]
    return orbitals, occupations, np.array(is_hole)


def _particles(
    low_level: LowLevel,
    fock: Array,
    occupied: Sequence[Array],
    virtual: Sequence[Array],
    outside: Sequence[Array],
    progress: Progress,
) -> list[tuple[Array, Array]]:
    """D_ab = 2 sum t_ij^ac t_ij^bc, with i and j among `occupied`, and a and b among `outside`.

    The index c runs over both `virtual` and `outside`. Returns the eigenvectors of each channel's
    D, and its eigenvalues in falling order.
    """
    if not any(each.size for each in outside):
        return [(each, np.zeros(0)) for each in outside]
    spins, two_body = low_level.spins, low_level.hamiltonian.two_body
    sources = [Levels.within(*pair) for pair in zip(occupied, fock, strict=True)]
    targets = [
        Levels.within(np.hstack(both), f) for *both, f in zip(virtual, outside, fock, strict=True)
    ]
    gaps = [
        np.maximum(high.mo_energy - low.mo_energy[:, None], LEAST_GAP)
        for low, high in zip(sources, targets, strict=True)
    ]
    densities = [np.zeros((len(each.mo_energy),) * 2) for each in targets]
    for s, t in (pair for pair in spins.pairs if all(gaps[x].size for x in pair)):
        bra, ket = ((sources[x].orbitals, targets[x].orbitals) for x in (s, t))
        eri = two_body.ovov(low_level.mean_field, (s, t), (bra, ket), progress)
        for row, gap in zip(eri, gaps[s], strict=True):
            progress("MP2 bath")
            amplitudes = row / (gap[:, None, None] + gaps[t])  # (a, j, b), of one i
            with_exchange = spins.occupancy * amplitudes - amplitudes.T if s == t else amplitudes
            densities[s] += np.tensordot(amplitudes, with_exchange, ((1, 2), (1, 2)))
            if s != t:
                densities[t] += np.tensordot(amplitudes, amplitudes, ((0, 1), (0, 1)))
    found = []
    for target, space, density in zip(targets, outside, densities, strict=True):
        projection = target.orbitals.T @ space
        values, vectors = np.linalg.eigh(-projection.T @ (density + density.T) @ projection)
        found.append((space @ vectors, -values))
    return found

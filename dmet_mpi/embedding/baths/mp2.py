"""A bath that is enlarged by MP2 natural orbitals (Nusspickel and Booth, PRX 12, 011046).

The amplitudes from the impurity's occupied orbitals to all empty ones give a density in the empty
rest of the space, and those from all occupied orbitals to the impurity's empty ones a density of
holes in the occupied rest. Their natural orbitals above a threshold join the bath.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.embedding.baths.base import EmbeddingBasis
from dmet_mpi.embedding.baths.schmidt import SchmidtBath
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.numerics.tensors import SPIN_PAIRS
from dmet_mpi.systems.base import Hamiltonian

LEAST_GAP = 0.1  # of a single excitation; a fitted D can close the gap of its own Fock matrix
DEGENERATE = 1e-4  # relative; orbitals that a symmetry makes equal differ by less
NEGLIGIBLE = 1e-12  # an occupation that is rounding noise
FREE_ITERATIONS = (
    2  # then the bath keeps its size, or an orbital at the threshold would come and go
)
COARSER = 10.0  # the factor on the threshold for the error estimate


@dataclass(frozen=True)
class Mp2Bath(SchmidtBath):
    """Saves which of the rest's natural orbitals it `took`, and the `coarse` basis."""

    threshold: float = 1e-4
    can_grow = True

    def basis(
        self, low_level: LowLevel, fragment: Array, saved: Saved, progress: Progress
    ) -> EmbeddingBasis:
        plain = super().basis(low_level, fragment, saved, progress)
        orbitals, weights, is_hole = _natural_orbitals(low_level, plain.orbitals, progress)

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
        few, many = max(sizes, key=np.prod)
        integrals = hamiltonian.transform_memory(nspin, few, many)
        return integrals + 8.0 * ((1 + nspin) * (few * many) ** 2 + 12 * nspin * norb**2)

    def coarser(self, basis: EmbeddingBasis) -> Array:
        return basis.saved["coarse"]


def _above(weights: Array, threshold: float) -> Array:
    """Mark as many of each spin's `weights` (nspin, n), and never a part of a degenerate set."""
    order = np.argsort(-weights, axis=1, kind="stable")
    falling = np.take_along_axis(weights, order, axis=1)
    n = int((falling > threshold).sum(axis=1).max())
    while 0 < n < falling.shape[1] and np.any(
        falling[:, n] > np.maximum((1 - DEGENERATE) * falling[:, n - 1], NEGLIGIBLE)
    ):
        n += 1
    return np.argsort(order, axis=1) < n


def _natural_orbitals(
    low_level: LowLevel, basis: Array, progress: Progress
) -> tuple[Array, Array, Array]:
    """All that is outside `basis`, as (nspin, norb, n): holes, then particles, each by falling
    weight. Also the weights (nspin, n), on the scale of a spin-summed density, and the kinds."""
    density, fock = (low_level.cells.expand(m) for m in (low_level.density, low_level.fock))
    rest = np.linalg.qr(basis, mode="complete")[0][:, :, basis.shape[2] :]
    (own_occupied, own_empty), (rest_occupied, rest_empty) = (
        _split(basis, density),
        _split(rest, density),
    )
    orbitals: list[list[Array]] = [[] for _ in basis]
    weights: list[list[Array]] = [[] for _ in basis]
    for sign, own, same, outside in (
        (-1, own_empty, own_occupied, rest_occupied),
        (1, own_occupied, own_empty, rest_empty),
    ):
        wide = [np.hstack(pair) for pair in zip(same, outside, strict=True)]
        # Holes are the particles of the Hamiltonian with its levels turned upside down.
        found = _pair_density(low_level, sign * fock, own, wide, outside, progress)
        for spin, matrix in enumerate(found):
            values, vectors = np.linalg.eigh(-matrix)
            orbitals[spin].append(outside[spin] @ vectors)
            weights[spin].append(-values)
    is_hole = [np.arange(rest.shape[2]) < each.shape[1] for each in rest_occupied]
    return (
        np.array(list(map(np.hstack, orbitals))),
        np.array(list(map(np.hstack, weights))),
        np.array(is_hole),
    )


def _split(space: Array, density: Array) -> tuple[list[Array], list[Array]]:
    """The occupied and the empty orbitals of each spin within `space`."""
    filling, vectors = np.linalg.eigh(space.mT @ density @ space)
    pairs = list(zip(space @ vectors, filling > 0.5, strict=True))
    return [c[:, full] for c, full in pairs], [c[:, ~full] for c, full in pairs]


def _pair_density(
    low_level: LowLevel,
    fock: Array,
    few: Sequence[Array],
    many: Sequence[Array],
    outside: Sequence[Array],
    progress: Progress,
) -> list[Array]:
    """Twice each spin's MP2 density within `outside`, from excitations of `few` into `many`."""
    densities = [np.zeros((c.shape[1],) * 2) for c in many]
    if not any(c.size for c in outside):
        return [np.zeros((0, 0)) for _ in outside]
    sources, targets, gaps = [], [], []
    for f, low, high in zip(fock, few, many, strict=True):
        (e_low, to_low), (e_high, to_high) = (np.linalg.eigh(c.T @ f @ c) for c in (low, high))
        sources.append(low @ to_low)
        targets.append(high @ to_high)
        gaps.append(np.maximum(e_high - e_low[:, None], LEAST_GAP))
    for s, t in SPIN_PAIRS[len(fock)]:
        if not (gaps[s].size and gaps[t].size):
            continue
        pairs = (sources[s], targets[s]), (sources[t], targets[t])
        eri = low_level.hamiltonian.ovov(low_level.mean_field, (s, t), pairs, progress)
        for row, gap in zip(eri, gaps[s], strict=True):
            progress("MP2 bath")
            amplitudes = row / (gap[:, None, None] + gaps[t])  # (a, j, b), of one i
            if s != t:
                densities[t] += np.tensordot(amplitudes, amplitudes, ((0, 1), (0, 1)))
                left = right = amplitudes
            else:
                left, right = amplitudes, (2 if len(fock) == 1 else 1) * amplitudes - amplitudes.T
            densities[s] += np.tensordot(left, right, ((1, 2), (1, 2)))
    projections = (c.T @ x for c, x in zip(targets, outside, strict=True))
    return [p.T @ (d + d.T) @ p for p, d in zip(projections, densities, strict=True)]

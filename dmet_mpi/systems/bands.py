"""The levels of f + u and their occupations in D, unfolded into the zone of the unit cell."""

from itertools import pairwise
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.symmetry.torus import Torus
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.zone import on_mesh, tour

NUDGE = 1e-7  # among degenerate levels, prefers orbitals that are wholly occupied or wholly empty
MOST_POINTS, BINS = 24, 80  # along one leg of the path; of the density of states
FAINT = 1e-3  # a level's weight at a k-point that is not worth listing


def band_record(
    torus: Torus,
    vectors: Array,
    cells: Translations,
    hamiltonian: Array,
    density: Array,
    stride: int = 1,
) -> dict[str, Any]:
    """See `bands` in docs/results.md. The matrices are (nspin, norb, ncell).

    Only every `stride`-th orbital is unfolded; under pairing the others hold holes.
    """
    twist = np.equal(torus.boundary, "antiperiodic") / 2
    points, distances, labels = _path(torus, vectors)
    spins = [_Spin(cells, *pair) for pair in zip(hamiltonian, density, strict=True)]
    edges = np.histogram_bin_edges([spin.mo_energy for spin in spins], BINS)
    per_cell = torus.width / len(torus.positions) / np.diff(edges)

    def states(spin: _Spin, share: Array | float) -> list[float]:
        weights = np.broadcast_to(cells.weights[:, None] * share, spin.mo_energy.shape)
        return (
            (np.histogram(spin.mo_energy, edges, weights=weights)[0] * per_cell).round(6).tolist()
        )

    def in_zone(spin: _Spin, share: Array, stride: int = stride) -> list[Any]:
        return (_unfolded(torus, twist, cells, spin.matrix(share), stride).round(6) + 0.0).tolist()

    return {
        "k": points.tolist(),
        "distance": distances,
        "labels": labels,
        "fermi_level": [spin.fermi_level for spin in spins],
        "levels": [[spin.levels_at(torus, k, stride) for k in points] for spin in spins],
        "momentum_distribution": [in_zone(spin, spin.filled) for spin in spins],
        "first_orbital": [in_zone(spin, spin.filled, torus.width) for spin in spins],
        "holes": [in_zone(s, (1 - s.filled) * (s.mo_energy < s.fermi_level)) for s in spins],
        "energies": ((edges[1:] + edges[:-1]) / 2).tolist(),
        "density_of_states": [states(spin, 1.0) for spin in spins],
        "occupied": [states(spin, spin.filled) for spin in spins],
    }


class _Spin:
    def __init__(self, cells: Translations, hamiltonian: Array, density: Array) -> None:
        blocks, nudge = cells.hermitian_to_k(density), NUDGE * np.abs(hamiltonian).max()
        mo_energy, self.orbitals = np.linalg.eigh(
            cells.hermitian_to_k(hamiltonian) - nudge * blocks
        )
        self.filled = np.sum(self.orbitals.conj() * (blocks @ self.orbitals), axis=1).real
        self.cells, self.mo_energy = cells, mo_energy + nudge * self.filled
        n = round(cells.weights @ self.filled.sum(axis=1))
        rising = np.sort(np.repeat(self.mo_energy, cells.weights, axis=0), axis=None)
        self.fermi_level = float(rising[max(n - 1, 0) : n + 1].mean())

    def matrix(self, shares: Array) -> Array:
        return self.cells.from_k((self.orbitals * shares[:, None]) @ self.orbitals.conj().mT)

    def levels_at(self, torus: Torus, k: Array, stride: int) -> list[list[float]]:
        """The energy, the weight and the occupation of each level with a part at k."""
        phases = 2 * np.pi * torus.positions @ k
        kinds = np.arange(len(torus.positions)) % torus.width
        parts = [np.exp(1j * phases)] if self.cells.is_complex else [np.cos(phases), np.sin(phases)]
        waves = np.hstack([part[:, None] * np.eye(torus.width)[kinds, ::stride] for part in parts])
        weights = np.sum(np.abs(self.orbitals.conj().mT @ self.cells.to_k(waves)) ** 2, axis=2)
        weights *= self.cells.weights[:, None] * torus.width / len(phases) / self.cells.n_cells
        columns = [each[weights > FAINT] for each in (self.mo_energy, weights, self.filled)]
        return (np.transpose(columns).round(6) + 0.0).tolist()


def _unfolded(torus: Torus, twist: Array, cells: Translations, matrix: Array, stride: int) -> Array:
    """The trace of a stored matrix at each k-point of the unit cell."""
    total = np.zeros(torus.shape, dtype=complex)
    positions = torus.positions[:: torus.width]
    chosen = cells.cell % torus.width % stride == 0
    for orbital, column in zip(cells.cell[chosen], matrix.T[chosen], strict=True):
        away = positions - torus.positions[orbital]
        values = column[orbital % torus.width :: torus.width] * np.exp(
            -2j * np.pi * away @ (twist / torus.shape)
        )
        total += np.roll(values.reshape(torus.shape), -torus.positions[orbital], range(total.ndim))
    return np.fft.fftn(total).real * torus.width / len(cells.cell)


def _path(torus: Torus, vectors: Array) -> tuple[Array, list[float], list[list[Any]]]:
    """The mesh's points nearest to a tour of the zone, how far along they lie, and its corners."""
    shape, points, distances = np.array(torus.shape), list[Array](), list[float]()
    names, corners, ends = tour(torus.shape, vectors)
    for (start, stop), (near, far) in zip(pairwise(corners), pairwise(ends), strict=True):
        steps = int(np.clip(np.abs((stop - start) * shape).max().round(), 1, MOST_POINTS))
        for share in np.linspace(0, 1, steps + 1)[bool(points) :]:
            points.append(on_mesh(torus, start + share * (stop - start)))
            distances.append(float(near + share * (far - near)))
    return np.array(points), distances, [[x, float(at)] for x, at in zip(names, ends, strict=True)]

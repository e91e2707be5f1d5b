"""A propagator at any k of the unit cell's zone, and not only on the lattice's mesh.

The lattice is taken as a part of the infinite one. Each hopping then spans its shortest vector, and
each fragment is made whole where it reaches across an edge.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.properties.spectra.propagator import Propagator
from dmet_mpi.systems.zone import on_mesh

FEWEST = 4  # periods along an axis, with which k between the mesh's points has a meaning


@dataclass(frozen=True)
class Bloch:
    propagator: Propagator

    @cached_property
    def shifts(self) -> Array:
        """The lattice's translations (any, naxis), each within the lattice."""
        torus, orbitals = self.propagator.torus, self.propagator.cells.orbitals[..., 0].ravel()
        return (torus.positions[orbitals] - torus.positions[orbitals[0]]) % torus.shape

    @cached_property
    def is_smooth(self) -> Array:
        """For each axis, whether any k can be had."""
        others = np.count_nonzero(self.shifts, axis=1)[:, None] - (self.shifts != 0)
        periods = np.count_nonzero(others == 0, axis=0)
        is_long = (periods >= FEWEST) & ~self.propagator.is_folded
        return is_long | np.equal(self.propagator.torus.boundary, "open")

    def possible(self, points: Array) -> Array:
        """The nearest k-points that can be had."""
        return np.where(self.is_smooth, points, on_mesh(self.propagator.torus, points))

    def blocks(self, points: Array) -> Array:
        """f(k) as (point, ncell, ncell), in the gauge in which Sigma does not depend on k."""
        vectors, matrices = self._hoppings
        return np.tensordot(np.exp(-2j * np.pi * points @ vectors.T), matrices, 1)

    def unfolded(self, points: Array, z: Array, orbitals: slice) -> Array:
        """The mean of G(k, z) over some `orbitals` of the unit cell, as (point, frequency)."""
        own, (places, signs) = self.propagator, self._cell
        kinds = np.eye(own.torus.width)[own.cells.cell % own.torus.width][:, orbitals]
        waves = (signs * np.exp(2j * np.pi * points @ places.T))[..., None] * kinds
        # Points that differ by a vector of the small zone share their inverse.
        phases = (points @ self._hoppings[0].T).round(9) % 1
        _, first, labels = np.unique(phases, axis=0, return_index=True, return_inverse=True)
        found, labels = [np.zeros((0, len(points)))], labels.ravel()
        for green in own.each_frequency(z, self.blocks(points[first])):
            applied = green @ waves if len(first) == 1 else green[:, labels] @ waves
            found.append(np.sum(waves.conj() * applied, axis=(2, 3)))
        return np.vstack(found).T / kinds.sum()

    @cached_property
    def _cell(self) -> tuple[Array, Array]:
        """Where the cell's orbitals lie, and the sign that each gains on its way there."""
        own = self.propagator
        places, signs = np.zeros((own.size, len(own.torus.shape))), np.ones(own.size)
        for orbitals in (each.orbitals for each in own.parts):
            steps, columns = self._steps(orbitals[:1], orbitals), own.cells.column[orbitals]
            places[columns] = own.torus.positions[orbitals[0]] + steps
            signs[columns] = own.torus.move(orbitals[:1], steps)[1]
        return places, signs

    @cached_property
    def _hoppings(self) -> tuple[Array, Array]:
        """The vectors between cells, and the matrix of f for each."""
        own, (places, signs) = self.propagator, self._cell
        ends, columns = np.nonzero(own.fock)
        starts, rows = own.cells.cell[columns], own.cells.column[ends]
        steps = self._steps(starts, ends)
        values = own.fock[ends, columns] * own.torus.move(starts, steps)[1]
        between = steps + places[columns] - places[rows]
        vectors, labels = np.unique(between, axis=0, return_inverse=True)
        matrices = np.zeros((len(vectors), own.size, own.size), complex)
        np.add.at(matrices, (labels.ravel(), rows, columns), values * signs[rows] * signs[columns])
        return vectors, matrices

    def _steps(self, starts: Array, ends: Array) -> Array:
        """The shortest vectors between these orbitals' cells."""
        torus = self.propagator.torus
        steps, lengths = torus.positions[ends] - torus.positions[starts], np.array(torus.shape)
        wraps = np.round(steps / lengths).astype(int) * np.not_equal(torus.boundary, "open")
        return steps - wraps * lengths

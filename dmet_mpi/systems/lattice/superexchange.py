"""The classical spins of a lattice, from which its magnetic starts are made.

Two sites are coupled by the square of their hopping, directly or through a ligand. The spins of
least energy at a wave vector follow from the lowest mode of that coupling (Luttinger and Tisza).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.tensors import adjoint
from dmet_mpi.systems.lattice.model import Bonds, Cell, Model

TIE = 1e-9  # between two levels


@dataclass(frozen=True)
class Superexchange:
    """Wave vectors are in reciprocal vectors. Spins are given for each site of the first cell."""

    cell: Cell
    electrons: float  # in a cell

    @classmethod
    def of(cls, model: Model) -> "Superexchange":
        return cls(model.cell, sum(model.nelec) / math.prod(model.torus.shape))

    def energy(self, wave_vector: Array, spins: Array) -> float:
        """Of a cell, rounded so that orders which a symmetry relates tie."""
        own = spins[self._is_magnetic]
        return round(float(np.vdot(own, self._matrix(wave_vector) @ own).real), 9)

    def collinear(self, wave_vector: Array) -> Array:
        """The signs of the lowest mode. Sites that it leaves out oppose the field of the others."""
        exchange = self._matrix(wave_vector).real.round(12)
        modes = np.linalg.eigh(exchange + 1e-6 * np.diag(range(len(exchange))))[1]
        signs = np.sign(modes[:, 0].round(3))
        field = exchange @ signs
        while not signs.all():
            site = np.argmax(np.where(signs, -1, np.abs(field).round(12)))
            signs[site] = -1 if field[site] > 1e-12 else 1
            field += exchange[site] * signs[site]
        return self._on_all_sites(signs * signs[0])

    def planar(self, wave_vector: Array) -> Array:
        """The phases of the lowest mode, as complex numbers of length 1."""
        levels, modes = np.linalg.eigh(self._matrix(wave_vector))
        # Of degenerate modes, the nearest to spins that are spread evenly over the circle.
        lowest = modes[:, levels < levels[0] + TIE * (1 + np.abs(levels).max())]
        evenly = np.exp(2j * np.pi * np.arange(len(levels)) / len(levels))
        mode = lowest @ (adjoint(lowest) @ evenly) if lowest.shape[1] > 1 else lowest[:, 0]
        return self._on_all_sites(np.exp(1j * (np.angle(mode) - np.angle(mode[0]))))

    def _matrix(self, wave_vector: Array) -> Array:
        bonds, sites, own = self._bonds, self.cell.sites, self._is_magnetic
        links = np.zeros((len(own), len(own)), complex)
        terms = np.abs(bonds.value) ** 2 * np.exp(2j * np.pi * bonds.shift @ wave_vector)
        np.add.at(links, (sites[bonds.first], sites[bonds.second]), terms)
        links /= (np.abs(bonds.value) ** 2).max(initial=0) or 1.0
        through = links[own][:, ~own]
        return links[own][:, own] + through @ adjoint(through)

    def _on_all_sites(self, spins: Array) -> Array:
        every = np.zeros(len(self._is_magnetic), spins.dtype)
        every[self._is_magnetic] = spins
        return every

    @cached_property
    def _bonds(self) -> Bonds:
        return self.cell.hoppings.both_ways()

    @cached_property
    def _is_magnetic(self) -> Array:
        """The sites of large U, and those with an orbital that holds about one electron without
        hopping. Any other is a ligand, without a moment."""
        cell, electrons = self.cell, round(self.electrons)
        levels = np.array([cell.onsite, cell.onsite + cell.U])
        fermi = np.sort(levels, axis=None)[max(electrons, 1) - 1]
        below, tied = levels < fermi - TIE, np.abs(levels - fermi) <= TIE
        filling = (below + tied * (electrons - below.sum()) / tied.sum()).sum(axis=0)
        single = (np.abs(filling - 1) < 0.5) & (cell.U > 0)
        return np.bincount(cell.sites, single | cell.is_correlated) > 0

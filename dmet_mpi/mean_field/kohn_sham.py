"""A functional as a term, for a reference of Kohn-Sham orbitals."""

from typing import Any

import numpy as np
from pyscf import dft

from dmet_mpi.common import Array, Progress
from dmet_mpi.integrals.base import Integrals
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import symmetrized

GRID_LEVEL = 2  # of PySCF; only the orbitals are used, on which coupled cluster hardly depends
GRADIENT = 1e-6  # to which they are converged; on a grid, the last digits are dear


class KohnSham(Term):
    """V = J[both spins] - a K[same spin] + V_xc, in place of `CoulombExchange`."""

    def __init__(self, mol: Any, functional: str, integrals: Integrals, progress: Progress) -> None:
        self.integrals, self.progress = integrals, progress
        self._numint = dft.numint.NumInt()
        self._share = self._numint.hybrid_coeff(functional)
        grids = dft.Grids(mol).set(level=GRID_LEVEL).build(with_non0tab=True)
        self._on_grid = mol, grids, functional
        self._kernel: tuple[Array, Any] | None = None  # a density, with PySCF's derivatives there

    def evaluate(self, density: Array) -> tuple[float, Array]:
        linear = self._linear(density)
        energy = SpinSpace.of(density).occupancy * float(np.vdot(linear, density)) / 2
        if len(density) == 1:
            _, exchange_correlation, potential = self._numint.nr_rks(*self._on_grid, 2 * density[0])
        else:
            _, exchange_correlation, potential = self._numint.nr_uks(*self._on_grid, density)
        return energy + float(exchange_correlation), linear + potential

    def response(self, density: Array, change: Array) -> Array:
        both = np.array([density[0], density[-1]]), np.array([change[0], change[-1]])
        if self._kernel is None or self._kernel[0] is not density:
            self._kernel = density, self._numint.cache_xc_kernel1(*self._on_grid, both[0], spin=1)
        on_grid = self._numint.nr_uks_fxc(*self._on_grid, None, both[1], 0, 1, *self._kernel[1])
        return self._linear(change) + on_grid[: len(change)]

    def _linear(self, density: Array) -> Array:
        self.progress("mean field, Coulomb and exchange")
        spins = SpinSpace.of(density)
        coulomb, exchange = self.integrals.get_jk(
            spins.occupancy * symmetrized(density), self.progress
        )
        return (spins.total(coulomb) - self._share * exchange) / spins.occupancy

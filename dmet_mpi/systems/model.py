"""Hamiltonians that are given as arrays, with no geometry behind them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from dmet_mpi.common import Array
from dmet_mpi.systems.base import MeanField
from dmet_mpi.systems.dense import DenseSystem, digest
from dmet_mpi.systems.integrals import Integrals
from dmet_mpi.systems.overlap import Overlap


class ModelSystem(DenseSystem):
    """Each function is a site unless `sites` groups them. The local orbitals are the functions
    themselves, or their Lowdin orbitals if there is an `overlap`."""

    def __init__(
        self,
        hcore: Array,
        integrals: Integrals,
        nelec: tuple[int, int],
        constant: float,
        overlap: Array | None = None,
        sites: tuple[Array, Sequence[str]] | None = None,
    ) -> None:
        self._hcore, self._integrals, self._overlap = hcore, integrals, overlap
        self.nelec, self.constant = nelec, constant
        self.orbital_sites, self.site_names = sites or (
            np.arange(len(hcore)),
            [str(orbital) for orbital in range(len(hcore))],
        )

    @property
    def hcore(self) -> Array:
        return self._hcore

    @cached_property
    def overlap(self) -> Overlap:
        return Overlap(np.eye(self.norb) if self._overlap is None else self._overlap)

    @property
    def integrals(self) -> Integrals:
        return self._integrals

    def describe(self) -> str:
        return "Hamiltonian from given integrals"

    def fingerprint(self) -> str:
        arrays = [self.orbital_sites, self.hcore, self.overlap.matrix, self._two_body_sample()]
        return digest(["model", self.nelec, self.constant, *arrays])

    def guesses(self) -> list[Array]:
        """The electrons spread evenly."""
        lowdin = self.overlap.inverse_root
        return [lowdin @ lowdin * sum(self.nelec) / (2 * self.norb)]

    def local_orbitals(self, density: Array) -> Array | None:
        return None if self._overlap is None else self.overlap.inverse_root

    def point_operations(self, mean_field: MeanField) -> list[Array]:
        """Cyclic shifts of the orbitals' order, and its reversals."""
        n = self.norb
        order = np.arange(n)
        # The shifts that hold are the multiples of the smallest, and each takes one reversal that
        # holds to another, so few need the costly test.
        divisors = (shift for shift in range(1, n) if n % shift == 0)
        period = next((shift for shift in divisors if self._is_symmetry(order + shift)), n)
        images = [order + shift for shift in range(period, n, period)]
        mirror = next((end for end in range(period) if self._is_symmetry(end - order)), None)
        if mirror is not None:
            images += [end - order for end in range(mirror, n, period)]
        distinct = dict.fromkeys(tuple(image % n) for image in images)
        distinct.pop(tuple(order), None)
        return [self._in_local_orbitals(_permutation(np.array(i)), mean_field) for i in distinct]

    def _is_symmetry(self, images: Array) -> bool:
        operation = _permutation(images)
        return self._keeps_one_body(operation) and self._keeps_two_body(operation)


def _permutation(images: Array) -> scipy.sparse.csr_array:
    """The matrix that takes orbital i to `images[i]`, counted around the ring."""
    n = len(images)
    return scipy.sparse.csr_array((np.ones(n), (images % n, np.arange(n))), shape=(n, n))

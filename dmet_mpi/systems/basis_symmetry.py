"""Point operations that are proposed for the basis functions, and tested on the integrals."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dmet_mpi.common import Array, silent
from dmet_mpi.integrals.base import generic_matrix
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.dense import product
from dmet_mpi.systems.dense import DenseHamiltonian
from dmet_mpi.systems.symmetry import SystemSymmetry

SYMMETRIC = 1e-7  # an operation keeps a matrix to this; coordinates to 8 decimals meet it
ROUNDING = 1e-13  # smaller elements of an operation are zeros


@dataclass(frozen=True)
class BasisSymmetry(SystemSymmetry):
    system: DenseHamiltonian

    def _keeps(self, operation: Any, two_body: bool) -> bool:
        """Whether the integrals stay as they are when the functions are replaced by the columns of
        a sparse matrix. The two-electron integrals are tested through one generic density."""
        one_body = (self.system.hcore, self.system.overlap.matrix)
        if not all(_agree(operation.T @ matrix @ operation, matrix) for matrix in one_body):
            return False
        if not two_body:
            return True
        probe = generic_matrix(self.system.norb)
        densities = np.array([probe, operation @ probe @ operation.T])
        plain, moved = self.system.integrals.get_jk(densities, silent)[0]
        return _agree(operation.T @ moved @ operation, plain)

    def _in_local_orbitals(self, operations: Iterable[Any], mean_field: MeanField) -> list[Any]:
        if (orbitals := mean_field.local_orbitals) is None:
            return list(operations)
        orbitals = orbitals.reshape(-1, *orbitals.shape[-2:])[0]  # both spins' orbitals move alike
        dual = product(self.system.overlap.matrix, orbitals).T
        matrices = (product(dual, operation @ orbitals) for operation in operations)
        return [csr_array(np.where(np.abs(matrix) > ROUNDING, matrix, 0)) for matrix in matrices]


class RingSymmetry(BasisSymmetry):
    """The cyclic shifts of the orbitals' order, and its reversals."""

    def point_operations(self, mean_field: MeanField) -> list[Any]:
        n, order = self.system.norb, np.arange(self.system.norb)

        def permutation(images: Array) -> csr_array:
            return csr_array((np.ones(n), (images % n, order)), shape=(n, n))

        # The shifts that hold are the multiples of the smallest, and each takes one reversal that
        # holds to another, so few need the costly test.
        divisors = (shift for shift in range(1, n) if n % shift == 0)
        period = next((s for s in divisors if self._keeps(permutation(order + s), True)), n)
        images = [order + shift for shift in range(period, n, period)]
        mirror = next((e for e in range(period) if self._keeps(permutation(e - order), True)), None)
        if mirror is not None:
            images += [end - order for end in range(mirror, n, period)]
        distinct = dict.fromkeys(tuple(image % n) for image in images)
        distinct.pop(tuple(order), None)
        return self._in_local_orbitals(map(permutation, map(np.array, distinct)), mean_field)


def _agree(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= SYMMETRIC * min(np.abs(second).max(), 1.0))

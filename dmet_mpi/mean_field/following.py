"""The orbitals of a large Fock matrix from those of the step before, by products alone.

With the blocks of the matrix in the earlier orbitals, the new occupied ones are C_o + C_v X, where

    F_vo + F_vv X - X (F_oo + F_ov X) = 0

The diagonal solves this in a few sweeps (Stewart, Csaszar and Pulay, JCC 3, 227, take one). Unlike
a diagonalisation, the products are shared by all ranks.
"""

from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.dense import shared
from dmet_mpi.numerics.team import Team

FEWEST = 400  # orbitals; a smaller matrix is diagonalised as quickly
SWEEPS, GAIN = 12, 1e-3  # the most of them, and by how much they must lower the residual
LEAST_GAP = 0.1  # hartree; with less, the order of the levels may change


class Following:
    """Stands in for the `eig` of a PySCF object whose overlap is the identity. Within the occupied
    and within the virtual orbitals, the result is only nearly canonical."""

    def __init__(self, nelec: tuple[int, int]) -> None:
        self._nelec, self._orbitals = nelec, dict[int, Array]()

    def __call__(self, fock: Array, *_: Any, **__: Any) -> tuple[Array, Array]:
        fock, levels = np.asarray(fock), []
        for spin, matrix in enumerate(fock.reshape(-1, *fock.shape[-2:])):
            found, n = None, self._nelec[spin]
            if spin in self._orbitals and 0 < n < len(matrix):
                found = shared(4.0 * len(matrix) ** 3, _turned, matrix, self._orbitals[spin], n)
            own, self._orbitals[spin] = found or np.linalg.eigh(matrix)
            levels.append(own)
        orbitals = np.array(list(self._orbitals.values()))
        return np.reshape(levels, fock.shape[:-1]), orbitals.reshape(fock.shape)


def _turned(team: Team, fock: Array, orbitals: Array, n: int) -> tuple[Array, Array] | None:
    """None if the matrix has changed too much."""
    own = team.share(len(fock))
    rows = orbitals[:, own].T @ fock @ orbitals
    levels = team.all_gather(rows[:, own].diagonal())
    gaps, turn, sizes = levels[n:, None] - levels[:n], np.zeros((len(fock) - n, n)), []
    for _ in range(SWEEPS if gaps.min() > LEAST_GAP else 0):
        applied = team.all_gather(rows[:, :n] + rows[:, n:] @ turn)
        residual = applied[n:] - turn @ applied[:n]
        sizes.append(team.broadcast(np.abs(residual).max(), 0))
        if sizes[-1] <= GAIN * sizes[0] or sizes[-1] > sizes[0]:
            break
        turn -= residual / gaps
    if not sizes or sizes[-1] > GAIN * sizes[0]:
        return None
    # Both sets are made orthonormal as Lowdin has it, from the spectrum of X^T X.
    squares, modes = np.linalg.eigh(turn.T @ turn)
    norms, (occupied, virtual) = np.sqrt(1 + squares), np.split(orbitals[own], [n], axis=1)
    occupied, virtual = occupied + virtual @ turn, virtual - occupied @ turn.T
    virtual -= virtual @ turn @ (modes / norms / (1 + norms)) @ modes.T @ turn.T
    return levels, team.gather(np.hstack([occupied @ (modes / norms) @ modes.T, virtual]), 0)

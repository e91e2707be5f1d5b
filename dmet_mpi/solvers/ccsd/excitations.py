"""Singles and doubles as one flat vector, in PySCF's conventions."""

from collections.abc import Sequence
from math import prod

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import rotate


class Excitations:
    def __init__(self, norb: int, nocc: Sequence[int]) -> None:
        self.norb, self.nocc, self.restricted = norb, tuple(nocc), len(nocc) == 1
        self.spins = [(s,) for s in range(len(nocc))] + list(SpinSpace.of(nocc).pairs)
        self._shapes = [
            (*(nocc[s] for s in spins), *(norb - nocc[s] for s in spins)) for spins in self.spins
        ]
        ends = np.cumsum([prod(shape) for shape in self._shapes]).tolist()
        self._slices = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.size: int = ends[-1]

    def blocks(self, vector: Array) -> list[Array]:
        """The singles (o, v) of each spin, then the doubles (o, o, v, v) of each spin pair."""
        return [vector[s].reshape(n) for s, n in zip(self._slices, self._shapes, strict=True)]

    def rotated(self, vector: Array, overlap: Array) -> Array:
        """The same excitations in other orbitals; `overlap` (nspin, norb, norb) is old by new."""
        occupied = [u[:n, :n] for u, n in zip(overlap, self.nocc, strict=True)]
        empty = [u[n:, n:] for u, n in zip(overlap, self.nocc, strict=True)]
        return np.concatenate(
            [
                rotate(block, *(occupied[s] for s in spins), *(empty[s] for s in spins)).ravel()
                for block, spins in zip(self.blocks(vector), self.spins, strict=True)
            ]
        )

    def gaps(self, mo_energy: Array, shift: float) -> Array:
        """The orbital energy that each excitation takes, with `shift` more for each electron."""
        one = [e[n:] + shift - e[:n, None] for e, n in zip(mo_energy, self.nocc, strict=True)]
        two = [one[s][:, None, :, None] + one[t][:, None] for s, t in SpinSpace.of(one).pairs]
        return np.concatenate(one + two, axis=None)

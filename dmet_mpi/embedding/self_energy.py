"""The self-energy of a lattice, as its impurities give it: a sum of poles on each fragment."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.tensors import adjoint


@dataclass(frozen=True)
class LocalSelfEnergy:
    """Sigma(z) = S + sum_j v_j v_j^H / (z - e_j) on some orbitals, in one channel. It is causal, as
    no residue is negative. S is what is to be added to the Fock matrix of D."""

    channel: int
    orbitals: Array  # (n,)
    static: Array  # S (n, n)
    levels: Array  # e
    couplings: Array  # v (n, poles)

    def at(self, z: Array) -> Array:
        """(frequency, n, n)."""
        resolvent = 1 / (z[:, None, None] - self.levels)
        return self.static + np.array(
            [(self.couplings * x) @ adjoint(self.couplings) for x in resolvent]
        )

    def moved(self, orbitals: Array, turn: Array, channel: int) -> Self:
        """Over other orbitals, which are the rows of `turn` in the present ones."""
        static, couplings = turn @ self.static @ adjoint(turn), turn @ self.couplings
        return replace(self, channel=channel, orbitals=orbitals, static=static, couplings=couplings)


@dataclass(frozen=True)
class SelfEnergy:
    """The parts cover the first cell, or the whole lattice if an impurity does."""

    parts: dict[int, LocalSelfEnergy]
    fock: Array  # (nspin, norb, ncell): that of D
    fermi_levels: Array  # (nspin,): the impurities', from which the lattice's are sought
    depth: int  # of the Lanczos method

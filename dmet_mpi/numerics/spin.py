"""What the leading spin axis of an array means."""

from collections.abc import Sized
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array


@dataclass(frozen=True)
class SpinSpace:
    """One-body arrays lead with an axis of `channels`, and two-body arrays with one of `pairs`.

    A density is always that of one channel, so the density of a determinant is a projector.
    """

    name: str  # of its Hartree-Fock theory
    channels: tuple[str, ...]  # their names in messages; a lone channel needs none
    occupancy: int  # the electrons in a filled orbital of one channel

    @staticmethod
    def of(one_body: Sized) -> "SpinSpace":
        """The spin space of an array in the layout of the public interface."""
        return RESTRICTED if len(one_body) == 1 else UNRESTRICTED

    def __len__(self) -> int:
        return len(self.channels)

    @property
    def is_restricted(self) -> bool:
        return self.occupancy == 2

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The channels of the first and the second index pair in each two-body block."""
        return tuple((s, t) for s in range(len(self)) for t in range(s, len(self)))

    @property
    def opposite_block(self) -> int:
        """The two-body block that holds the pairs of an alpha and a beta electron."""
        return self.pairs.index((0, len(self) - 1))

    def counts(self, nelec: tuple[int, int]) -> Array:
        """The filled orbitals of each channel, for (N_alpha, N_beta) electrons."""
        return np.array(nelec[: len(self)])

    def total(self, by_channel: Array) -> Array:
        """The sum over all electrons of a quantity that is given for each channel."""
        return self.occupancy * np.sum(by_channel, axis=0)

    def alpha_and_beta(self, by_channel: Array) -> Array:
        """The same quantity with one entry for each of the two spins."""
        return by_channel[[0, -1]]


RESTRICTED = SpinSpace("RHF", ("",), occupancy=2)
UNRESTRICTED = SpinSpace("UHF", ("alpha", "beta"), occupancy=1)

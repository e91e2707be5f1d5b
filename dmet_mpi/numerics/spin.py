"""What the leading spin axis of an array means."""

from collections.abc import Sized
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array


@dataclass(frozen=True)
class SpinSpace:
    """One-body arrays lead with an axis of `channels`, and two-body arrays with one of `pairs`.

    A density is always that of one channel, so the density of a determinant is a projector.

    A generalised space has one channel of spinless fermions. Orbital i of the system becomes two:
    2i holds a = c_up, and 2i + 1 holds b = c_down or, under pairing, the hole b = c+_down.
    """

    name: str  # of its Hartree-Fock theory
    channels: tuple[str, ...]  # their names in messages; a lone channel needs none
    occupancy: int  # the electrons in a filled orbital of one channel
    charges: tuple[int, ...] = ()  # of the fermions a and b, in a generalised space

    @staticmethod
    def of(one_body: Sized) -> "SpinSpace":
        """The collinear spin space of an array in the layout of the public interface."""
        return RESTRICTED if len(one_body) == 1 else UNRESTRICTED

    def __len__(self) -> int:
        return len(self.channels)

    @property
    def is_restricted(self) -> bool:
        return self.occupancy == 2

    @property
    def is_generalized(self) -> bool:
        return bool(self.charges)

    @property
    def is_paired(self) -> bool:
        return -1 in self.charges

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

    def nelec(self, density: Array) -> tuple[int, int]:
        """(N_alpha, N_beta) of a density (nspin, m, m); in a generalised space, (N, 0)."""
        counts = np.einsum("spp->s", density).real
        return round(counts[0]), 0 if self.is_generalized else round(counts[-1])

    def species(self, norb: int) -> Array:
        """Masks (nspecies, nspin, norb) of the orbitals whose fermions have a chemical potential
        of their own. Those are the channels or, under pairing, a and b."""
        if self.is_paired:
            return np.tile(np.eye(2), norb // 2)[:, None]
        return np.repeat(np.eye(len(self))[:, :, None], norb, axis=2)

    def orbital_charges(self, norb: int) -> Array:
        """The charge of the fermion in each orbital of a generalised space."""
        return np.tile(self.charges, norb // 2)

    def spatial(self, orbitals: Array) -> Array:
        """The system's orbitals that these sorted ones of this space belong to."""
        return orbitals[::2] // 2 if self.is_generalized else orbitals

    def spin_blocks(self, matrices: Array) -> Array:
        """One-body matrices as 2 x 2 blocks (rows, columns, 2, 2) between the system's orbitals."""
        if self.is_generalized:
            return matrices.reshape(matrices.shape[1] // 2, 2, -1, 2).swapaxes(1, 2)
        return np.moveaxis(self.alpha_and_beta(matrices), 0, -1)[..., None] * np.eye(2)

    def fillings_and_moments(self, rdm1: Array) -> tuple[Array, Array]:
        """The electrons (n,) and the moments 2 <S> (n, 3) of each of the system's n orbitals."""
        if self.is_generalized:
            (up, _), (turned, down) = np.einsum("iist->sti", self.spin_blocks(rdm1))
        else:
            up, down = self.alpha_and_beta(np.einsum("sii->si", rdm1))
            turned = 0 * up
        if self.is_paired:
            down, turned = 1 - down, 0 * turned
        return (up + down).real, np.column_stack([2 * turned, -2j * turned, up - down]).real

    def total(self, by_channel: Array) -> Array:
        """The sum over all electrons of a quantity that is given for each channel."""
        return self.occupancy * np.sum(by_channel, axis=0)

    def alpha_and_beta(self, by_channel: Array) -> Array:
        """The same quantity with one entry for each of the two spins."""
        return by_channel[[0, -1]]


RESTRICTED = SpinSpace("RHF", ("",), occupancy=2)
UNRESTRICTED = SpinSpace("UHF", ("alpha", "beta"), occupancy=1)
NONCOLLINEAR = SpinSpace("GHF", ("",), occupancy=1, charges=(1, 1))
PAIRED = SpinSpace("HFB", ("",), occupancy=1, charges=(1, -1))

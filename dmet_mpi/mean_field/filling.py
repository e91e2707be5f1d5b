"""The state of a one-body matrix that holds the right number of fermions of each species."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.mean_field.occupation import occupations
from dmet_mpi.numerics.fermi import fermi_level, lowest_levels
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.tensors import adjoint
from dmet_mpi.symmetry.translations import Translations

SHARP = 1000.0  # an inverse temperature, over the hopping, that smears only a closed gap
COUNT_TOLERANCE = 1e-13  # of the number of electrons, for each orbital


@dataclass(frozen=True)
class Filled:
    """The levels and orbitals of H - mu q, where q is the charge. Only pairing needs a mu."""

    cells: Translations
    mo_energy: Array  # (nspin, nk, ncell)
    orbitals: Array  # (nspin, nk, ncell, ncell)
    occupations: Array  # (nspin, nk, ncell)
    mu: float = 0.0

    @property
    def density(self) -> Array:
        """(nspin, norb, ncell)."""
        blocks = (self.orbitals * self.occupations[..., None, :]) @ adjoint(self.orbitals)
        return np.array([self.cells.from_k(block) for block in blocks])


def lowest_determinant(cells: Translations, matrices: Array, counts: Iterable[int]) -> Array:
    """The projector on each channel's lowest eigenvectors that keeps the translations."""
    mo_energy, orbitals = np.linalg.eigh([cells.hermitian_to_k(matrix) for matrix in matrices])
    channels = zip(mo_energy, counts, strict=False)
    filled = np.array([lowest_levels(e, cells.weights, int(n)) for e, n in channels])
    return Filled(cells, mo_energy, orbitals, filled).density


@dataclass(frozen=True)
class Filler:
    cells: Translations
    spins: SpinSpace
    counts: Array  # of each of `spins.species`, in the whole system
    beta: float | None  # None fills the lowest levels

    def fill(self, matrices: Array) -> Filled:
        """For stored matrices (nspin, norb, ncell)."""
        blocks = np.array([self.cells.to_k(spin) for spin in matrices])
        return self._paired(blocks) if self.spins.is_paired else self._filled(blocks)

    def fermi_levels(self, filled: Filled) -> Array:
        """For each channel. An empty or a full one has its Fermi level outside the band."""
        return np.array(
            [self._fermi_level(*each) for each in zip(filled.mo_energy, self.fermions, strict=True)]
        )

    @property
    def fermions(self) -> Array:
        """Of each channel."""
        return self.counts.reshape(len(self.spins), -1).sum(axis=1)

    def _fermi_level(self, mo_energy: Array, n: int) -> float:
        weights = np.broadcast_to(self.cells.weights[:, None], mo_energy.shape)
        temperature = 1 / (self.beta or 1e9)
        if 0 < n < weights.sum():
            return fermi_level(mo_energy, weights, n, temperature)
        return float(
            mo_energy.max() + 40 * temperature if n else mo_energy.min() - 40 * temperature
        )

    def _filled(self, blocks: Array, mu: float = 0.0) -> Filled:
        mo_energy, orbitals = np.linalg.eigh(blocks)
        weights, channels = self.cells.weights[:, None], zip(mo_energy, self.fermions, strict=True)
        filled = np.array([occupations(e, weights, int(n), self.beta) for e, n in channels])
        return Filled(self.cells, mo_energy, orbitals, filled, mu)

    def _paired(self, blocks: Array) -> Filled:
        """The mean charge rises with mu. Its root is sought from that of the unpaired state."""
        from scipy.optimize import brentq  # slow to import

        charges = self.spins.orbital_charges(blocks.shape[-1])
        allowed = COUNT_TOLERANCE * self.cells.orbitals.size

        @cache
        def state(mu: float) -> Filled:
            return self._filled(blocks - mu * np.diag(charges), mu)

        def excess(mu: float) -> float:
            by_level = charges @ np.abs(state(mu).orbitals[0]) ** 2 * state(mu).occupations[0]
            error = self.cells.weights @ by_level.sum(axis=1) - self.counts @ self.spins.charges
            return float(error) if abs(error) > allowed else 0.0

        a, b = (
            self._fermi_level(np.linalg.eigvalsh(blocks[0, :, s::2, s::2]), self.counts[s])
            for s in (0, 1)
        )
        near, scale = (a - b) / 2, np.abs(blocks).max()
        step = np.abs(blocks[..., ::2, 1::2]).max() / 4 + 1e-6 * scale
        far = near - np.sign(excess(near)) * step
        while excess(far) * excess(near) > 0:
            near, far = far, far + 3 * (far - near)
        return state(brentq(excess, near, far, xtol=1e-15 * scale) if excess(near) else near)

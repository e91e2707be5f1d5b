"""Hartree-Fock on a lattice: a fixed point in the density's field, solved in k-space."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.mean_field.occupation import occupations
from dmet_mpi.numerics.diis import extrapolate
from dmet_mpi.numerics.fermi import lowest_levels
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.lattice.interaction import Interaction

TOLERANCE = 1e-11  # of the density; close to their rounding error
DIIS_BELOW = 3e-3  # from further away DIIS may settle on a saddle point
DIIS_DEPTH = 10
DIIS_PATIENCE = 30  # steps, after which damping takes over again


@dataclass(frozen=True)
class Filling:
    """The bands of one potential, filled."""

    density: Array  # (nspin, norb, ncell)
    field: Array  # what the interaction sees of it
    mo_energy: Array  # (nspin, nk, ncell)
    kinetic: float  # hopping energy minus temperature times entropy, of both spins


@dataclass(frozen=True)
class Bands:
    translations: Translations
    hcore: Array  # (norb, ncell), or with a spin axis
    interaction: Interaction
    nelec: tuple[int, int]
    beta: float | None

    def cost_of_invariance(self, field: Array) -> float:
        """How far the lowest determinant with these translations lies above the lowest of all."""
        weights, cost = self.translations.weights, 0.0
        for mo_energy, n in zip(self.fill(field).mo_energy, self.nelec, strict=False):
            if n % 2 and 1 not in weights:
                return np.inf
            invariant = weights @ (mo_energy * lowest_levels(mo_energy, weights, n)).sum(axis=1)
            cost += invariant - np.sort(np.repeat(mo_energy, weights, axis=0), axis=None)[:n].sum()
        return float(cost)

    def fill(self, field: Array) -> Filling:
        """Diagonalise and fill the Fock matrix of a density's field."""
        cells = self.translations
        fock = self.hcore + self.interaction.stored(cells, self.interaction.veff(field))
        mo_energy, orbitals = np.linalg.eigh([cells.to_k(spin) for spin in fock])
        weights = cells.weights[:, None]
        filled = np.array(
            [
                occupations(e, weights, n, self.beta)
                for e, n in zip(mo_energy, self.nelec, strict=False)
            ]
        )
        blocks = (orbitals * filled[..., None, :]) @ orbitals.conj().swapaxes(-1, -2)
        density = np.array([cells.from_k(block) for block in blocks])
        kinetic = cells.n_cells * np.sum(self.hcore * density)
        if self.beta is not None:
            shares = np.maximum([filled, 1 - filled], 1e-300)
            kinetic += np.sum(weights * shares * np.log(shares)) / self.beta
        return Filling(
            density,
            self.interaction.field(cells, density),
            mo_energy,
            kinetic * SpinSpace.of(field).occupancy,
        )


@dataclass(frozen=True)
class Solution:
    field: Array  # of the density whose potential gave the last filling
    error: float
    iterations: int
    filling: Filling

    @property
    def converged(self) -> bool:
        return self.error < TOLERANCE


def solve(bands: Bands, start: Array, max_iterations: int, progress: Progress) -> Solution:
    """Descend in the free energy by optimal damping, and finish by DIIS."""
    trial, mixed, kinetic = start, start, None
    history: list[Array] = []
    threshold = DIIS_BELOW
    for iteration in range(1, max_iterations + 1):
        field, filling = trial, bands.fill(trial)
        error = np.abs(filling.field - field).max()
        progress(f"mean field step {iteration}, error {error:.1e}")
        if error < TOLERANCE:
            break
        mixed, kinetic = _damp(bands.interaction, mixed, kinetic, filling)
        if len(history) == DIIS_PATIENCE and error > 1e-3 * threshold:
            history, threshold, trial = [], threshold / 3, mixed
        elif history or error < threshold or iteration % 60 == 0:
            history.append(np.array([field, filling.field - field]))
            inputs, errors = np.array(history[-DIIS_DEPTH:]).swapaxes(0, 1)
            trial = extrapolate(inputs + errors / 2, errors)
        else:
            trial = mixed
    return Solution(field, float(error), iteration, filling)


def _damp(
    interaction: Interaction, field: Array, kinetic: float | None, new: Filling
) -> tuple[Array, float]:
    """The mixture of two ensembles with the least energy, which is quadratic in the share."""
    if kinetic is None:
        return new.field, new.kinetic
    change = new.field - field
    response = interaction.veff(change) * SpinSpace.of(change).occupancy
    slope, curvature = new.kinetic - kinetic + np.vdot(response, field), np.vdot(response, change)
    share = 1.0 if curvature <= -slope else max(-slope / max(curvature, 1e-300), 0.02)
    return field + share * change, kinetic + share * (new.kinetic - kinetic)

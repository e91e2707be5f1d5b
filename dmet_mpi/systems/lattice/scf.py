"""Hartree-Fock on a lattice: a fixed point in the density's field, solved in k-space."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.mean_field.filling import Filled, Filler
from dmet_mpi.numerics.diis import extrapolate
from dmet_mpi.numerics.fermi import lowest_levels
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
    levels: Filled
    kinetic: float  # hopping energy minus temperature times entropy, of both spins


@dataclass(frozen=True)
class Bands:
    filler: Filler
    hcore: Array  # (norb, ncell), or with a spin axis
    interaction: Interaction

    def cost_of_invariance(self, field: Array) -> float:
        """How far the lowest determinant with these translations lies above the lowest of all."""
        weights, cost = self.filler.cells.weights, 0.0
        for mo_energy, n in zip(
            self.fill(field).levels.mo_energy, self.filler.fermions, strict=True
        ):
            if n % 2 and 1 not in weights:
                return np.inf
            invariant = weights @ (mo_energy * lowest_levels(mo_energy, weights, n)).sum(axis=1)
            cost += invariant - np.sort(np.repeat(mo_energy, weights, axis=0), axis=None)[:n].sum()
        return float(cost)

    def free_energy(self, filling: Filling) -> float:
        potential = np.vdot(self.interaction.veff(filling.field), filling.field).real
        return float(filling.kinetic + self.filler.spins.occupancy * potential / 2)

    def fill(self, field: Array) -> Filling:
        """Diagonalise and fill the Fock matrix of a density's field."""
        cells, beta = self.filler.cells, self.filler.beta
        fock = self.hcore + self.interaction.stored(cells, self.interaction.veff(field))
        levels = self.filler.fill(fock)
        density = levels.density
        kinetic = cells.n_cells * np.sum(self.hcore * density.conj()).real
        if beta is not None:
            shares = np.maximum([levels.occupations, 1 - levels.occupations], 1e-300)
            kinetic += np.sum(cells.weights[:, None] * shares * np.log(shares)) / beta
        field = self.interaction.field(cells, density)
        return Filling(density, field, levels, kinetic * self.filler.spins.occupancy)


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
        mixed, kinetic = _damp(bands, mixed, kinetic, filling)
        if len(history) == DIIS_PATIENCE and error > 1e-3 * threshold:
            history, threshold, trial = [], threshold / 3, mixed
        elif history or error < threshold or iteration % 60 == 0:
            history.append(np.array([field, filling.field - field]))
            inputs, errors = np.array(history[-DIIS_DEPTH:]).swapaxes(0, 1)
            trial = extrapolate(inputs + errors / 2, errors)
        else:
            trial = mixed
    return Solution(field, float(error), iteration, filling)


def _damp(bands: Bands, field: Array, kinetic: float | None, new: Filling) -> tuple[Array, float]:
    """The mixture of two ensembles with the least energy, which is quadratic in the share."""
    if kinetic is None:
        return new.field, new.kinetic
    change = new.field - field
    response = bands.interaction.veff(change) * bands.filler.spins.occupancy
    slope = new.kinetic - kinetic + np.vdot(response, field).real
    curvature = np.vdot(response, change).real
    share = 1.0 if curvature <= -slope else max(-slope / max(curvature, 1e-300), 0.02)
    return field + share * change, kinetic + share * (new.kinetic - kinetic)

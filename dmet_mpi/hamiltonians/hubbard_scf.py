"""Hartree-Fock for the Hubbard model: a fixed point in the site densities, solved in k-space."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.hamiltonians.base import MeanFieldOptions
from dmet_mpi.hamiltonians.occupation import occupations, require_gap
from dmet_mpi.hamiltonians.translations import Translations
from dmet_mpi.numerics.diis import extrapolate
from dmet_mpi.numerics.fermi import lowest_levels

TOLERANCE = 1e-11  # of the site densities; close to their rounding error
DIIS_BELOW = 3e-3  # from further away DIIS may settle on a saddle point
DIIS_DEPTH = 10
DIIS_PATIENCE = 30  # steps, after which damping takes over again


@dataclass(frozen=True)
class Filling:
    """The bands of one potential, filled."""

    density: Array  # (nspin, nsite, ncell)
    sites: Array  # (nspin, nsite): its diagonal
    mo_energy: Array  # (nspin, nk, ncell)
    kinetic: float  # hopping energy minus temperature times entropy, of both spins


@dataclass(frozen=True)
class Bands:
    translations: Translations
    hopping: Array  # (nsite, ncell)
    U: float
    nelec: tuple[int, int]
    beta: float | None

    def cost_of_invariance(self, sites: Array) -> float:
        """How far the lowest determinant with these translations lies above the lowest of all."""
        weights, cost = self.translations.weights, 0.0
        for mo_energy, n in zip(self.fill(sites).mo_energy, self.nelec, strict=False):
            if n % 2 and 1 not in weights:
                return np.inf
            invariant = weights @ (mo_energy * lowest_levels(mo_energy, weights, n)).sum(axis=1)
            cost += invariant - np.sort(np.repeat(mo_energy, weights, axis=0), axis=None)[:n].sum()
        return float(cost)

    def fill(self, sites: Array) -> Filling:
        """Diagonalise and fill the Fock matrix of the site densities (nspin, nsite)."""
        cells = self.translations
        on_site = self.U * sites[::-1, None, cells.cell, None] * np.eye(len(cells.cell))
        mo_energy, orbitals = np.linalg.eigh(cells.to_k(self.hopping) + on_site)
        weights = cells.weights[:, None]
        filled = np.array(
            [
                occupations(e, weights, n, self.beta)
                for e, n in zip(mo_energy, self.nelec, strict=False)
            ]
        )
        blocks = (orbitals * filled[..., None, :]) @ orbitals.conj().swapaxes(-1, -2)
        density = np.array([cells.from_k(block) for block in blocks])
        kinetic = cells.n_cells * np.sum(self.hopping * density)
        if self.beta is not None:
            shares = np.maximum([filled, 1 - filled], 1e-300)
            kinetic += np.sum(weights * shares * np.log(shares)) / self.beta
        return Filling(density, cells.diagonal(density), mo_energy, kinetic * 2 / len(sites))


@dataclass(frozen=True)
class SiteDensities:
    sites: Array  # (nspin, nsite): the densities whose potential gave the last filling
    converged: bool
    iterations: int
    warnings: tuple[str, ...]


def solve_site_densities(
    bands: Bands, start: Array, options: MeanFieldOptions, progress: Progress
) -> SiteDensities:
    """Descend in the free energy by optimal damping, and finish by DIIS."""
    trial, mixed, kinetic = start, start, None
    history: list[Array] = []
    threshold = DIIS_BELOW
    for iteration in range(1, options.max_iterations + 1):
        sites, filling = trial, bands.fill(trial)
        error = np.abs(filling.sites - sites).max()
        progress(f"mean field step {iteration}, error {error:.1e}")
        if error < TOLERANCE:
            break
        mixed, kinetic = _damp(bands.U, mixed, kinetic, filling)
        if len(history) == DIIS_PATIENCE and error > 1e-3 * threshold:
            history, threshold, trial = [], threshold / 3, mixed
        elif history or error < threshold or iteration % 60 == 0:
            history.append(np.array([sites, filling.sites - sites]))
            inputs, errors = np.array(history[-DIIS_DEPTH:]).swapaxes(0, 1)
            trial = extrapolate(inputs + errors / 2, errors)
        else:
            trial = mixed

    converged, warnings = bool(error < TOLERANCE), tuple[str, ...]()
    if not converged:
        warnings = options.unconverged(
            f"the mean field has not converged in {iteration} steps (error {error:.1e})",
            "If levels cross at the Fermi level, set or lower mean_field.smearing_beta; otherwise "
            "raise mean_field.max_iterations",
        )
    if bands.beta is None:
        for mo_energy, n in zip(filling.mo_energy, bands.nelec, strict=False):
            require_gap(mo_energy, bands.translations.weights[:, None], n)
    return SiteDensities(sites, converged, iteration, warnings)


def _damp(U: float, sites: Array, kinetic: float | None, new: Filling) -> tuple[Array, float]:
    """The mixture of two ensembles with the least energy, which is quadratic in the share."""
    if kinetic is None:
        return new.sites, new.kinetic
    change = new.sites - sites
    slope = new.kinetic - kinetic + U * (sites[0] @ change[-1] + change[0] @ sites[-1])
    curvature = 2 * U * change[0] @ change[-1]
    share = 1.0 if curvature <= -slope else max(-slope / max(curvature, 1e-300), 0.02)
    return sites + share * change, kinetic + share * (new.kinetic - kinetic)

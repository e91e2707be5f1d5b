"""Hartree-Fock for the Hubbard model: a fixed point in the site densities, solved in k-space."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.fermi import lowest_levels
from dmet_mpi.pulay import extrapolate
from dmet_mpi.settings.calculation import LatticeData
from dmet_mpi.settings.model import MeanFieldSettings
from dmet_mpi.systems.lattice import Lattice
from dmet_mpi.systems.occupation import occupations, require_gap
from dmet_mpi.systems.translations import Translations

TOLERANCE = 1e-11
PULAY_BELOW = 3e-3  # from further away Pulay's method may settle on a saddle point
PULAY_DEPTH = 10
PULAY_PATIENCE = 30


@dataclass(frozen=True)
class Filling:
    """The bands of one potential, filled."""

    density: Array  # (nspin, nsite, ncell)
    sites: Array  # (nspin, nsite): its diagonal
    levels: Array  # (nspin, nk, ncell)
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
        for levels, n in zip(self.fill(sites).levels, self.nelec, strict=False):
            if n % 2 and 1 not in weights:
                return np.inf
            invariant = weights @ (levels * lowest_levels(levels, weights, n)).sum(axis=1)
            cost += invariant - np.sort(np.repeat(levels, weights, axis=0), axis=None)[:n].sum()
        return float(cost)

    def fill(self, sites: Array) -> Filling:
        """Diagonalise and fill the Fock matrix of the site densities (nspin, nsite)."""
        cells = self.translations
        on_site = self.U * sites[::-1, None, cells.cell, None] * np.eye(len(cells.cell))
        levels, orbitals = np.linalg.eigh(cells.to_k(self.hopping) + on_site)
        weights = cells.weights[:, None]
        filled = np.array(
            [
                occupations(e, weights, n, self.beta)
                for e, n in zip(levels, self.nelec, strict=False)
            ]
        )
        blocks = (orbitals * filled[..., None, :]) @ orbitals.conj().swapaxes(-1, -2)
        density = np.array([cells.from_k(block) for block in blocks])
        kinetic = cells.n_cells * np.sum(self.hopping * density)
        if self.beta is not None:
            shares = np.maximum([filled, 1 - filled], 1e-300)
            kinetic += np.sum(weights * shares * np.log(shares)) / self.beta
        return Filling(density, cells.diagonal(density), levels, kinetic * 2 / len(sites))


@dataclass(frozen=True)
class SiteDensities:
    sites: Array  # (nspin, nsite): the densities whose potential gave the last filling
    converged: bool
    iterations: int
    warnings: tuple[str, ...]


def neel_start(lattice: Lattice, data: LatticeData, restricted: bool) -> Array:
    """Site densities (nspin, nsite): uniform, or staggered in spin (in charge for U < 0)."""
    stagger = 1 - 2.0 * (lattice.positions.sum(axis=1) % 2)
    mean = np.array(data.nelec)[:, None] / len(stagger)
    if restricted:
        return mean[:1] + 0 * stagger
    return mean + np.minimum(mean, 1 - mean) * np.outer([1, -np.sign(data.U)], stagger)


def solve_site_densities(
    bands: Bands, start: Array, settings: MeanFieldSettings, progress: Progress
) -> SiteDensities:
    """Descend in the free energy by optimal damping, and finish by Pulay's method."""
    trial, mixed, kinetic = start, start, None
    history: list[Array] = []
    threshold = PULAY_BELOW
    for iteration in range(1, settings.max_iterations + 1):
        sites, filling = trial, bands.fill(trial)
        error = np.abs(filling.sites - sites).max()
        progress(f"mean field step {iteration}, error {error:.1e}")
        if error < TOLERANCE:
            break
        mixed, kinetic = _damp(bands.U, mixed, kinetic, filling)
        if len(history) == PULAY_PATIENCE and error > 1e-3 * threshold:
            history, threshold, trial = [], threshold / 3, mixed
        elif history or error < threshold or iteration % 60 == 0:
            history.append(np.array([sites, filling.sites - sites]))
            inputs, errors = np.array(history[-PULAY_DEPTH:]).swapaxes(0, 1)
            trial = extrapolate(inputs + errors / 2, errors)
        else:
            trial = mixed

    converged = bool(error < TOLERANCE)
    message = f"the mean field has not converged in {iteration} steps (error {error:.1e})"
    if not converged and not settings.allow_unconverged:
        raise MeanFieldError(
            f"{message}. If levels cross at the Fermi level, set or lower "
            "mean_field.smearing_beta; otherwise raise mean_field.max_iterations, or set "
            "mean_field.allow_unconverged."
        )
    if bands.beta is None:
        for levels, n in zip(filling.levels, bands.nelec, strict=False):
            require_gap(levels, bands.translations.weights[:, None], n)
    return SiteDensities(sites, converged, iteration, () if converged else (message,))


def _damp(U: float, sites: Array, kinetic: float | None, new: Filling) -> tuple[Array, float]:
    """The mixture of two ensembles with the least energy, which is quadratic in the share."""
    if kinetic is None:
        return new.sites, new.kinetic
    change = new.sites - sites
    slope = new.kinetic - kinetic + U * (sites[0] @ change[-1] + change[0] @ sites[-1])
    curvature = 2 * U * change[0] @ change[-1]
    share = 1.0 if curvature <= -slope else max(-slope / max(curvature, 1e-300), 0.02)
    return sites + share * change, kinetic + share * (new.kinetic - kinetic)

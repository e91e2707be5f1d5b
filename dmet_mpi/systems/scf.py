"""The Hartree-Fock solution of a molecule or a model: which starts to try, and what to accept."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import MeanFieldError
from dmet_mpi.settings.model import MeanFieldSettings
from dmet_mpi.systems.occupation import require_gap
from dmet_mpi.systems.scf_iteration import ScfRun, iterate
from dmet_mpi.systems.scf_problem import ScfProblem

# Solutions closer than this in energy count as one, so that rounding never decides between them.
SAME_ENERGY = 1e-8


def solve_hartree_fock(
    problem: ScfProblem,
    guesses: Sequence[Array],
    sites: Array,
    settings: MeanFieldSettings,
    progress: Progress,
) -> tuple[ScfRun, tuple[str, ...]]:
    """The lowest solution from `guesses`, densities (norb, norb) of one spin, and warnings.

    Each start has `max_iterations` steps of its own.
    """
    starts = [np.array([guess] * len(problem.nelec)) for guess in guesses]
    if len(problem.nelec) == 2:
        starts.insert(0, _antiferromagnet(problem, guesses[0], sites))
    run_from = partial(iterate, max_iterations=settings.max_iterations, progress=progress)
    best = _lowest(problem, [run_from(problem, start) for start in starts])
    if problem.beta is not None and best.converged and _is_unpolarized(best.state.density):
        # Only determinants have a stability analysis, so ask it for a way to break the symmetry.
        cold = run_from(replace(problem, beta=None), best.state.density)
        best = _lowest(problem, [best, run_from(problem, cold.state.density)])
    return best, _checked(problem, best, settings)


def _is_unpolarized(density: Array) -> bool:
    """Whether an unrestricted density is the same for both spins."""
    return len(density) == 2 and bool(np.abs(density[0] - density[1]).max() < 1e-6)


def _lowest(problem: ScfProblem, runs: Sequence[ScfRun]) -> ScfRun:
    """Of the runs with the lowest free energy, the first that converged, or else the first."""
    lowest = min(run.state.free_energy for run in runs)
    margin = SAME_ENERGY * problem.unit + problem.energy_noise
    equals = [run for run in runs if run.state.free_energy <= lowest + margin]
    return max(equals, key=lambda run: run.converged)


def _checked(problem: ScfProblem, run: ScfRun, settings: MeanFieldSettings) -> tuple[str, ...]:
    """Raise if the run gave nothing to embed in; else return its warnings."""
    if not run.converged:
        fault = (
            f"the mean field is not converged after {run.iterations} steps "
            f"(gradient {np.abs(run.state.commutator).max():.1e})"
        )
        if settings.allow_unconverged:
            return (f"{fault}; it is used as it is",)
        raise MeanFieldError(
            f"{fault}. Raise mean_field.max_iterations, set or lower mean_field.smearing_beta if "
            "the gap is small, or set mean_field.allow_unconverged = true to use it as it is."
        )
    if problem.beta is None:
        for levels, n in zip(np.linalg.eigvalsh(run.state.fock), problem.nelec, strict=True):
            require_gap(levels, 1.0, n)
    if run.broke_tie and len(problem.nelec) == 1:
        return (
            "the mean field started from a degenerate Fermi level and opened a gap by choosing "
            "among those orbitals, so it may break the system's symmetry; compare with "
            'mean_field.smearing_beta or mean_field.method = "uhf"',
        )
    return ()


def _antiferromagnet(problem: ScfProblem, guess: Array, sites: Array) -> Array:
    """`guess` with each site's open shells fully polarised, against those of its neighbours."""
    _, sites = np.unique(sites, return_inverse=True)
    membership = np.eye(sites.max() + 1)[sites]
    polarization = np.zeros_like(guess)
    signs = _alternating_signs(np.sqrt(membership.T @ problem.hcore**2 @ membership))
    for site, sign in enumerate(signs):
        block = np.ix_(sites == site, sites == site)
        filling, orbitals = np.linalg.eigh(guess[block])
        moments = np.minimum(filling, 1 - filling).clip(0)
        polarization[block] = sign * (orbitals * moments) @ orbitals.T
    if np.trace(polarization).round(6) * (problem.nelec[0] - problem.nelec[1]) < 0:
        polarization = -polarization
    return np.array([guess + polarization, guess - polarization])


def _alternating_signs(coupling: Array) -> Array:
    """+1 or -1 for each site, taken in order of their coupling to those that have a sign."""
    # Rounded so that equal bonds are equal; the floor makes far-apart sites alternate too.
    coupling = coupling - np.diag(np.diag(coupling))
    coupling = (coupling / (coupling.max() or 1.0)).round(8) + 1e-10
    signs = np.zeros(len(coupling))
    for _ in range(len(signs)):
        site = np.argmax(np.where(signs == 0, coupling @ np.abs(signs), -1).round(9))
        signs[site] = -1 if coupling[site] @ signs > 1e-12 else 1
    return signs

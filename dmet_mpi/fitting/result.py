"""What every fit returns, and the occupation profile that shows whether Aufbau holds."""

from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.fitting.infeasibility import infeasibility
from dmet_mpi.fitting.problem import Problem

DEGENERATE = 1e-7  # of the width of f + u; its levels are no more accurate than that


@dataclass(frozen=True)
class Branch:
    """Where a fit ended, for the next one to start from."""

    density: Array  # (nk, n, n)
    potential: Array  # u, packed
    bound_potential: Array  # the u at which the lower bound is taken


@dataclass(frozen=True)
class Outcome:
    """The raw answer of one method."""

    branch: Branch
    steps: int
    new_branch: bool = False  # the previous branch was left for a solution found anew
    converged: bool = True  # the method's own stopping test was met
    passed_over: float = 0.0  # how much lower Tr(f D) is, per cell, on a branch that was not taken


@dataclass(frozen=True)
class Assessment:
    """What a fit achieved. Energies are those of the whole system."""

    verdict: str  # "aufbau", "non-aufbau" or "unmatched"
    mismatch: float  # the largest element of D_x - P_x
    objective: float  # Tr(f D)
    lower_bound: float  # no projector with the blocks P has a lower Tr(f D)
    mo_energy: Array  # (norb,): of f + u, rising
    occupations: Array  # (norb,): |D phi| for the orbitals phi of those levels
    gap: float  # lowest empty minus highest occupied level, negative without Aufbau; or NaN
    warning: str | None

    @property
    def holes(self) -> list[int]:
        """The empty orbitals below the Fermi level, counted from 1."""
        if np.isnan(self.gap):
            return []
        n_occupied = round(float(self.occupations @ self.occupations))
        return (np.flatnonzero(self.occupations[:n_occupied] ** 2 < 0.5) + 1).tolist()


def assess(problem: Problem, outcome: Outcome, tolerance: float, failure: str) -> Assessment:
    """Judge a fit. `failure` is the cause given for a mismatch without a known infeasibility."""
    density = outcome.branch.density
    hamiltonian = problem.hamiltonian(outcome.branch.potential)
    # Among degenerate levels, prefer the orbitals that are wholly occupied or wholly empty.
    nudge = DEGENERATE * max(_width(hamiltonian), _width(problem.fock) or 1.0)
    mo_energy, orbitals = np.linalg.eigh(hamiltonian - nudge * density)
    occupations = problem.by_energy(np.linalg.norm(density @ orbitals, axis=1), mo_energy)
    mo_energy = problem.by_energy(mo_energy, mo_energy) + nudge * occupations**2
    occupied = np.zeros(len(mo_energy), dtype=bool)
    occupied[np.argsort(-occupations, kind="stable")[: problem.n_occupied]] = True
    gap = mo_energy[~occupied].min(initial=np.inf) - mo_energy[occupied].max(initial=-np.inf)

    mismatch = problem.blocks.largest(problem.residual(density))
    verdict, warning = "aufbau" if gap > -nudge else "non-aufbau", None
    if not mismatch <= tolerance:
        verdict = "unmatched"
        cause = infeasibility(problem, tolerance) or failure
        warning = f"the fit leaves a mismatch of {mismatch:.1e}: {cause}"
    elif not outcome.converged:
        warning = "the fit matches the blocks but ran out of steps before Tr(f D) had settled"
    return Assessment(
        verdict=verdict,
        mismatch=mismatch,
        objective=problem.objective(density) * problem.n_cells,
        lower_bound=problem.dual(outcome.branch.bound_potential) * problem.n_cells,
        mo_energy=mo_energy,
        occupations=occupations,
        gap=float(gap),
        warning=warning,
    )


def _width(matrices: Array) -> float:
    """The largest element, measured from one level."""
    return float(np.abs(matrices - matrices[0, 0, 0] * np.eye(matrices.shape[-1])).max())

"""The table of fits."""

from dataclasses import dataclass, field, replace

import numpy as np

from dmet_mpi.common import Progress
from dmet_mpi.fitting.alm import fit_alm, fit_convex
from dmet_mpi.fitting.gradient import Hyperparameters, fit_gradient
from dmet_mpi.fitting.problem import Problem, fill
from dmet_mpi.fitting.result import Assessment, Branch, Outcome, assess

# For each method, what a mismatch means where the blocks are not known to be infeasible.
METHODS = {
    "alm": "no projector with these blocks was found, and this is the closest",
    "cvx": "no Aufbau projector has these blocks",
    "alm-gradient": 'it ran out of steps; raise max_outer, or use the method "alm"',
    "ls": 'no Aufbau projector with these blocks was found; the method "alm" needs none',
}


def default_tolerance(method: str) -> float:
    """The largest mismatch that counts as a match: the paper's for its own fits."""
    return 1e-6 if method in ("alm-gradient", "ls") else 1e-8


@dataclass(frozen=True)
class FitOptions:
    method: str = "alm"
    tolerance: float | None = None
    hyperparameters: Hyperparameters = field(default_factory=Hyperparameters)
    paper_branch: bool = True


def solve(
    problem: Problem, options: FitOptions, previous: Branch | None, progress: Progress
) -> Outcome:
    """Fit one spin, following the branch `previous` if there is one."""
    tolerance = options.tolerance or default_tolerance(options.method)
    if problem.n_occupied in (0, problem.blocks.n * problem.n_cells):
        outcome = _only_projector(problem)
    elif options.method == "alm":
        outcome = fit_alm(problem, tolerance, previous, options.paper_branch, progress)
    elif options.method == "cvx":
        outcome = fit_convex(problem, tolerance, previous, progress)
    elif options.method == "alm-gradient":
        outcome = fit_gradient(problem, tolerance, options.hyperparameters, progress)
    else:
        from dmet_mpi.fitting.least_squares import fit_least_squares

        outcome = fit_least_squares(problem, previous, progress)
    return outcome


def judge(problem: Problem, options: FitOptions, outcome: Outcome) -> Assessment:
    tolerance = options.tolerance or default_tolerance(options.method)
    assessment = assess(problem, outcome, tolerance, METHODS[options.method])
    if assessment.verdict == "unmatched" and options.method == "alm":
        # Its multiplier is held at the bound, so the order of its levels means nothing.
        assessment = replace(assessment, gap=np.nan)
    return assessment


def _only_projector(problem: Problem) -> Outcome:
    mo_energy, orbitals = np.linalg.eigh(problem.fock)
    zero = np.zeros_like(problem.target)
    return Outcome(Branch(fill(orbitals, problem.lowest(mo_energy)), zero, zero), steps=0)

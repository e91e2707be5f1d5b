"""The table of fits."""

from dataclasses import dataclass, field, replace

import numpy as np

from dmet_mpi.common import Progress
from dmet_mpi.fitting.alm import fit_alm, fit_convex
from dmet_mpi.fitting.gradient import Hyperparameters, fit_gradient
from dmet_mpi.fitting.problem import Problem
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
        zero = np.zeros_like(problem.target)  # there is only one projector
        return Outcome(Branch(problem.projector(problem.fock), zero, zero), steps=0)
    if options.method == "alm":
        return fit_alm(problem, tolerance, previous, options.paper_branch, progress)
    if options.method == "cvx":
        return fit_convex(problem, tolerance, previous, progress)
    if options.method == "alm-gradient":
        return fit_gradient(problem, tolerance, options.hyperparameters, progress)
    from dmet_mpi.fitting.least_squares import fit_least_squares

    return fit_least_squares(problem, previous, progress)


def judge(problem: Problem, options: FitOptions, outcome: Outcome) -> Assessment:
    tolerance = options.tolerance or default_tolerance(options.method)
    assessment = assess(problem, outcome, tolerance, METHODS[options.method])
    if assessment.verdict == "unmatched" and options.method == "alm":
        # Its multiplier is held at the bound, so the order of its levels means nothing.
        assessment = replace(assessment, gap=np.nan)
    return assessment

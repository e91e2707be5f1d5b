"""`alm` and `cvx`: the convex stage, and for `alm` the search among all projectors after it."""

from dataclasses import replace

import numpy as np

from dmet_mpi.common import Progress
from dmet_mpi.errors import FitError
from dmet_mpi.fitting.convex import COLD, HOT, maximise_dual
from dmet_mpi.fitting.determinant import Determinant
from dmet_mpi.fitting.grassmann import BOUND, minimise
from dmet_mpi.fitting.obstacles import ensemble_target, obstacle
from dmet_mpi.fitting.problem import Problem
from dmet_mpi.fitting.result import Branch, Outcome
from dmet_mpi.fitting.scaling import normalise
from dmet_mpi.fitting.starts import paper_occupation, starts

EXACT = 1e-11  # a mismatch that is rounding error
MARGIN = 1e-9  # from 0 and 1, for the eigenvalues of the convex stage's target
WARM = (1e-2, 1e-4)  # the convex stage's temperatures when it starts from its last answer
FEW_STARTS = 3
FEW_STEPS = 50  # no further start is tried for a lower Tr(f D) once this many steps are spent
CLOSE_TO_BOUND = 1e-5  # per orbital: no other start could gain more


def fit_convex(
    problem: Problem, tolerance: float, previous: Branch | None, progress: Progress
) -> Outcome:
    search = _Search(problem, tolerance, progress, previous, (HOT, COLD))
    if not search.matches(search.aufbau):
        cause = obstacle(problem, tolerance) or "no Aufbau determinant matches the fragment blocks"
        raise FitError(
            f"the low-level gap has closed ({search.ensemble.gap * search.scaling.unit:.0e}), so the "
            f'convex fit has no answer: {cause}. Use fit.method = "alm", which needs no gap.'
        )
    return search.outcome(search.aufbau)


def fit_alm(
    problem: Problem,
    tolerance: float,
    previous: Branch | None,
    paper_branch: bool,
    progress: Progress,
) -> Outcome:
    """The Aufbau projector if it matches; else the branch of `previous`; else the best new start."""
    search = _Search(problem, tolerance, progress, previous, WARM if previous else (HOT, COLD))
    if search.mismatch(search.aufbau) < min(EXACT, tolerance):
        return search.outcome(search.aufbau)
    if previous is None:
        return search.outcome(search.anew(paper_branch))
    followed = search.follow(previous)
    # A branch ends where it stops matching. One that has not matched before is simply kept.
    if search.matches(followed) or not search.matched(previous) or obstacle(problem, tolerance):
        return search.outcome(followed)
    fresh = search.anew(paper_branch)
    if search.mismatch(fresh) > 0.5 * search.mismatch(followed):
        return search.outcome(followed)
    return replace(search.outcome(fresh), new_branch=True)


class _Search:
    """One fit in normalised units. Creating it runs the convex stage."""

    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        progress: Progress,
        previous: Branch | None,
        temperatures: tuple[float, float],
    ) -> None:
        self.problem, self.scaling = normalise(problem)
        self.tolerance, self._progress, self.steps = tolerance, progress, 0
        relaxed = replace(self.problem, target=ensemble_target(self.problem, MARGIN))
        start = self.scaling.scaled(previous.bound_potential if previous else 0 * problem.target)
        self.ensemble = maximise_dual(relaxed, start, *temperatures, self._count)
        occupied = self.problem.lowest(self.ensemble.levels)
        self.aufbau = Determinant(self.ensemble.orbitals, occupied, self.ensemble.potential)

    def mismatch(self, determinant: Determinant) -> float:
        return self.problem.blocks.largest(self.problem.residual(determinant.density))

    def matches(self, determinant: Determinant) -> bool:
        return self.mismatch(determinant) <= self.tolerance

    def matched(self, branch: Branch) -> bool:
        return bool(np.linalg.norm(self.scaling.scaled(branch.potential)) < BOUND / 2)

    def follow(self, branch: Branch) -> Determinant:
        minus_occupations, orbitals = np.linalg.eigh(-branch.density)
        # A multiplier at its bound is far too large a start for blocks that have moved.
        potential = (
            self.scaling.scaled(branch.potential)
            if self.matched(branch)
            else self.ensemble.potential
        )
        start = Determinant(orbitals, minus_occupations < -0.5, potential)
        return minimise(self.problem, start, 100.0, self._count)

    def anew(self, paper_branch: bool) -> Determinant:
        """The lowest minimum found, or the paper's if it is at most twice as far from the bound.

        With translations, minima differ in how many electrons each k-point has. No continuous
        search changes that, and each choice leads DMET to another energy. Taking the choice of
        the paper's algorithm keeps `alm` and `alm-gradient` on one solution.
        """
        best = self._best_start()
        if not paper_branch or self.problem.n_cells == 1:
            return best
        start, alpha = next(starts(self.problem, self.ensemble))
        occupied = paper_occupation(self.problem, self.scaling.scaled(0 * self.problem.target))
        paper = minimise(self.problem, replace(start, occupied=occupied), alpha, self._count)
        bound = self.problem.dual(self.ensemble.potential)
        close = self._merit(paper) - bound < 2 * (self._merit(best) - bound)
        return paper if close and self.matches(paper) else best

    def _best_start(self) -> Determinant:
        """The best of a few starts; of all starts, if none matches and no obstacle is known."""
        enough = self.problem.dual(self.ensemble.potential) + CLOSE_TO_BOUND * self.problem.blocks.n
        hopeless = obstacle(self.problem, self.tolerance) is not None
        best, before = self.aufbau, self.steps
        for tried, (start, alpha) in enumerate(starts(self.problem, self.ensemble), 1):
            found = minimise(self.problem, start, alpha, self._count)
            if tried == 1 or self._merit(found) < self._merit(best) - 1e-6:
                best = found
            spent = tried >= FEW_STARTS or self.steps - before > FEW_STEPS
            if self._merit(best) < enough or (spent and (hopeless or self.matches(best))):
                break
        return best

    def outcome(self, determinant: Determinant) -> Outcome:
        potential, bound = determinant.potential, self.ensemble.potential
        if determinant is not self.aufbau and self.matches(determinant):
            bound = max(bound, potential, key=self.problem.dual)
        branch = Branch(determinant.density, *map(self.scaling.unscaled, (potential, bound)))
        return Outcome(branch, self.steps, converged=determinant.converged)

    def _merit(self, determinant: Determinant) -> float:
        density = determinant.density
        error = np.linalg.norm(self.problem.residual(density))
        return float(self.problem.objective(density) + BOUND * max(error - EXACT, 0))

    def _count(self, text: str) -> None:
        self.steps += 1
        self._progress(text)

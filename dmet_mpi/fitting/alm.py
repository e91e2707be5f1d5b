"""`alm` and `cvx`: the convex stage, and for `alm` the search among all projectors after it."""

from dataclasses import replace

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.errors import FitError
from dmet_mpi.fitting.convex import COLD, CONVERGED, NOISE, maximise_dual
from dmet_mpi.fitting.determinant import Determinant
from dmet_mpi.fitting.grassmann import BOUND, at_bound, minimise
from dmet_mpi.fitting.infeasibility import ensemble_target, inert_potential, infeasibility
from dmet_mpi.fitting.problem import Problem
from dmet_mpi.fitting.result import Branch, Outcome
from dmet_mpi.fitting.scaling import normalise
from dmet_mpi.fitting.starts import paper_start, starts, symmetric_start

APART = 10.0  # how far from the Fermi level the inert orbitals start
COLD_ENOUGH = 1e-4  # where the convex stage ends within a DMET run: any u gives a valid bound
SAME_MINIMUM = 1e-6  # in Tr(f D); the earlier start is then kept, so that rounding does not choose
# D has left its branch if it moves by JUMP more than JUMP_RATIO times the blocks' change.
JUMP, JUMP_RATIO = 0.02, 20.0
FEW_STARTS = 3  # that are tried once one has matched
FEW_STEPS = 50  # no further start is tried for a lower Tr(f D) once this many steps are spent
CLOSE_TO_BOUND = 1e-5  # per orbital: no other start could gain more


def fit_convex(
    problem: Problem, tolerance: float, previous: Branch | None, progress: Progress
) -> Outcome:
    search = _Search(problem, tolerance, progress, previous, COLD)
    if search.mismatch(search.aufbau) > max(NOISE, tolerance):
        cause = (
            infeasibility(problem, tolerance) or "no Aufbau determinant matches the fragment blocks"
        )
        raise FitError(
            f"the low-level gap has closed, so the convex fit has no answer: {cause}. "
            'Use fit.method = "alm", which needs no gap.'
        )
    return search.outcome(search.aufbau if search.matches(search.aufbau) else search.polished())


def fit_alm(
    problem: Problem,
    tolerance: float,
    previous: Branch | None,
    paper_branch: bool,
    progress: Progress,
) -> Outcome:
    """The Aufbau projector if it matches; else the branch of `previous`; else the best new one."""
    search = _Search(problem, tolerance, progress, previous, COLD_ENOUGH if previous else COLD)
    if search.mismatch(search.aufbau) < min(CONVERGED, tolerance):
        found = search.aufbau
    elif previous is None:
        found = search.anew(paper_branch)
    else:
        found = search.follow(previous)
        # A branch ends where it stops matching. One that has not matched before is simply kept.
        if (
            not search.matches(found)
            and search.matched(previous)
            and not infeasibility(problem, tolerance)
        ):
            fresh = search.anew(paper_branch)
            if search.mismatch(fresh) < 0.5 * search.mismatch(found):
                return replace(search.outcome(fresh), new_branch=True)
    outcome = search.outcome(found)
    if search.lower and previous is None:
        outcome = replace(
            outcome, passed_over=problem.objective(found.density - search.lower.density)
        )
    return replace(
        outcome, new_branch=previous is not None and _jumped(problem, previous, outcome.branch)
    )


def _jumped(problem: Problem, old: Branch, new: Branch) -> bool:
    """Whether D moved far more than the blocks did, as it does when its minimum vanishes."""
    moved = problem.largest(new.density - old.density)
    return bool(moved > JUMP + JUMP_RATIO * problem.blocks.largest(problem.residual(old.density)))


class _Search:
    """One fit in normalised units. Creating it runs the convex stage."""

    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        progress: Progress,
        previous: Branch | None,
        cold: float,
    ) -> None:
        self.problem, self.scaling = normalise(problem)
        self.tolerance, self._progress, self.steps = tolerance, progress, 0
        self.lower: Determinant | None = None  # a match that was passed over for the paper's
        relaxed = replace(self.problem, target=ensemble_target(self.problem))
        start = self.scaling.scaled(previous.bound_potential if previous else 0 * problem.target)
        if previous is None:
            start = start + APART * inert_potential(self.problem)
        self.ensemble = maximise_dual(relaxed, start, previous is not None, cold, self._count)
        occupied = self.problem.lowest(self.ensemble.mo_energy)
        self.aufbau = Determinant(self.ensemble.orbitals, occupied, self.ensemble.potential)

    def mismatch(self, determinant: Determinant) -> float:
        return self.problem.blocks.largest(self.problem.residual(determinant.density))

    def matches(self, determinant: Determinant) -> bool:
        return self.mismatch(determinant) <= self.tolerance

    def matched(self, branch: Branch) -> bool:
        return not at_bound(self.scaling.scaled(branch.potential))

    def polished(self) -> Determinant:
        """The match next to the Aufbau projector, where noise in the blocks keeps that from one."""
        return self._follow(self.aufbau.density, self.aufbau.potential)

    def follow(self, branch: Branch) -> Determinant:
        return self._follow(branch.density, self.scaling.scaled(branch.potential))

    def _follow(self, density: Array, potential: Array) -> Determinant:
        minus_occupations, orbitals = np.linalg.eigh(-density)
        start = Determinant(orbitals, minus_occupations < -0.5, potential)
        alpha = max(100.0, 0.01 / max(self.mismatch(start), 1e-9))  # the nearer, the stiffer
        return minimise(self.problem, start, alpha, self._count)

    def anew(self, paper_branch: bool) -> Determinant:
        """A match with the point symmetries; else the lowest minimum found, or the paper's.

        With translations, minima differ in how many electrons each k-point has. No continuous
        search changes that, and each choice leads DMET to another energy. The choice of the
        paper's algorithm is taken unless another halves the distance to the lower bound, which
        keeps `alm` and `alm-gradient` on one solution.
        """
        problem, ensemble = self.problem, self.ensemble
        if problem.symmetries and (start := symmetric_start(problem, ensemble)):
            symmetric = minimise(problem, start, 10.0, self._count)
            if self.matches(symmetric):
                return symmetric
            best = self._best_start()
            return best if self.mismatch(best) < 0.9 * self.mismatch(symmetric) else symmetric
        best = self._best_start()
        if paper_branch and problem.n_cells > 1:
            start = paper_start(problem, ensemble, self.scaling.scaled(0 * problem.target))
            paper = minimise(problem, start, 10.0, self._count)
            bound = problem.dual(ensemble.potential)
            if self.matches(paper) and self._merit(paper) - bound < 2 * (self._merit(best) - bound):
                if self.matches(best) and self._merit(best) < self._merit(paper) - SAME_MINIMUM:
                    self.lower = best
                return paper
        return best

    def _best_start(self) -> Determinant:
        """The best of a few starts; of all starts, if none matches though one might."""
        enough = self.problem.dual(self.ensemble.potential) + CLOSE_TO_BOUND * self.problem.blocks.n
        hopeless = infeasibility(self.problem, self.tolerance) is not None
        best, before = self.aufbau, self.steps
        for tried, (start, alpha) in enumerate(starts(self.problem, self.ensemble), 1):
            found = minimise(self.problem, start, alpha, self._count)
            if tried == 1 or self._merit(found) < self._merit(best) - SAME_MINIMUM:
                best = found
            spent = tried >= FEW_STARTS or self.steps - before > FEW_STEPS
            if self._merit(best) < enough or (spent and (hopeless or self.matches(best))):
                break
        return best

    def outcome(self, determinant: Determinant) -> Outcome:
        potential, bound = determinant.potential, self.ensemble.potential
        if determinant is not self.aufbau and self.matches(determinant):
            bound = max(bound, potential, key=self.problem.dual)
            # Noise in the blocks can keep Aufbau from matching exactly, and then sets u.
            moved = self.problem.largest(determinant.density - self.aufbau.density)
            if self.mismatch(self.aufbau) < NOISE and moved**2 < NOISE:
                potential = bound
        branch = Branch(determinant.density, *map(self.scaling.unscaled, (potential, bound)))
        return Outcome(branch, self.steps, converged=determinant.converged)

    def _merit(self, determinant: Determinant) -> float:
        density = determinant.density
        error = np.linalg.norm(self.problem.residual(density))
        return float(self.problem.objective(density) + BOUND * max(error - CONVERGED, 0))

    def _count(self, text: str) -> None:
        self.steps += 1
        self._progress(text)

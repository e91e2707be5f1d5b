"""The search for the chemical potentials, one a spin, at which the fragments hold N electrons.

The count rises with mu, but it can be flat or jump. Quasi-Newton steps use a slope that is carried
from one DMET iteration to the next. Every count also rules out a half-space of mu, and a step into
what is ruled out is replaced by bisection. The search is a value, so a checkpoint can hold it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmet_mpi.common import Array

AIM = 1e-3  # a solve's tolerance over the count's error, at which the slope is still right
MAX_ROUNDS = 60  # enough to bisect any bracket down to a jump
LOOSEST = 1e-5  # of a solve's tolerance; a looser one would spoil the slope
WRONG_COUNT = 1e-5  # an error of the count from which the energy is in doubt
JUMP = 1e-6  # two mu this close, in units of `scale`, enclose a jump of the count
FARTHEST = 1e3  # in units of `scale`; a count that is not met by then never is
RETREAT, SHORT = 4.0, 1e-2  # a failed step is cut by this factor, unless it is this short already
FLAT = 1e-3  # a count that moves by less than this share of the prediction
CONDITION = 1e-6  # the least ratio of the slope's eigenvalues, so that it can be inverted


@dataclass(frozen=True)
class ChemicalPotentialSearch:
    mu: Array  # (nspin,): to be tried next
    slope: Array  # (nspin, nspin): d(count)/d(mu)
    scale: float  # an energy that changes the count appreciably
    expected_error: float  # of the count at `mu`
    tried: Array  # (rounds, nspin)
    errors: Array  # (rounds, nspin): count minus N
    accepted: Array  # (0, nspin) while searching; then one mu, or the two sides of a jump

    @classmethod
    def start(cls, mu: Array, slope: Array, scale: float, expected_error: float) -> Self:
        none = np.empty((0, len(mu)))
        return cls(mu, slope, scale, expected_error, none, none, none)

    @property
    def done(self) -> bool:
        return len(self.accepted) > 0

    def skipped(self) -> Self:
        """The search that accepts its first mu, untried."""
        return replace(self, tried=self.mu[None], errors=0 * self.mu[None], accepted=self.mu[None])

    @property
    def can_retreat(self) -> bool:
        return len(self.tried) > 0 and np.abs(self.mu - self.tried[-1]).max() > SHORT * self.scale

    def retreated(self) -> Self:
        """After a solver has failed at `mu`: the search with a shorter step from the last mu."""
        mu = self.tried[-1] + (self.mu - self.tried[-1]) / RETREAT
        return replace(self, mu=mu, slope=self.slope * RETREAT)

    def next_iteration(self) -> Self | None:
        """The search that starts where this one ended, if that was at a root."""
        if len(self.accepted) == 1 and np.array_equal(self.accepted[0], self.mu):
            return self.start(self.mu, self.slope, self.scale, 0.1 * np.abs(self.errors[0]).max())
        return None  # a slope that was measured across a jump or in noise is worthless

    def solver_tolerance(self, final: float) -> float:
        """A round that is expected to miss needs only enough accuracy to aim the next."""
        loose = min(AIM * self.expected_error, LOOSEST)
        return loose if loose > 10 * final else final

    def advance(self, error: Array, tolerance: float, accurate: bool) -> Self:
        """mu <- mu - J^-1 (N(mu) - N), where J estimates dN/dmu.

        `error` is N(mu) - N, and `accurate` says that it was solved to the final tolerance.
        """
        size = float(np.abs(error).max())
        repeated = int(len(self.tried) > 0 and np.array_equal(self.tried[-1], self.mu))
        kept = slice(len(self.tried) - repeated)
        tried = np.vstack([self.tried[kept], self.mu])
        errors = np.vstack([self.errors[kept], error])
        search = replace(self, tried=tried, errors=errors, expected_error=0.0)
        if size <= (tolerance if accurate else self.solver_tolerance(0.0)):
            return replace(search, accepted=tried[-1:]) if accurate else search
        if (accepted := search._without_root(tolerance)) is not None:
            return replace(search, accepted=accepted)
        slope = search._updated_slope()
        step = search._safeguarded(-np.linalg.solve(slope, error))
        if accurate and np.array_equal(self.mu + step, self.mu):  # noise has ruled out every way
            return replace(search, accepted=tried[-1:])
        return replace(search, mu=self.mu + step, slope=slope, expected_error=0.01 * size)

    def _without_root(self, tolerance: float) -> Array | None:
        """Where to stop if the count cannot be met: in its noise, at a jump, or at the start."""
        sizes = np.abs(self.errors).max(axis=1)
        best = int(sizes.argmin())
        if sizes[best] < max(WRONG_COUNT, tolerance) and best < len(sizes) - 3:
            return self.tried[best : best + 1]
        opposite = self.tried[self.errors @ self.errors[-1] < 0]
        distances = np.abs(opposite - self.mu).max(axis=1)
        lost = len(sizes) >= MAX_ROUNDS or np.abs(self.mu).max() > FARTHEST * self.scale
        jump = sizes[best] >= WRONG_COUNT and distances.min(initial=np.inf) < JUMP * self.scale
        if len(opposite) and (jump or lost):
            # A little apart, so that a solver can tell which state is the lower on each side.
            apart = 10 * JUMP * self.scale * self.errors[-1] / sizes[-1]
            return np.array([opposite[distances.argmin()] - apart, self.mu + apart])
        return self.tried[:1] if lost else None

    def _updated_slope(self) -> Array:
        """The BFGS update, which keeps the slope positive definite."""
        if len(self.tried) < 2:
            return self.slope
        step, change = self.tried[-1] - self.tried[-2], self.errors[-1] - self.errors[-2]
        predicted = self.slope @ step
        if step @ change < FLAT * step @ predicted:
            return self.slope / 4  # lengthen the step
        slope = self.slope + np.outer(change, change) / (step @ change)
        values, vectors = np.linalg.eigh(
            slope - np.outer(predicted, predicted) / (step @ predicted)
        )
        return vectors * np.maximum(values, CONDITION * values[-1]) @ vectors.T

    def _safeguarded(self, step: Array) -> Array:
        """N(mu) is monotonic, so each earlier trial excludes a half-space. A step that would enter
        one stops halfway to its boundary."""
        reach = max(self.scale, 2 * np.abs(self.mu - self.tried[0]).max())
        step = step * min(1.0, reach / np.abs(step).max())
        # The answer lies where errors[k] . (mu - tried[k]) < 0 for every k.
        room = np.sum(self.errors * (self.tried - self.mu), axis=1)
        approach = self.errors @ step
        walls = (room > 0) & (approach > 0)
        limit = np.min(room[walls] / approach[walls], initial=np.inf)
        sizes = np.abs(self.errors).max(axis=1)
        stalled = len(sizes) > 3 and sizes[-1] > 0.5 * sizes[:-2].min() and np.isfinite(limit)
        return step * min(limit / 2, 4.0) if limit <= 1 or stalled else step

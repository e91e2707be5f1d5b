"""How the next input of a fixed-point iteration x -> g(x) follows from its history."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.diis import DEPENDENT, extrapolate

NEAR = 3e-3  # a residual; from further away, unchecked DIIS can carry a doped lattice off for good
INDEPENDENT = 1e-3  # a direction that the steps span less well than this shows only their noise
JOHNSON = 1e-4  # a ridge with which DIIS ignores a hundredth of a residual (Phys. Rev. B 38, 12807)


@dataclass(frozen=True)
class History:
    """The latest steps, with the newest last. Both arrays are (steps, ...)."""

    inputs: Array  # x
    outputs: Array  # g(x)

    def latest(self, steps: int) -> "History":
        first = max(len(self.inputs) - steps, 0)
        return History(self.inputs[first:], self.outputs[first:])

    @property
    def residual(self) -> float:
        """The largest element of g(x) - x in the newest step."""
        return float(np.abs(self.outputs[-1] - self.inputs[-1]).max())


class Mixer(ABC):
    @abstractmethod
    def mix(self, history: History) -> tuple[Array, History]:
        """The next input, and the part of the history that is worth keeping."""


class Plain(Mixer):
    """x <- g(x)."""

    def mix(self, history: History) -> tuple[Array, History]:
        return history.outputs[-1], history.latest(0)


@dataclass(frozen=True)
class Pulay(Mixer):
    """x <- sum_i c_i g(x_i), with the c_i that minimise |sum_i c_i (g(x_i) - x_i)| and sum to 1.

    This is DIIS (Pulay, Chem. Phys. Lett. 73, 393). If it `is_cautious`, then while max |g(x) - x|
    is above `NEAR`, what DIIS adds to g(x) is cut to the size of that residual.
    """

    depth: int
    is_cautious: bool = False
    ridge: float = DEPENDENT

    def mix(self, history: History) -> tuple[Array, History]:
        history = history.latest(self.depth)
        plain, errors = history.outputs[-1], history.outputs - history.inputs
        addition = extrapolate(history.outputs, errors, self.ridge) - plain
        if self.is_cautious and NEAR < history.residual < np.abs(addition).max():
            addition *= history.residual / np.abs(addition).max()
        return plain + addition, history


@dataclass(frozen=True)
class SaddleFree(Mixer):
    """Another mixer, unless the history shows a mode that grows. DIIS would run against that mode,
    to a solution that the plain iteration leaves. This takes a step of the same length with it,
    as the saddle-free Newton method does (Dauphin et al., arXiv:1406.2572)."""

    usual: Mixer
    longest: float  # of any element of what is added to g(x)

    def mix(self, history: History) -> tuple[Array, History]:
        following, kept = self.usual.mix(history)
        if len(kept.inputs) < 2:
            return following, kept
        inputs = kept.inputs.reshape(len(kept.inputs), -1)
        residuals = kept.outputs.reshape(inputs.shape) - inputs
        lengths = np.linalg.norm(inputs[:-1] - inputs[-1], axis=1) + 1e-300
        steps, changes = ((x[:-1] - x[-1]).T / lengths for x in (inputs, residuals))
        basis, sizes, turn = np.linalg.svd(steps, full_matrices=False)
        known = sizes > INDEPENDENT * sizes[0]
        basis, images = basis[:, known], changes @ turn[known].T / sizes[known]  # (J - 1) basis
        rates, modes = np.linalg.eig(basis.T @ images)
        addition = following - kept.outputs[-1]
        if (rates.real > 0).any():
            shares = np.linalg.lstsq(modes, basis.T @ residuals[-1])[0]
            newton = modes @ (shares / np.where(rates.real > 0, np.abs(rates), -rates))
            addition = ((basis + images) @ newton.real).reshape(addition.shape)
        addition *= self.longest / max(np.abs(addition).max(), self.longest)
        return kept.outputs[-1] + addition, kept

"""One member's share of the doubles, whose residual is the sum of all members' parts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.adjoint import padded
from dmet_mpi.numerics.spin import SpinSpace
from dmet_mpi.numerics.team import Team


class Pairs(NamedTuple):
    """Pairs of occupied orbitals, which the index x counts."""

    i: Array  # (x,)
    j: Array  # (x,)
    first: Array  # (x, o): the matrix that picks i, so that derivatives add up where an i repeats
    second: Array  # (x, o): the one that picks j
    weights: Array  # (x, 1, 1)


class Share:
    """Some occupied orbitals j of each spin, and for the ladder some pairs (i, j) of each block."""

    def __init__(self, nocc: Sequence[int], team: Team) -> None:
        self.nocc, self.team, self.pairs = nocc, team, []
        for s, t in SpinSpace.of(nocc).pairs:
            # Within one spin, the mirror image supplies i < j, and half of i = j.
            shape = nocc[s], nocc[t]
            weights = np.tri(*shape) - np.eye(*shape) / 2 if s == t else np.ones(shape)
            i, j = (each[team.share(len(each))] for each in np.nonzero(weights))
            choices = np.eye(nocc[s])[i], np.eye(nocc[t])[j]
            self.pairs.append(Pairs(i, j, *choices, weights[i, j, None, None]))

    def cut(self, array: Any, axis: int) -> Any:
        """The part of an array that has this member's j on `axis`."""
        if self.team.size == 1:  # on a small impurity, every recorded step counts
            return array
        return array[*[slice(None)] * axis, self.team.share(array.shape[axis])]

    def placed(self, part: Any, shape: tuple[int, ...]) -> Any:
        """Doubles [i, a, j, b] that are zero but for the `part` with this member's j."""
        if self.team.size == 1:
            return part
        return padded(part, np.s_[:, :, self.team.share(shape[2])], shape)

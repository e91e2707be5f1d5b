"""Algebra on large matrices that only the root has. It calls the other ranks in for that, unless
they are busy or the matrices are small."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.team import ALONE, Team

R = TypeVar("R")
# Runs a function of a team and these arguments on all ranks, and returns the root's result.
Helpers = Callable[[Callable[..., Any], tuple[Any, ...]], Any]

WORTH_HELP = 1e9  # operations, which take several times as long as handing the matrices over

_helpers = ContextVar[Helpers | None]("helpers", default=None)


@contextmanager
def helped_by(helpers: Helpers) -> Iterator[None]:
    token = _helpers.set(helpers)
    try:
        yield
    finally:
        _helpers.reset(token)


def shared(operations: float, work: Callable[..., R], *arguments: Any) -> R:
    """`work` takes a team and the arguments, and gives its result to the first member."""
    helpers = _helpers.get() if operations > WORTH_HELP else None
    return helpers(work, arguments) if helpers else work(ALONE, *arguments)


def product(*matrices: Array) -> Array:
    """From left to right, as by `@`. Any of them may lead with a spin axis."""
    rows = matrices[0].shape[-2]
    operations = sum(2.0 * rows * x.shape[-1] * y.shape[-1] for x, y in pairwise(matrices))
    is_real = all(each.dtype == float for each in matrices)
    return shared(operations * is_real, _by_rows, *matrices)


def _by_rows(team: Team, first: Array, *others: Array) -> Array:
    own = reduce(np.matmul, others, first[..., team.share(first.shape[-2]), :])
    if team.size == 1:
        return own
    rows = np.moveaxis(own, -2, 0)
    found = team.gather(rows.reshape(len(rows), int(np.prod(rows.shape[1:]))), 0)
    return np.ascontiguousarray(np.moveaxis(found.reshape(-1, *rows.shape[1:]), 0, -2))

"""How the members of a team share the virtual orbitals of one index of an array.

The orbitals are dealt out in turn, so that a triangle a >= b is shared evenly too.
"""

from functools import partial

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.adjoint import linear
from dmet_mpi.numerics.team import Team


def dealt(team: Team, rank: int | None = None) -> slice:
    """A member's orbitals."""
    return slice(team.rank if rank is None else rank, None, team.size)


def assembled(team: Team, own: Array, axis: int, count: int) -> Array:
    """The whole array, of which each member holds its own of the `count` orbitals on `axis`."""
    before = [slice(None)] * axis

    def forward(own: Array) -> Array:
        whole = np.empty((*own.shape[:axis], count, *own.shape[axis + 1 :]), own.dtype)
        places = [whole[*before, dealt(team, rank)] for rank in range(team.size)]
        for place, part in zip(places, cut_like(team.all_gather(own.ravel()), places), strict=True):
            place[...] = part
        return whole

    return linear(forward, partial(own_sum, team, axis), own)


def own_sum(team: Team, axis: int, whole: Array) -> Array:
    """This member's orbitals on `axis`, of the sum of all members' arrays."""
    parts = [whole[*[slice(None)] * axis, dealt(team, rank)] for rank in range(team.size)]
    if team.size == 1:
        return whole
    return team.exchange(parts)[0].reshape(team.size, *parts[team.rank].shape).sum(axis=0)


def mirrored(team: Team, half: Array, count: int) -> Array:
    """half[j, b, i, a] as [i, a, j, b], where a member holds its own of each second axis, and there
    are `count` orbitals b."""

    def turned(count: int, half: Array) -> Array:
        parts = [half[..., dealt(team, rank)].transpose(2, 3, 0, 1) for rank in range(team.size)]
        if team.size == 1:
            return parts[0]
        found = np.empty((*parts[team.rank].shape[:3], count), half.dtype)
        places = [found[..., dealt(team, rank)] for rank in range(team.size)]
        for place, part in zip(places, cut_like(team.exchange(parts)[0], places), strict=True):
            place[...] = part
        return found

    return linear(partial(turned, count), partial(turned, half.shape[3]), half)


def cut_like(flat: Array, models: list[Array]) -> list[Array]:
    """Views of one piece of a vector after another, in the shapes of the `models`."""
    parts = np.split(flat, np.cumsum([each.size for each in models]))
    return [part.reshape(each.shape) for part, each in zip(parts, models, strict=False)]

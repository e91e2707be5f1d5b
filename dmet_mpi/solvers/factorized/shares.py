"""How the members of a team share the virtual orbitals of one index of an array.

The orbitals are dealt out in turn, so that a triangle a >= b is shared evenly too.
"""

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.numerics.team import Team


def dealt(team: Team, rank: int | None = None) -> slice:
    """A member's orbitals."""
    return slice(team.rank if rank is None else rank, None, team.size)


def assembled(team: Team, own: Array, axis: int, count: int) -> Array:
    """The whole array, of which each member holds its own of the `count` orbitals on `axis`."""
    whole = np.empty((*own.shape[:axis], count, *own.shape[axis + 1 :]), own.dtype)
    places = [whole[*[slice(None)] * axis, dealt(team, rank)] for rank in range(team.size)]
    for place, part in zip(places, cut_like(team.all_gather(own.ravel()), places), strict=True):
        place[...] = part
    return whole


def add_mirrored(team: Team, total: Array, half: Array) -> None:
    """total[i, a, j, b] += half[j, b, i, a], where a member holds its own of each second axis."""
    ranks = range(team.size)
    flat, _ = team.exchange([half[..., dealt(team, rank)].transpose(2, 3, 0, 1) for rank in ranks])
    places = [total[..., dealt(team, rank)] for rank in ranks]
    for place, part in zip(places, cut_like(flat, places), strict=True):
        place += part


def cut_like(flat: Array, models: list[Array]) -> list[Array]:
    """Views of one piece of a vector after another, in the shapes of the `models`."""
    parts = np.split(flat, np.cumsum([each.size for each in models]))
    return [part.reshape(each.shape) for part, each in zip(parts, models, strict=False)]

"""What numerical code needs of the ranks that share one piece of work."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from dmet_mpi.common import Array

R = TypeVar("R")

WORTH_SHARING = 1 << 22  # bytes, below which every member may as well have its own copy


class Team:
    """A single rank; `parallel.group.Group` is several. All members call each method in the same
    order, and any call may raise because another member has failed."""

    rank, size = 0, 1

    def sum(self, values: Array) -> Array:
        """The same on every member, in double precision."""
        return np.asarray(values, float)

    def sum_to(self, values: Array, rank: int) -> Array:
        """The sum on `rank`; what the others get has no meaning."""
        return values

    def broadcast(self, content: R, rank: int) -> R:
        return content

    def gather(self, rows: Array, rank: int) -> Array:
        """All members' rows, one below the other, on `rank`; no rows on the others."""
        return rows

    def collect(self, content: R, rank: int) -> list[R]:
        """All members' content on `rank`, and none on the others."""
        if self.size == 1:
            return [content]
        data = np.frombuffer(pickle.dumps(content, 5), np.uint8)
        flat, sizes = self.exchange([data[: len(data) * (k == rank)] for k in range(self.size)])
        return [pickle.loads(x.data) for x in np.split(flat, sizes.cumsum()[:-1]) if x.size]

    def all_gather(self, rows: Array) -> Array:
        """All members' rows, one below the other, on every member and in their own precision."""
        return rows

    def exchange(self, parts: Sequence[Array]) -> tuple[Array, Array]:
        """Send each member its part. Returns what they sent, flat and in order, and the sizes."""
        return parts[0].ravel(), np.array([parts[0].size])

    @contextmanager
    def common(self, *shape: int) -> Iterator[Array]:
        """An array of zeros, in which each member fills in a part of its own. Afterwards it holds
        all parts and is read-only. The members on one node keep a single copy of it."""
        array = np.zeros(shape)
        yield array
        array.flags.writeable = False

    @contextmanager
    def common_single(self, *shape: int) -> Iterator[Array]:
        """The same in single precision."""
        size = int(np.prod(shape))
        with self.common(-(-size // 2)) as flat:
            yield flat.view(np.float32)[:size].reshape(shape)

    def product(self, left: Array, right: Array) -> Array:
        """The matrix product, as a `common` array. All members give the same matrices."""
        with self.common(len(left), right.shape[1]) as found:
            found[self.share(len(left))] = left[self.share(len(left))] @ right
        return found

    def shared(self, content: R, rank: int) -> R:
        """A `broadcast`, after which the other members' large arrays are `common` ones."""
        buffers: list[pickle.PickleBuffer] = []
        data = pickle.dumps(content, 5, buffer_callback=buffers.append)
        data, sizes = self.broadcast((data, [each.raw().nbytes for each in buffers]), rank)
        if self.size == 1 or sum(sizes) < WORTH_SHARING:
            return self.broadcast(content, rank)
        starts = np.cumsum([0, *(size // 8 + 1 for size in sizes)])
        with self.common(starts[-1]) as flat:
            for start, size, each in zip(
                starts, sizes, buffers * (rank == self.rank), strict=False
            ):
                flat[start:].view(np.uint8)[:size] = each.raw()
        parts = [flat[at:].view(np.uint8)[:size] for at, size in zip(starts, sizes, strict=False)]
        return content if rank == self.rank else pickle.loads(data, buffers=parts)

    def free_unused(self) -> None:
        """Give back the memory of the `common` arrays that no member refers to any more."""

    def summon(self, work: Callable[[], R]) -> R:
        """Run `work` while the other members are at hand, which the root must first call."""
        return work()

    def meet(self) -> None:
        """Return once all members are here."""
        self.sum(np.zeros(0))

    def each(self, value: float) -> Array:
        """Every member's number, as (size,)."""
        return self.sum(np.where(np.arange(self.size) == self.rank, value, 0.0))

    def share(self, count: int, rank: int | None = None) -> slice:
        """A member's even share of `count` things."""
        rank = self.rank if rank is None else rank
        return slice(count * rank // self.size, count * (rank + 1) // self.size)


ALONE = Team()

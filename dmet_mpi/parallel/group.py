"""Collectives on buffers, from which any member can withdraw.

Every collective begins with a small sum that says whether all members are still in, and they wait
for that one asleep. A member that leaves its task, by an error or at its end, adds one more such
sum and does not wait for it. So no collective is ever left half done, and the group stays usable.
"""

import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import DmetError
from dmet_mpi.numerics.team import Team
from dmet_mpi.parallel.channel import polling, wait
from dmet_mpi.parallel.ledger import METER
from dmet_mpi.parallel.windows import Windows

R = TypeVar("R")

AWAKE = 3e-3  # seconds before a wait turns to sleep: most are shorter, and waking takes as long
LARGEST = 1 << 30  # bytes in one call; before MPI 4, counts and offsets end at 2^31
SMALL = 127  # numbers that are summed along with the word on who is still in


class Cancelled(DmetError):
    """The task was withdrawn, because of a failure or a stop that is reported elsewhere."""


class Group(Team):
    def __init__(self, comm: Any, watch: Callable[[], None], stop: Callable[[str], None]) -> None:
        """Takes `comm` over. `watch` is called while waiting, and `stop` on Ctrl-C."""
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self.call_others: Callable[[Callable[[], Any]], Any]
        self._watch, self._stop = watch, stop
        self._farewell: tuple[Any, Array] | None = None
        self._is_in = False
        self._windows: Windows | None = None

    @contextmanager
    def task(self) -> Iterator[None]:
        """All members enter this, and use the group only within it."""
        self._is_in, failed = True, True
        try:
            yield
            failed = False
        finally:
            if self._is_in:
                self._is_in, earlier = False, self._farewell
                if earlier:
                    wait(earlier[0].Test)
                self._farewell = self._begin(np.zeros(0), failed)

    def close(self) -> None:
        if self._farewell:
            wait(self._farewell[0].Test)
        if self._windows:
            self._windows.close()
        self.comm.Free()

    def summon(self, work: Callable[[], R]) -> R:
        return work() if self._is_in else self.call_others(work)

    def sum(self, values: Array) -> Array:
        values = np.asarray(values, float)
        if values.size <= SMALL:
            return self._agree(values.ravel()).reshape(values.shape)
        given, total = np.ascontiguousarray(values), np.empty(values.shape)
        self._agree()
        for part, result in zip(_pieces(given), _pieces(total), strict=True):
            self._transfer(self.comm.Iallreduce(part, result), part.nbytes)
        return total

    def sum_to(self, values: Array, rank: int) -> Array:
        given, total = np.ascontiguousarray(values, float), np.empty(values.shape)
        self._agree()
        for part, result in zip(_pieces(given), _pieces(total), strict=True):
            self._transfer(self.comm.Ireduce(part, result, root=rank), part.nbytes)
        return total

    def broadcast(self, content: R, rank: int) -> R:
        data = bytearray(pickle.dumps(content, protocol=5) if rank == self.rank else b"")
        size = int(self.sum(np.array(len(data))))
        data = data or bytearray(size)
        self._agree()
        for part in _pieces(np.frombuffer(data, np.uint8)):
            self._transfer(self.comm.Ibcast(part, root=rank), part.nbytes)  # each passes it on once
        return content if rank == self.rank else pickle.loads(data)

    def gather(self, rows: Array, rank: int) -> Array:
        given, counts = np.ascontiguousarray(rows), self.each(len(rows)).astype(int)
        whole = np.empty((counts.sum() * (rank == self.rank), rows.shape[1]))
        target = (whole, counts * rows.shape[1]) if rank == self.rank else None
        self._agree()
        if whole.itemsize * counts.sum() * rows.shape[1] <= LARGEST:
            request = self.comm.Igatherv(given, target, root=rank)
            self._transfer(request, given.nbytes * (not target))
        else:
            places = np.split(whole, counts.cumsum()[:-1]) if target else []
            self._in_pieces({rank: given}, dict(enumerate(places)))
        return whole

    def all_gather(self, rows: Array) -> Array:
        given, counts = np.ascontiguousarray(rows), self.each(len(rows)).astype(int)
        whole = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
        self._agree()
        if whole.nbytes <= LARGEST:
            request = self.comm.Iallgatherv(given, (whole, counts * whole[:1].size))
            self._transfer(request, given.nbytes * (self.size - 1))
        else:
            places = np.split(whole, counts.cumsum()[:-1])
            self._in_pieces(dict.fromkeys(range(self.size), given), dict(enumerate(places)))
        return whole

    def exchange(self, parts: Sequence[Array]) -> tuple[Array, Array]:
        sizes, counts = np.array([part.size for part in parts]), np.empty(self.size, int)
        given = np.empty(sizes.sum(), parts[0].dtype)
        for part, end in zip(parts, sizes.cumsum(), strict=True):
            given[end - part.size : end].reshape(part.shape)[...] = part
        self._agree()
        self._transfer(self.comm.Ialltoall(sizes, counts), sizes.nbytes)
        taken = np.empty(counts.sum(), given.dtype)
        # This also shows whether a member has just run out of memory.
        if not self._agree(np.array([max(given.nbytes, taken.nbytes) > LARGEST]))[0]:
            request = self.comm.Ialltoallv((given, sizes), (taken, counts))
            self._transfer(request, given.nbytes - parts[self.rank].nbytes)
        else:
            pairs = (given, sizes), (taken, counts)
            self._in_pieces(*(dict(enumerate(np.split(a, n.cumsum()[:-1]))) for a, n in pairs))
        return taken, counts

    @contextmanager
    def common(self, *shape: int) -> Iterator[Array]:
        from mpi4py import MPI

        self.free_unused()
        windows = self._windows = self._windows or Windows(self.comm)
        is_private = bool(self.sum(np.array(windows.lack_room(shape))))
        array = np.zeros(shape) if is_private else windows.zeros(shape)
        self._settle(windows)
        yield array
        self._settle(windows)
        holders = self.comm if is_private else windows.peers
        if holders.size > 1 and (is_private or windows.node.rank == 0):
            for part in _pieces(array.view(np.uint64)):  # as bits, whose sum with zeros is exact
                self._transfer(holders.Iallreduce(MPI.IN_PLACE, part), part.nbytes)
        self._settle(windows)
        array.flags.writeable = False

    def free_unused(self) -> None:
        in_use = self.sum(self._windows.in_use if self._windows else np.zeros(0))
        if self._windows:
            self._windows.free(in_use)

    def _settle(self, windows: Windows) -> None:
        windows.sync()
        self._agree()
        windows.sync()

    def _in_pieces(self, sent: dict[int, Array], received: dict[int, Array]) -> None:
        """Messages between members, by rank, in place of a collective that would be too large."""
        requests = [
            (begin(part, other), part.nbytes * (arrays is sent and other != self.rank))
            for begin, arrays in ((self.comm.Irecv, received), (self.comm.Isend, sent))
            for other, array in arrays.items()
            for part in _pieces(array)
        ]
        for request, size in requests:
            self._transfer(request, size)

    def _begin(self, values: Array, failed: bool) -> tuple[Any, Array]:
        buffers = np.zeros((2, 1 + SMALL))
        buffers[0, 0], buffers[0, 1 : 1 + len(values)] = failed, values
        METER.exchanges += 1
        return self.comm.Iallreduce(*buffers), buffers

    def _agree(self, values: Array | None = None) -> Array:
        """Wait for all members, and sum a few numbers on the way."""
        values = np.zeros(0) if values is None else values
        if self._farewell:
            self._await(self._farewell[0])
        request, buffers = self._farewell = self._begin(values, failed=False)
        self._is_in = False  # for good, if `watch` gives up on the others
        self._await(request)
        if buffers[1, 0]:
            raise Cancelled
        self._is_in = True
        return buffers[1, 1 : 1 + len(values)]

    def _await(self, request: Any) -> None:
        while not request.Test():
            try:
                with METER.waiting():
                    awake = time.monotonic() + AWAKE
                    while not request.Test() and time.monotonic() < awake:
                        os.sched_yield()
                    for _ in polling(request.Test):
                        self._watch()
            except KeyboardInterrupt:
                self._stop("SIGINT")

    def _transfer(self, request: Any, sent: int) -> None:
        """All members are at it, so it is short. Yielding serves ranks that share a core."""
        METER.sent, METER.exchanges = METER.sent + sent, METER.exchanges + 1
        with METER.waiting():
            while not request.Test():
                try:
                    os.sched_yield()
                except KeyboardInterrupt:
                    self._stop("SIGINT")


def _pieces(array: Array) -> list[Array]:
    """Flat views of a contiguous array, each small enough for one call."""
    flat, step = array.reshape(-1), LARGEST // array.itemsize
    return [flat[start : start + step] for start in range(0, flat.size, step)]

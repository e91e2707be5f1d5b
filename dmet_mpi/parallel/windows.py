"""Read-only arrays that the ranks of a node hold once, in MPI's windows of shared memory."""

import gc
import math
import shutil
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.parallel.ledger import METER

BACKING = Path("/dev/shm")  # where Linux keeps a window; a rank that overfills it is killed


def free_for_windows() -> float:
    """In bytes. Half of what is free is left to MPI's own buffers and to other jobs."""
    return shutil.disk_usage(BACKING).free / 2 if BACKING.is_dir() else math.inf


class Windows:
    """Those of one group of ranks. All members call each method together, and have just met."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        with METER.waiting():
            self.node = comm.Split_type(MPI.COMM_TYPE_SHARED)
            self.peers = comm.Split(self.node.rank)  # for a node's first rank: those of all nodes
        self._open: list[tuple[Any, weakref.ref[Array]]] = []

    @property
    def in_use(self) -> Array:
        """For each window, whether this rank still has a view of it."""
        return np.array([array() is not None for _, array in self._open])

    def free(self, in_use: Array) -> None:
        """Free the windows of which no member has a view, so that none is left dangling."""
        for (window, _), is_used in zip(self._open, in_use, strict=True):
            if not is_used:
                window.Unlock_all()
                window.Free()
        self._open = [each for each, is_used in zip(self._open, in_use, strict=True) if is_used]

    def lack_room(self, shape: tuple[int, ...]) -> bool:
        return free_for_windows() < 8 * math.prod(shape)

    def zeros(self, shape: tuple[int, ...]) -> Array:
        """A new window. It is all zeros once the members have met again."""
        from mpi4py import MPI

        size, node = math.prod(shape), self.node
        with METER.waiting():
            window = MPI.Win.Allocate_shared(8 * max(size, 1) * (node.rank == 0), 8, comm=node)
        window.Lock_all(MPI.MODE_NOCHECK)
        flat = np.frombuffer(window.Shared_query(0)[0], float, size)  # type: ignore[call-overload]
        self._open.append((window, weakref.ref(flat)))  # every view keeps `flat` alive
        flat[size * node.rank // node.size : size * (node.rank + 1) // node.size] = 0
        return flat.reshape(shape)

    def sync(self) -> None:
        """Before and after a meeting, to make what one rank has written visible to the others."""
        for window, _ in self._open:
            window.Sync()

    def close(self) -> None:
        """A window that is still in use, as by the traceback of an error, ends with the process."""
        if self.in_use.any():
            gc.collect()
        self.free(np.sum(self.node.allgather(self.in_use), axis=0))
        self.peers.Free()
        self.node.Free()

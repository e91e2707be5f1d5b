"""Python objects between ranks, without waiting inside MPI, where a rank spins and is deaf."""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from dmet_mpi.errors import LaunchError
from dmet_mpi.parallel.ledger import METER

LARGE = 1 << 16  # bytes from which a transfer may need both ranks awake throughout
_FOLLOWS, _BROADCAST = "follows", "broadcast"


@dataclass(frozen=True)
class Message:
    """A pickled object. Pickling apart from the transfer keeps its errors from stranding a rank."""

    data: bytes
    buffers: list[pickle.PickleBuffer]
    group: str | None = None  # whose members all get a task; known even if that cannot be opened

    @classmethod
    def of(cls, content: Any, group: str | None = None) -> "Message":
        buffers: list[pickle.PickleBuffer] = []
        return cls(
            pickle.dumps(content, protocol=5, buffer_callback=buffers.append), buffers, group
        )

    @property
    def size(self) -> int:
        return len(self.data) + sum(memoryview(buffer).nbytes for buffer in self.buffers)

    @property
    def large(self) -> bool:
        return self.size > LARGE

    def open(self) -> Any:
        return pickle.loads(self.data, buffers=self.buffers)


class Channel:
    """A duplicate of a communicator, so that no message meets the caller's. Collective to make."""

    def __init__(self, comm: Any) -> None:
        from mpi4py.util import pkl5

        wait(comm.Ibarrier().Test)
        self.comm = pkl5.Intracomm(comm.Dup())

    def send(self, messages: Mapping[int, Message]) -> None:
        """Send each rank its message, to all at once. Ctrl-C is raised once all have gone."""
        transfers = []
        for rank, message in messages.items():
            METER.sent += message.size
            notice = self.comm.issend(_FOLLOWS, dest=rank) if message.large else None
            transfers.append((notice, self.comm.isend(message, dest=rank)))
        interrupted = False
        for notice, body in transfers:
            while True:
                try:
                    wait(_completion(notice or body))
                    break
                except KeyboardInterrupt:
                    interrupted = True
            with METER.waiting():
                body.wait()  # once the notice is taken, the receiver is waiting for this
        if interrupted:
            raise KeyboardInterrupt

    def offer(self, message: Message, rank: int, patience: float) -> bool:
        """Send, and say whether `rank` took the message within `patience` seconds."""
        self._offered = self.comm.issend(message, dest=rank)  # its memory must outlive a refusal
        return wait(_completion(self._offered), patience)

    def broadcast(self, message: Message) -> None:
        """From rank 0 to all others, which `receive` it."""
        notice = _BROADCAST if message.large else message
        for request in [self.comm.isend(notice, dest=rank) for rank in range(1, self.comm.size)]:
            wait(_completion(request))
        if message.large:
            METER.sent += message.size
            with METER.waiting():
                self.comm.bcast(message)

    def pending(self, rank: int) -> bool:
        # The first probe may only drive MPI's progress engine.
        return bool(self.comm.iprobe(source=rank) or self.comm.iprobe(source=rank))

    def receive(self, rank: int) -> Message:
        """The message that is `pending` from `rank`."""
        with METER.waiting():
            message = self.comm.recv(source=rank)
            if message == _FOLLOWS:
                return self.comm.recv(source=rank)
            return self.comm.bcast(None) if message == _BROADCAST else message


def channel_on(comm: Any) -> Channel | None:
    """None for a single process, which needs no MPI."""
    if comm is None:
        return None
    from mpi4py import MPI

    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise LaunchError(
            f"comm must be an mpi4py intracommunicator that this rank belongs to, not {comm!r}"
        )
    return Channel(comm) if comm.size > 1 else None


def polling(ready: Callable[[], bool]) -> Iterator[float]:
    """Yield the time waited until `ready`. The sleeps grow with it, and add about 2 % to it."""
    start = time.monotonic()
    while not ready():
        waited = time.monotonic() - start
        yield waited
        time.sleep(min(max(0.02 * waited, 2e-5), 0.02))


def wait(ready: Callable[[], bool], patience: float = float("inf")) -> bool:
    """Whether `ready` came true within `patience` seconds."""
    with METER.waiting():
        return all(waited <= patience for waited in polling(ready))


def _completion(request: Any) -> Callable[[], bool]:
    return lambda: bool(request.test()[0])

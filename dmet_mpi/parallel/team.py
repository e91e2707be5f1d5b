"""The root gives orders, and every rank, the root too, carries them out on its own service.

Nobody waits inside MPI, where a rank would spin and could not be reached: waiting is polling with
sleeps. A failure anywhere cancels the other ranks' work and is raised once, on the root.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from dmet_mpi.common import Progress, silent
from dmet_mpi.errors import DmetError, Stopped, unexpected
from dmet_mpi.parallel.launch import private
from dmet_mpi.parallel.signals import StopRequest

T = TypeVar("T")

PROBE_INTERVAL = 0.05
GRACE_AFTER_FAILURE = 5.0  # seconds for cancelled ranks to answer, before they are given up
GRACE_AFTER_STOP = 20.0


class _Cancelled(DmetError):
    """The root withdrew the order."""


class Team:
    def __init__(self, comm: Any, stop: StopRequest) -> None:
        """`comm` is an mpi4py communicator, or None for one process without MPI."""
        self.comm = private(comm) if comm is not None and comm.size > 1 else None
        self.rank, self.size = (self.comm.rank, self.comm.size) if self.comm else (0, 1)
        self.stop = stop
        self.report: Progress = silent
        self._service: Any = None
        self._busy: set[int] = set()
        self._replies: dict[int, Any] = {}
        self._probed = 0.0

    @property
    def stuck(self) -> bool:
        """Some rank never answered a cancellation; only an abort ends the job."""
        return bool(self._busy)

    def run(self, service: Any, lead: Callable[[], T]) -> T:
        """Run `lead` on the root while the others serve. Every rank gets its result or error."""
        self._service = service
        if self.rank:
            result, error = self._serve()
        else:
            result, error = None, None
            try:
                result = lead()
            except BaseException as raised:
                error = raised
            if not self.stuck:
                self._announce("finish", (result, error and _portable(error, 0)))
        if self.comm and not self.stuck:
            self.comm.Free()
        if error is not None:
            raise error
        return result

    def order(
        self, name: str, arguments: Mapping[int, tuple[Any, ...]], interruptible: bool = True
    ) -> dict[int, Any]:
        """Call a method of the service on some ranks, each with its own arguments."""
        for rank in arguments.keys() - {0}:
            self._send(("call", name, arguments[rank]), rank)
            self._busy.add(rank)
        return self._take_part(name, arguments.get(0), interruptible)

    def order_all(self, name: str, *arguments: Any) -> list[Any]:
        """Call a method of the service on every rank, with the same arguments."""
        self._announce(name, arguments)
        self._busy.update(range(1, self.size))
        replies = self._take_part(name, arguments, interruptible=False)
        return [replies[rank] for rank in range(self.size)]

    def progress(self, text: str) -> None:
        """The `Progress` of this rank: it reports, and raises if the work must end."""
        if self.stop.reason:
            raise Stopped(f"stopped by {self.stop.reason}")
        self.report(text)
        if self.comm and time.monotonic() > self._probed + PROBE_INTERVAL:
            self._probed = time.monotonic()
            if self.rank == 0:
                self._collect()
            elif self._pending(0):
                raise _Cancelled

    def abort(self, code: int) -> None:
        self.comm.Abort(code)

    def _announce(self, name: str, arguments: tuple[Any, ...]) -> None:
        if self.comm:
            for rank in range(1, self.size):
                self._send(("broadcast", name, ()), rank)
            self.comm.bcast(arguments)

    def _take_part(
        self, name: str, arguments: tuple[Any, ...] | None, interruptible: bool
    ) -> dict[int, Any]:
        replies = self._replies = {}
        try:
            if arguments is not None:
                replies[0] = getattr(self._service, name)(*arguments)
            for _ in _polling(self._collect):
                if interruptible:
                    self.progress(f"waiting for {len(self._busy)} of {self.size} ranks")
        except BaseException as error:
            self._cancel(GRACE_AFTER_STOP if isinstance(error, Stopped) else GRACE_AFTER_FAILURE)
            raise
        return replies

    def _collect(self, raising: bool = True) -> bool:
        """Take the replies that have arrived, and say whether those were the last."""
        for rank in [rank for rank in sorted(self._busy) if self._pending(rank)]:
            self._replies[rank], error, stop_reason = self.comm.recv(source=rank)
            self._busy.remove(rank)
            if stop_reason:
                self.stop.request(stop_reason)
            if error is not None and raising:
                raise error
        return not self._busy

    def _cancel(self, grace: float) -> None:
        for rank in self._busy:
            self._send(("cancel", "", ()), rank)
        for waited in _polling(lambda: self._collect(raising=False)):
            if waited > grace:
                return

    def _serve(self) -> tuple[Any, BaseException | None]:
        while True:
            for _ in _polling(lambda: self._pending(0)):
                pass
            kind, name, arguments = self.comm.recv(source=0)
            if kind == "broadcast":
                arguments = self.comm.bcast(None)
            if name == "finish":
                return arguments
            if kind != "cancel":
                try:
                    result, error = getattr(self._service, name)(*arguments), None
                except BaseException as raised:
                    result, error = None, _portable(raised, self.rank)
                self._send((result, error, self.stop.reason), 0)

    def _send(self, message: Any, rank: int) -> None:
        request = self.comm.isend(message, dest=rank)
        for _ in _polling(lambda: request.test()[0]):
            pass

    def _pending(self, rank: int) -> bool:
        # The first probe may only drive MPI's progress engine.
        return bool(self.comm.iprobe(source=rank) or self.comm.iprobe(source=rank))


def _polling(ready: Callable[[], bool]) -> Iterator[float]:
    """Yield the time waited until `ready`. The sleeps grow with it, so they cost about 2 % of it."""
    start = time.monotonic()
    while not ready():
        waited = time.monotonic() - start
        yield waited
        time.sleep(min(max(0.02 * waited, 2e-5), 0.02))


def _portable(error: BaseException, rank: int) -> BaseException:
    """An error that can be sent to another rank and read there."""
    if isinstance(error, DmetError):
        return error
    if isinstance(error, KeyboardInterrupt):
        return Stopped("stopped by SIGINT")
    return unexpected(error, f"rank {rank}")

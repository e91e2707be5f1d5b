"""The root calls tasks, and every rank, the root too, runs them on its own worker.

A failure anywhere cancels the other ranks' work and is raised once, on the root. Work notices a
cancellation or a signal when it reports its progress.
"""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from dmet_mpi.common import Array, Progress, silent
from dmet_mpi.errors import DmetError, Stopped, unexpected
from dmet_mpi.parallel.channel import Channel, Message, channel_on, polling, wait
from dmet_mpi.parallel.group import Cancelled, Group
from dmet_mpi.parallel.ledger import METER, Ledger
from dmet_mpi.parallel.signals import StopRequest

W = TypeVar("W")
R = TypeVar("R")
P = ParamSpec("P")

PROBE_INTERVAL = 0.05  # seconds between looks for a cancellation, each of which enters MPI
GRACE_AFTER_FAILURE = 5.0  # seconds for a rank within one long step to answer
GRACE_AFTER_STOP = 20.0  # longer, as its finished solves are worth saving
FOR_EVER = float("inf")
WORLD, OWN = "world", "own"  # the groups of a rank: all ranks, and those of its impurity


@dataclass(frozen=True)
class Task(Generic[W, R]):
    """A call that lacks only its first argument, an object that lives on the rank it is sent to."""

    function: Callable[..., R]  # pickled by its name
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def __call__(self, worker: W) -> R:
        return self.function(worker, *self.arguments, **self.keywords)


def task(function: Callable[Concatenate[W, P], R], *args: P.args, **kwargs: P.kwargs) -> Task[W, R]:
    """As in `task(Worker.release, 3)`, whose arguments and result mypy checks."""
    return Task(function, args, kwargs)


@dataclass(frozen=True)
class _Finish:
    result: Any
    error: BaseException | None


class Executor(Generic[W]):
    def __init__(self, comm: Any, stop: StopRequest, may_abort: bool = False) -> None:
        """`comm` is an mpi4py communicator, or None for one process without MPI.

        With `may_abort`, a rank that does not answer is given up, and the caller must abort
        the job when `stuck`. Without it, all wait for the end of that rank's step.
        """
        self._channel = channel_on(comm)
        self.comm: Any = self._channel.comm if self._channel else None
        self.rank: int = comm.rank if self._channel else 0
        self.size: int = comm.size if self._channel else 1
        self.stop, self.may_abort = stop, may_abort
        self.failure_is_final = True  # it is not in a scan, which goes on to its next point
        self.report: Progress = silent
        self._worker: W
        self._busy: set[int] = set()  # the ranks whose answer is awaited
        self._replies: dict[int, Any] = {}
        self._used: dict[int, Array] = {}  # what each rank's meter counted during its task
        self.is_at_work = False  # whether the root is within a call of tasks
        self._follow: Callable[[int, bool], None] | None = None  # is told of each answer
        self._probed = 0.0
        self._interruption: tuple[BaseException, float] | None = None  # and the end of its grace
        self.ledger = Ledger(self.size)
        self.groups = {WORLD: self._group(self._channel.comm.Dup())} if self._channel else {}

    @property
    def stuck(self) -> bool:
        """Some rank never answered; only an abort ends the job."""
        return bool(self._busy)

    def run(self, worker: W, lead: Callable[[], R], close: Callable[[], None] = lambda: None) -> R:
        """Run `lead` on the root while the others serve. Every rank gets its result or error.
        `close` lets go of the arrays that the ranks have in common."""
        self._worker = worker
        if not self._channel:
            return lead()
        result, error = self._serve(self._channel) if self.rank else self._lead(self._channel, lead)
        if not self.stuck:
            close()
            for group in self.groups.values():
                group.close()
            self.comm.Free()
        if error is not None:
            raise error
        return result

    def call(
        self, tasks: Mapping[int, Task[W, R]], interruptible: bool = True, group: str | None = None
    ) -> dict[int, R]:
        """Run a task of its own on each of some ranks. Tasks that use a `group` go to all of it."""
        self._send(tasks, group)
        return self._take_part([(tasks[0], group)] if 0 in tasks else [], interruptible)

    def hand_out(
        self,
        first: Mapping[int, Task[W, R]],
        later: Iterable[Task[W, R]],
        finished: Callable[[R], None],
    ) -> None:
        """Run the `first` tasks within their ranks' `OWN` groups, and each of the `later` ones on
        the next rank that falls free. The root serves the others whenever its own task reports its
        progress, and calls `finished` with each result."""
        waiting = iter(later)  # a task may be large, and so is made only once it is due

        def follow(rank: int, goes_on: bool) -> None:
            with nullcontext() if goes_on else suppress(DmetError):  # the first error is reported
                finished(self._replies.pop(rank))
            if rank and goes_on and not self.stop.reason and (each := next(waiting, None)):
                self._send({rank: each}, None)

        def own() -> Iterator[tuple[Task[W, R], str | None]]:
            yield from [(first[0], OWN)] if 0 in first else []
            while each := next(waiting, None):
                yield each, None

        self._send(first, OWN)
        self._follow = follow
        try:
            self._take_part(own(), interruptible=True)
        finally:
            self._follow = None

    def call_all(self, shared: Task[W, R]) -> list[R]:
        """Run one task on every rank."""
        if self._channel:
            self._channel.broadcast(self._message(shared))
            self._busy.update(range(1, self.size))
        replies = self._take_part([(shared, None)], interruptible=False)
        return [replies[rank] for rank in range(self.size)]

    def join(self, label: int) -> Group:
        """Collective: the ranks that give the same label become each other's `OWN` group."""
        self.disband()
        self.groups[OWN] = self._group(self.split(label))
        return self.groups[OWN]

    def disband(self) -> None:
        if OWN in self.groups:
            self.groups.pop(OWN).close()

    def split(self, label: int) -> Any:
        """Collective: a new communicator of the ranks that give the same label."""
        with METER.waiting():
            return self.comm.Split(label, self.rank)

    def progress(self, text: str) -> None:
        """The `Progress` of this rank: it reports, and raises if the work must end."""
        if self._interruption:
            raise self._interruption[0]
        if self.stop.reason:
            raise Stopped(f"stopped by {self.stop.reason}")
        self.report(text)
        if self._channel and time.monotonic() > self._probed + PROBE_INTERVAL:
            self._probed = time.monotonic()
            if self.rank == 0:
                self._collect()
            elif self._channel.pending(0):
                raise Cancelled

    def _group(self, comm: Any) -> Group:
        return Group(comm, self._watch, self.stop.request)

    def _watch(self) -> None:
        """While the root waits for its group, it cannot leave. It calls the others off instead."""
        if self.rank:
            return
        try:
            self.progress("waiting for other ranks")
        except BaseException as error:
            self._collect(raising=False)
            if time.monotonic() > self._cancel(error):
                raise

    def _cancel(self, error: BaseException) -> float:
        """Withdraw the tasks under way, once. Returns until when the ranks may take to answer."""
        if not self._interruption:
            self._interruption = error, time.monotonic() + self._grace(error)
            if self._channel:
                self._channel.send(dict.fromkeys(self._busy, self._message(None)))
        return self._interruption[1]

    def _within(self, group: str | None) -> Any:
        return self.groups[group].task() if group in self.groups else nullcontext()

    def _grace(self, error: BaseException | None = None) -> float:
        if isinstance(error, Stopped):
            return GRACE_AFTER_STOP if self.may_abort else FOR_EVER
        return GRACE_AFTER_FAILURE if self.may_abort and self.failure_is_final else FOR_EVER

    def _message(self, content: Task[W, Any] | _Finish | None, group: str | None = None) -> Message:
        """None cancels the task under way."""
        return Message.of((content, self._grace()), group)

    def _lead(self, channel: Channel, lead: Callable[[], Any]) -> tuple[Any, BaseException | None]:
        try:
            result = lead()
            channel.broadcast(self._message(_Finish(result, None)))
        except BaseException as error:
            if not self.stuck:
                channel.broadcast(self._message(_Finish(None, portable(error, 0))))
            return None, error
        return result, None

    def _send(self, tasks: Mapping[int, Task[W, R]], group: str | None) -> None:
        if self._channel:
            others = {rank: self._message(each, group) for rank, each in tasks.items() if rank}
            self._busy.update(others)
            self._channel.send(others)

    def _take_part(
        self, own: Iterable[tuple[Task[W, R], str | None]], interruptible: bool
    ) -> dict[int, R]:
        """Run the root's own tasks, each within its group, and wait for the other ranks."""
        self._replies, self._used, before = {}, {}, METER.reading()
        try:
            self.is_at_work = True
            for each, group in own:
                try:
                    with self._within(group):
                        self._replies[0] = each(self._worker)
                except Cancelled:  # the cause is on its way
                    break
                if self._follow:
                    self._follow(0, True)
                self._used[0] = METER.reading() - before
            if self._interruption:
                raise self._interruption[0]
            with METER.waiting():
                for _ in polling(self._collect):
                    if interruptible:
                        self.progress(f"waiting for {len(self._busy)} of {self.size} ranks")
        except BaseException as error:
            wait(partial(self._collect, raising=False), self._cancel(error) - time.monotonic())
            raise
        finally:
            self._interruption, self.is_at_work = None, False
        self.ledger.add(self._used)
        return self._replies

    def _collect(self, raising: bool = True) -> bool:
        """Take the replies that have arrived, and say whether those were the last."""
        for rank in sorted(self._busy):
            if self._channel and self._channel.pending(rank):
                reply = self._channel.receive(rank)
                self._busy.remove(rank)
                self._replies[rank], error, stop_reason, used = reply.open()
                self._used[rank] = self._used.get(rank, 0) + used + [0, reply.size, 0]
                if stop_reason:
                    self.stop.request(stop_reason)
                if error is not None and raising and not isinstance(error, Cancelled):
                    raise error
                if error is None and self._follow:
                    self._follow(rank, raising and not self._interruption)
        return not self._busy

    def _serve(self, channel: Channel) -> tuple[Any, BaseException | None]:
        while True:
            try:
                wait(partial(channel.pending, 0))
            except KeyboardInterrupt:  # in a library call; the root still needs this rank to save
                self.stop.request("SIGINT")
                continue
            message, grace, before = channel.receive(0), FOR_EVER, METER.reading()
            try:
                with self._within(message.group):
                    content, grace = message.open()
                    if isinstance(content, _Finish):
                        return content.result, content.error
                    if content is None:
                        continue
                    result = content(self._worker)
                reply = Message.of((result, None, self.stop.reason, METER.reading() - before))
                del result, content
            except BaseException as raised:
                error = portable(raised, self.rank)
                reply = Message.of((None, error, self.stop.reason, 0 * before))
                # Staggered, so that only one of several failing ranks reports in place of the root.
                patience = grace + 0.5 * min(self.rank, 10)
                if isinstance(error, Stopped | Cancelled):
                    patience = FOR_EVER
                if not channel.offer(reply, 0, patience):
                    self._busy.add(0)
                    return None, error
            else:
                try:
                    channel.send({0: reply})
                except KeyboardInterrupt:
                    self.stop.request("SIGINT")


def portable(error: BaseException, rank: int) -> DmetError:
    """An error that can be sent to another rank and read there."""
    if isinstance(error, DmetError):
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:  # a caller's own subclass
            return DmetError(str(error))
        return error
    if isinstance(error, KeyboardInterrupt):
        return Stopped("stopped by SIGINT")
    return unexpected(error, f"rank {rank}")

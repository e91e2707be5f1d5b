"""Requests to stop: a signal, or the time limit."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Only notes the request; the computation looks at `reason` between its steps."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._deadline = float("inf")
        self._reason: str | None = None

    def listen(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold SIGUSR1 back while MPI starts, which may set a handler of its own for it."""
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
        try:
            yield
        finally:
            self.listen()
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def done(self) -> None:
        """Python drops its handlers on its way out; a late SIGUSR1 must not spoil the exit code."""
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)

    def limit(self, seconds: float) -> None:
        """Stop early enough to have saved within `seconds` of the start."""
        self._deadline = self._started + seconds - min(0.2 * seconds, 60.0)

    def request(self, reason: str) -> None:
        self._reason = self._reason or reason

    @property
    def reason(self) -> str | None:
        if self._reason is None and time.monotonic() > self._deadline:
            self._reason = "the time limit"
        return self._reason

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.request(signal.Signals(number).name)
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C does not wait

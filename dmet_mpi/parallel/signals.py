"""Requests to stop: a signal, a file, or the time limit."""

import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
FILE_INTERVAL = 1.0  # seconds between looks at the file system, which others share
PATIENCE = 3.0  # seconds for a step to end by itself, when there is nothing to save


class StopRequest:
    """Only notes the request; the computation looks at `reason` between its steps."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._deadline = float("inf")
        self._reason: str | None = None
        self._looked = -float("inf")
        self.file: Path | None = None  # asks for a stop by coming into being
        self.give_up: Callable[[str], None] | None = None  # ends the job, from any thread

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
        """Python drops its handlers on its way out; a late signal must not spoil the exit code.
        srun sends SIGTERM to the other ranks as soon as the root has left with 75."""
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)

    @contextmanager
    def nothing_to_save(self, may_give_up: bool) -> Iterator[None]:
        """Within this, a stop does not wait for a long call of a library to return.

        Python's handlers do, so a thread watches the pipe that the signals are first noted in.
        """
        if not (may_give_up and self.give_up):
            yield
            return
        (noted, noting), ended, give_up = os.pipe(), threading.Event(), self.give_up

        def watch() -> None:
            while not self.reason and not ended.is_set():
                if select.select([noted], [], [], FILE_INTERVAL)[0]:
                    for number in set(os.read(noted, 64)) & set(SIGNALS):
                        self.request(signal.Signals(number).name)
            if not ended.wait(PATIENCE):
                give_up(f"stopped by {self.reason}")

        os.set_blocking(noting, False)
        before, watcher = signal.set_wakeup_fd(noting), threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
            ended.set()
            os.close(noting)  # which wakes the thread
            watcher.join()
            os.close(noted)

    def limit(self, seconds: float) -> None:
        """Stop early enough to have saved within `seconds` of the start."""
        self._deadline = self._started + seconds - min(0.2 * seconds, 60.0)

    def request(self, reason: str) -> None:
        self._reason = self._reason or reason

    @property
    def reason(self) -> str | None:
        if self._reason is None and time.monotonic() > self._deadline:
            self._reason = "the time limit"
        if self.file and time.monotonic() > self._looked + FILE_INTERVAL:
            self._looked = time.monotonic()
            if os.path.exists(self.file):
                self.request(f"the file {self.file}")
        return self._reason

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.request(signal.Signals(number).name)
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C does not wait

"""Requests to stop: a signal, a file, or the time limit."""

import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
FILE_INTERVAL = 1.0  # seconds between looks at the file system, which others share
# The seconds that a job may go on after a request to stop. It is then ended by force.
NOTHING_TO_SAVE = 3.0
WITHIN_A_STEP = 30.0  # longer than the root waits for the other ranks
WHILE_SAVING = 300.0  # the warning that the job scripts ask of Slurm


class StopRequest:
    """The computation looks at `reason` between its steps, and then saves and ends.

    A step may never end, as when a library waits for a message. So the command line also has a
    thread watch for requests, which ends the job once its patience has run out.
    """

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._deadline = float("inf")
        self._reason: str | None = None
        self._looked = -float("inf")
        self.file: Path | None = None  # asks for a stop by coming into being
        self._patience = WITHIN_A_STEP, self._started  # and since when it holds
        self._watching = ExitStack()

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
        self._watching.close()

    @contextmanager
    def patience(self, seconds: float) -> Iterator[None]:
        """How long a stop waits for the work within this block."""
        before, self._patience = self._patience[0], (seconds, time.monotonic())
        try:
            yield
        finally:
            self._patience = before, time.monotonic()

    def enforce(self, give_up: Callable[[str], None]) -> None:
        """Until `done`, call `give_up` from another thread if a request goes unheeded.

        Python's handlers wait for a library's call to return, so the thread watches the pipe that
        the signals are first noted in.
        """
        (noted, noting), ended = os.pipe(), threading.Event()

        def watch() -> None:
            while not self.reason and not ended.is_set():
                if select.select([noted], [], [], FILE_INTERVAL)[0]:
                    for number in set(os.read(noted, 64)) & set(SIGNALS):
                        self.request(signal.Signals(number).name)
            asked = time.monotonic()
            while not ended.wait(FILE_INTERVAL):
                seconds, since = self._patience
                if time.monotonic() > max(asked, since) + seconds:
                    give_up(f"stopped by {self.reason}")

        os.set_blocking(noting, False)
        before, watcher = signal.set_wakeup_fd(noting), threading.Thread(target=watch, daemon=True)
        watcher.start()
        self._watching.callback(os.close, noted)
        self._watching.callback(watcher.join)
        self._watching.callback(os.close, noting)  # which wakes the thread
        self._watching.callback(ended.set)
        self._watching.callback(signal.set_wakeup_fd, before)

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

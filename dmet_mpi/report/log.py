"""The log of the root rank: every line goes, flushed, to the terminal and to run.log."""

import sys
import time
from contextlib import suppress
from pathlib import Path

from dmet_mpi.storage.folder import writing

QUIET_SECONDS = 10.0  # of silence, after which a long step reports where it stands


class Log:
    def __init__(self, verbose: bool) -> None:
        self.verbose = verbose
        self.path: Path | None = None
        self._last = time.monotonic()

    def __call__(self, *lines: str) -> None:
        text = "".join(line + "\n" for line in lines)
        self._last = time.monotonic()
        if self.verbose:
            with suppress(OSError):  # a closed pipe is no reason to lose the run
                sys.stdout.write(
                    text.encode(sys.stdout.encoding or "utf-8", "replace").decode(
                        sys.stdout.encoding or "utf-8"
                    )
                )
                sys.stdout.flush()
        self.to_file(text)

    def to_file(self, text: str) -> None:
        if self.path and text:
            with writing(self.path), open(self.path, "a", encoding="utf-8") as file:
                file.write(text)

    def progress(self, text: str) -> None:
        if time.monotonic() > self._last + QUIET_SECONDS:
            self(f"      ... {text}")

"""The log of the root rank: every line goes, flushed, to the terminal and to run.log."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from dmet_mpi.checkpoint.folder import writing

QUIET_SECONDS = 10.0  # of silence, after which a long step reports where it stands


def say(text: str, stream: TextIO) -> None:
    """Neither a closed pipe nor a narrow encoding is a reason to lose the run."""
    encoding = stream.encoding or "utf-8"
    with suppress(OSError):
        stream.write(text.encode(encoding, "replace").decode(encoding))
        stream.flush()


class Log:
    def __init__(self, verbose: bool) -> None:
        self.verbose = verbose
        self.path: Path | None = None
        self._last = time.monotonic()

    def __call__(self, *lines: str) -> None:
        text = "".join(line + "\n" for line in lines)
        self._last = time.monotonic()
        if self.verbose:
            say(text, sys.stdout)
        self.to_file(text)

    def to_file(self, text: str) -> None:
        if self.path and text:
            with writing(self.path), open(self.path, "ab") as file:
                file.write(text.encode(errors="replace"))

    def progress(self, text: str) -> None:
        if time.monotonic() > self._last + QUIET_SECONDS:
            self(f"      ... {text}")


class KeptLog(Log):
    """For a rank that sends its lines to the root."""

    def __init__(self) -> None:
        super().__init__(verbose=False)
        self.lines: list[str] = []

    def to_file(self, text: str) -> None:
        self.lines += text.splitlines()

"""The files that an input names."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from dmet_mpi.errors import InputError
from dmet_mpi.input.deadline import Deadline

T = TypeVar("T")


class Files:
    """Finds files from the input's folder, and reads each once for all the points of a scan."""

    def __init__(self, folder: Path, deadline: Deadline | None = None) -> None:
        self._folder, self.deadline = folder.absolute(), deadline or Deadline()
        self.allows_ghf = True  # see `load_input`
        self._outcomes: dict[tuple[Callable[..., Any], str], Any] = {}

    def path(self, name: str) -> Path:
        path = self._folder / name.strip()
        if os.path.lexists(path):
            return path
        # As typed in a shell or on Windows.
        typed = name.strip().replace("\\", "/")
        return self._folder / (os.path.expanduser(typed) if typed.startswith("~/") else typed)

    def read(self, reader: Callable[..., T], name: str, *more: Any) -> T:
        if (reader, name) not in self._outcomes:
            try:
                self._outcomes[reader, name] = reader(self.path(name), *more)
            except InputError as error:
                self._outcomes[reader, name] = error
        if isinstance(outcome := self._outcomes[reader, name], InputError):
            raise InputError(outcome.faults)
        return outcome

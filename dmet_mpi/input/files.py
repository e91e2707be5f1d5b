"""The files that an input names."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from dmet_mpi.errors import InputError
from dmet_mpi.input.deadline import Deadline

T = TypeVar("T")
_PATHS = ("geometry", "file", "wannier90", "point_charges", "geometries")
_PATHS_OR_NAMES = ("basis", "ecp", "density_fitting", "correlation_fitting")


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

    def located(self, keys: dict[str, Any]) -> dict[str, Any]:
        """Those of a table's `keys` that may name files, with paths that hold from any folder."""

        def absolute(value: Any, may_be_a_name: bool) -> Any:
            if isinstance(value, dict):
                return {key: absolute(each, may_be_a_name) for key, each in value.items()}
            is_path = isinstance(value, str) and (not may_be_a_name or is_file_name(value))
            return str(self.path(value)) if is_path else value

        names = keys.keys() & {*_PATHS, *_PATHS_OR_NAMES}
        return {key: absolute(keys[key], key in _PATHS_OR_NAMES) for key in names}

    def read(self, reader: Callable[..., T], name: str, *more: Any) -> T:
        if (reader, name) not in self._outcomes:
            try:
                self._outcomes[reader, name] = reader(self.path(name), *more)
            except InputError as error:
                self._outcomes[reader, name] = error
        if isinstance(outcome := self._outcomes[reader, name], InputError):
            raise InputError(outcome.faults)
        return outcome


def is_file_name(written: str) -> bool:
    """No name in the library has a dot, nor a slash outside brackets as in cc-pVDZ(fi/sf/sc)."""
    return bool(re.fullmatch(r".*[./\\].*", re.sub(r"\(\w\w/sf/\w\w\)$", "", written.strip())))

"""Folders for large temporary files, which do not outlive their process however it ends."""

import fcntl
import math
import os
import re
import resource
import shutil
import socket
import subprocess
import tempfile
import weakref
import zlib
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import StorageError

ADVICE = "set solver.scratch, or else set TMPDIR, to a folder on a larger disk"
_PREFIX = f"dmet_mpi-{socket.gethostname()}-"
_HELD = "held"  # a file that is locked while its folder is in use
_OWN: set[Path] = set()  # a POSIX lock does not keep out its own process
_SHELVES: "weakref.WeakSet[Shelf]" = weakref.WeakSet()  # those that have files
_named: str | None = None  # the running calculation's solver.scratch


def use(name: str | None) -> None:
    """Put this process's scratch folders into the folder `name`, or else into the default one."""
    global _named
    if name:
        base_folder(name)
    _named = name


def clean_up() -> None:
    """End a run: remove its shelves' files, and forget the folder that it named."""
    for shelf in list(_SHELVES):
        shelf.close()
    use(None)


def base_folder(name: str | None) -> Path:
    """The folder `name` with this process's variables in it, or else PYSCF_TMPDIR or TMPDIR."""
    if not name:
        return Path(os.environ.get("PYSCF_TMPDIR") or tempfile.gettempdir())
    base = Path(os.path.expanduser(os.path.expandvars(name))).absolute()
    if unset := [each for each in re.findall(r"\$\{?(\w+)", name) if not os.environ.get(each)]:
        fault = f"the variable {unset[0]} is not set"
    elif not os.path.isdir(base):
        fault = f"there is no folder {base}"
    elif not os.access(base, os.W_OK | os.X_OK):
        fault = f"{base} cannot be written to"
    else:
        return base
    raise StorageError(f"solver.scratch: {fault} on {socket.gethostname()}")


@contextmanager
def scratch_folder(purpose: str, needed: float = 0.0) -> Iterator[Path]:
    """A new folder within the one that is in `use`, with room for so many bytes.

    HDF5 crashes on a full disk, so the room is checked first. After a kill, a shell that waits for
    the end of this process removes the folder. If that is killed too, the node's next job does.
    """
    base = base_folder(_named)
    try:
        require_room(purpose, needed)
        if 0 <= resource.getrlimit(resource.RLIMIT_FSIZE)[0] < needed:
            raise StorageError(f"{_need(purpose, needed)}, which is more than ulimit -f allows")
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=base))
    except OSError as error:
        raise StorageError(f"{purpose} cannot use {base} ({error.strerror}); {ADVICE}") from None
    _OWN.add(folder)
    cleaner = subprocess.Popen(
        ["/bin/sh", "-c", 'read line || rm -rf "$0"', folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        with open(folder / "new", "w") as lock:
            with suppress(OSError):  # without locks, nothing is ever taken for abandoned
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                (folder / "new").rename(folder / _HELD)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _OWN.discard(folder)
        cleaner.communicate(b"removed\n")


def _remove_abandoned(base: Path) -> None:
    for folder in set(base.glob(_PREFIX + "*")) - _OWN:
        with suppress(OSError), open(folder / _HELD, "r+") as lock:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(folder)


def require_room(purpose: str, needed: float) -> None:
    """Raise unless the scratch disk has so many bytes free, once abandoned folders are gone."""
    base = base_folder(_named)
    _remove_abandoned(base)
    try:
        free = shutil.disk_usage(base).free
    except OSError as error:
        raise StorageError(f"{purpose} cannot use {base} ({error.strerror}); {ADVICE}") from None
    if free < needed:
        raise StorageError(
            f"{_need(purpose, needed)}, but {base} has {free / 1e9:.3g} GB free; {ADVICE}"
        )


def free_bytes() -> float:
    """Those of the scratch disk, once abandoned folders are gone. 0 if it cannot be used."""
    with suppress(OSError):
        _remove_abandoned(base := base_folder(_named))
        return shutil.disk_usage(base).free * os.access(base, os.W_OK)
    return 0.0


def disk_number() -> int:
    """A number that is the same for the ranks of a node that have their scratch on one disk."""
    with suppress(OSError):
        return zlib.crc32(f"{_PREFIX}{base_folder(_named).stat().st_dev}".encode())
    return 0


def _need(purpose: str, needed: float) -> str:
    return f"{purpose} needs {needed / 1e9:.3g} GB of temporary files"


class Shelf:
    """Arrays that are written once and read often. They stay in memory as long as `room` bytes
    last, and the others go to a scratch folder, from which each use reads them again."""

    def __init__(self, purpose: str, room: float = math.inf) -> None:
        self._purpose, self._room = purpose, room
        self._items: dict[Hashable, Array | Path] = {}
        self._files, self._numbers = ExitStack(), count()
        self._folder: Path | None = None
        weakref.finalize(self, self._files.close)

    def __setitem__(self, key: Hashable, array: Array) -> None:
        if array.nbytes <= self._room:
            self._items[key], self._room = array, self._room - array.nbytes
            return
        self._folder = self._folder or self._files.enter_context(scratch_folder(self._purpose))
        _SHELVES.add(self)
        path = self._folder / f"{next(self._numbers)}.npy"
        try:
            np.save(path, array)
        except OSError as error:
            raise StorageError(
                f"{self._purpose} cannot write to {self._folder.parent} "
                f"({error.strerror or error}); {ADVICE}"
            ) from None
        self._items[key] = path

    def __getitem__(self, key: Hashable) -> Array:
        item = self._items[key]
        try:
            return np.load(item) if isinstance(item, Path) else item
        except (OSError, ValueError, EOFError) as error:
            raise StorageError(f"{self._purpose} cannot read {item} again ({error})") from None

    def pop(self, key: Hashable) -> Array:
        """Take an array off the shelf, which frees its memory or its file."""
        array, item = self[key], self._items.pop(key)
        if isinstance(item, Path):
            item.unlink()
        else:
            self._room += array.nbytes
        return array

    def close(self) -> None:
        """Let go of all arrays, and remove their files."""
        self._items, self._folder = {}, None
        self._files.close()
        _SHELVES.discard(self)

"""An output folder: how its files are written, so that none is ever half there."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dmet_mpi.checkpoint.names import TEMPORARY
from dmet_mpi.checkpoint.ownership import record
from dmet_mpi.errors import StorageError


def make_subfolder(path: Path) -> None:
    with writing(path):
        path.mkdir(exist_ok=True)
        record(path)


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """A new name each time: under MPI-IO a stale semaphore can block that of a killed job."""
    path = folder / TEMPORARY.replace("*", secrets.token_hex(6))
    try:
        yield path
    finally:
        with suppress(OSError):
            path.unlink()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. The last checkpoint is intact; "
            "continue with --restart once that is mended."
        ) from error


@contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[Path]:
    """Yield a name to write to; `path` is then replaced in one step, or not at all."""
    with writing(path), scratch(path.parent) as new:
        yield new
        _sync(new)
        record(path)
        if keep_as and path.exists():
            record(keep_as)
            _keep(path, keep_as)
        new.replace(path)


def require_room(folder: Path, size: int) -> None:
    """Raise `OSError` unless `size` bytes fit on the disk, and within the limit on file sizes."""
    if shutil.disk_usage(folder).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with scratch(folder) as probe, open(probe, "wb") as file:
        file.truncate(size)
        file.write(b"\0" * 4096)


def _keep(path: Path, name: Path) -> None:
    """By a second link, where the file system has them, so that `path` is never missing."""
    with scratch(path.parent) as link:
        try:
            link.hardlink_to(path)
        except OSError:
            path.replace(name)
        else:
            link.replace(name)


def _sync(path: Path) -> None:
    with open(path, "rb") as file:
        os.fsync(file.fileno())

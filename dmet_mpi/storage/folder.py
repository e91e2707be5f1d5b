"""An output folder: who may use it, what belongs to a run, and how its files are replaced."""

import errno
import fcntl
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dmet_mpi.errors import LaunchError, StorageError

CHECKPOINT = "checkpoint.h5"
PREVIOUS = "checkpoint.previous.h5"
DAMAGED = "checkpoint.damaged.h5"
RESULTS = "results.json"
TABLE = "scan.csv"
LOG = "run.log"
POINTS = "point_[0-9][0-9][0-9]*"
PLOTS = ("convergence.png", "occupations.png", "lattice.png", "scan.png", "ranks.png")
TEMPORARY = ".dmet_mpi-*.tmp"
LOCK = ".dmet_mpi.lock"
LOCK_PATIENCE = 3.0  # the ranks of a killed job can outlive their launcher by a moment


def point_folder(folder: Path, index: int) -> Path:
    return folder / f"point_{index:03d}"


@contextmanager
def claimed(folder: Path, restart: bool, overwrite: bool, scan: bool) -> Iterator[list[str]]:
    """Hold `folder` for this job alone, and yield warnings.

    The lock is the operating system's, so it ends with the process, however that ends.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = open(folder / LOCK, "a")  # noqa: SIM115
        temporary(folder).touch()
    except OSError as error:
        raise LaunchError(
            f"cannot write to the output folder {folder}: {error.strerror}"
        ) from error
    with lock:
        warnings = _lock(lock.fileno(), folder)
        with writing(folder):
            _clear(folder, restart, overwrite, scan)
        yield warnings


def _lock(descriptor: int, folder: Path) -> list[str]:
    deadline = time.monotonic() + LOCK_PATIENCE
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return []
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return [f"{folder} cannot be locked ({error.strerror}); run only one job on it"]
        if time.monotonic() > deadline:
            raise LaunchError(
                f"another job is running in {folder} and has locked it; wait for it, or choose another --output"
            )
        time.sleep(0.1)


def _clear(folder: Path, restart: bool, overwrite: bool, scan: bool) -> None:
    """Deal with an earlier run. Files that are not ours are never touched."""
    for stale in [*folder.glob(TEMPORARY + "*"), *folder.glob(f"{POINTS}/{TEMPORARY}*")]:
        stale.unlink()
    points = [path for path in folder.glob(POINTS) if path.is_dir()]
    single = any((folder / name).exists() for name in (CHECKPOINT, PREVIOUS))
    if overwrite:
        for place in (folder, *points):
            for name in (RESULTS, PREVIOUS, CHECKPOINT, DAMAGED, TABLE, LOG, *PLOTS):
                (place / name).unlink(missing_ok=True)
        for point in points:
            if not any(point.iterdir()):
                point.rmdir()
    elif not restart and (single or points or (folder / RESULTS).exists()):
        raise LaunchError(
            f"{folder} holds an earlier run. Continue it with --restart, discard it with "
            "--overwrite, or choose another --output."
        )
    elif single if scan else points:
        was = "a single calculation" if scan else "a scan"
        raise LaunchError(f"scan: {folder} holds {was}, which this input cannot continue")


def temporary(folder: Path) -> Path:
    """A new name each time: under MPI-IO a killed job's name can be blocked by a stale semaphore."""
    return folder / TEMPORARY.replace("*", secrets.token_hex(6))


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
    new = temporary(path.parent)
    with writing(path):
        try:
            yield new
            _sync(new)
            if keep_as and path.exists():
                path.replace(keep_as)
            new.replace(path)
        finally:
            new.unlink(missing_ok=True)


def require_room(folder: Path, size: int) -> None:
    """Raise `OSError` unless a file of `size` bytes fits on the disk, within the limit on file sizes."""
    if shutil.disk_usage(folder).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    probe = temporary(folder)
    try:
        with open(probe, "wb") as file:
            file.truncate(size)
            file.write(b"\0" * 4096)
    finally:
        probe.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    with open(path, "rb") as file:
        os.fsync(file.fileno())

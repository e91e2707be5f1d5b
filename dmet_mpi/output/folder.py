"""An output folder: who may use it, what belongs to a run, and how its files are replaced."""

import errno
import fcntl
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dmet_mpi.errors import LaunchError, StorageError

CHECKPOINT = "checkpoint.h5"
PREVIOUS = "checkpoint.previous.h5"
DAMAGED = "checkpoint.damaged.h5"
RESULTS = "results.json"
TABLE = "scan.csv"
LOG = "run.log"
POINTS = "point_[0-9][0-9][0-9]*"
COMPANIONS = ("small_basis", "monomer_[0-9]*", "displaced_[0-9][0-9][0-9]*")
EXPORTS = re.compile(
    r"(active|natural|mean_field|cluster_\d+)(_alpha|_beta)?(_\d+\.cube|\.molden|\.fcidump)"
)
PLOTS = (
    "convergence.png",
    "occupations.png",
    "lattice.png",
    "scan.png",
    "ranks.png",
    "bands.png",
    "order.png",
)
CACHED = "cached-*.h5"
TEMPORARY = ".dmet_mpi-*.tmp"
LOCK = ".dmet_mpi.lock"
LOCK_PATIENCE = 3.0  # the ranks of a killed job can outlive their launcher by a moment
LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=posix"}  # of Lustre and NFS
_CLAIMED: set[Path] = set()  # a POSIX lock does not keep out its own process


def point_folder(folder: Path, index: int) -> Path:
    return folder / f"point_{index:03d}"


def displaced_folder(folder: Path, index: int) -> Path:
    return folder / f"displaced_{index:03d}"


@contextmanager
def claimed(folder: Path) -> Iterator[list[str]]:
    """Hold `folder` for this job alone, and yield warnings.

    The lock is the operating system's, so it ends with the process, however that ends.
    """
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if (name := folder.resolve()) in _CLAIMED:
                raise _taken(folder)
            _CLAIMED.add(name)
            stack.callback(_CLAIMED.remove, name)
            warnings = _lock(stack.enter_context(open(folder / LOCK, "a")).fileno(), folder)
            with scratch(folder) as probe:
                probe.touch()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise LaunchError(
                f"cannot write to the output folder {folder}: {cause}. Choose another --output."
            ) from error
        yield warnings


def _lock(descriptor: int, folder: Path) -> list[str]:
    """A POSIX lock, which holds across nodes where flock does not, as on GPFS. The first release
    knows only flock, so that is heeded and taken too, unless NFS makes the two one lock."""
    deadline, at_once = time.monotonic() + LOCK_PATIENCE, fcntl.LOCK_EX | fcntl.LOCK_NB
    while True:
        try:
            try:
                fcntl.flock(descriptor, at_once)
                fcntl.flock(descriptor, fcntl.LOCK_UN)
            except BlockingIOError:
                raise
            except OSError:
                pass
            fcntl.lockf(descriptor, at_once)
            break
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return [f"{folder} cannot be locked ({error.strerror}); run only one job on it"]
        if time.monotonic() > deadline:
            raise _taken(folder)
        time.sleep(0.1)
    with suppress(OSError):
        fcntl.flock(descriptor, at_once)
    return [
        f"{folder} is mounted with {option}, so other nodes do not see its lock; "
        "run only one job on it"
        for option in sorted(LOCAL_LOCKS & _mount_options(folder))
    ]


def _mount_options(folder: Path) -> set[str]:
    with suppress(OSError):
        mounts = [
            line.split() for line in Path("/proc/mounts").read_text(errors="replace").splitlines()
        ]
        options = {Path(words[1]): words[3] for words in mounts if len(words) > 3}
        nearest = (p for p in (folder.resolve(), *folder.resolve().parents) if p in options)
        return set(next((options[place] for place in nearest), "").split(","))
    return set()


def _taken(folder: Path) -> LaunchError:
    return LaunchError(
        f"another job is running in {folder} and has locked it; wait for it, or choose another "
        "--output"
    )


def require_usable(folder: Path, restart: bool, scan: bool) -> None:
    """Refuse an earlier run that this job would spoil."""
    points, companions = _subfolders(folder, [POINTS]), _subfolders(folder, COMPANIONS)
    places = (folder, *companions)
    single = any((place / name).exists() for place in places for name in (CHECKPOINT, PREVIOUS))
    if not restart and (single or points or (folder / RESULTS).exists()):
        raise LaunchError(
            f"{folder} holds an earlier run. Continue it with --restart, discard it with "
            "--overwrite, or choose another --output."
        )
    if single if scan else points:
        was = "a single calculation" if scan else "a scan"
        raise LaunchError(
            f"scan: {folder} holds {was}, which this input cannot continue; use --overwrite or "
            "another --output"
        )


def tidy(folder: Path, discard: bool) -> None:
    """Remove what a killed job left, and with `discard` the whole run; never a file of the user."""
    run = (RESULTS, PREVIOUS, CHECKPOINT, DAMAGED, TABLE, LOG, *PLOTS) if discard else ()
    with writing(folder):
        for place in (*_subfolders(folder, [POINTS, *COMPANIONS]), folder):
            exports = (path for path in place.iterdir() if EXPORTS.fullmatch(path.name))
            cached = (*place.glob(CACHED), *exports) if discard else ()
            for path in (*place.glob(TEMPORARY + "*"), *cached, *(place / name for name in run)):
                path.unlink(missing_ok=True)
            if discard and place != folder and not any(place.iterdir()):
                place.rmdir()


def _subfolders(folder: Path, patterns: Sequence[str]) -> list[Path]:
    """At any depth, the deepest first."""
    found = (path for each in patterns for path in folder.glob(each) if path.is_dir())
    return [inner for path in found for inner in (*_subfolders(path, patterns), path)]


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
        if keep_as and path.exists():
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

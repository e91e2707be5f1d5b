"""The lock that keeps two jobs out of one output folder."""

import errno
import fcntl
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dmet_mpi.checkpoint.folder import scratch
from dmet_mpi.checkpoint.names import LOCK
from dmet_mpi.errors import LaunchError

LOCK_PATIENCE = 3.0  # the ranks of a killed job can outlive their launcher by a moment
LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=posix"}  # of Lustre and NFS
_CLAIMED: set[Path] = set()  # a POSIX lock does not keep out its own process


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

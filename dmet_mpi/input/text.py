"""The one place where a user's files are opened and decoded."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import chardet

from dmet_mpi.errors import InputError
from dmet_mpi.spelling import TYPOGRAPHY

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_HEAD = 200_000  # bytes, which is as many as chardet looks at


@contextmanager
def open_text(path: Path, limit: int) -> Iterator[TextIO]:
    """A regular file of at most `limit` bytes, decoded, with every kind of line end as \\n."""
    name = str(path) if str(path).isprintable() and len(str(path)) < 500 else repr(str(path)[:500])
    try:
        status = path.stat()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from None
    # Asked before opening, since opening a pipe can block for ever.
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{name} is not a regular file, but a folder, pipe or device")
    if status.st_size > limit:
        raise InputError(f"{name} has {status.st_size:,} bytes; the limit is {limit:,}")
    try:
        with path.open("rb") as raw:
            encoding = chardet.detect(raw.read(_HEAD), include_encodings=_ENCODINGS)["encoding"]
        if encoding is None:
            raise InputError(f"{name} is compressed or binary; give it as plain text")
        with path.open(encoding=encoding, errors="replace") as stream:
            yield stream
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None


def read_text(path: Path, limit: int) -> str:
    """A file of data, whose numbers may have been pasted from a paper."""
    with open_text(path, limit) as stream:
        return stream.read(limit).translate(TYPOGRAPHY)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name before each fault of the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path.name}: {fault}" for fault in error.faults) from None

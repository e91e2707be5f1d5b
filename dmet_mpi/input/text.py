"""The one place where a user's files are opened and decoded."""

import codecs
import io
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from dmet_mpi.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PACKED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"PK\x03\x04", b"\x89HDF")

# Bytes that are not UTF-8 are read as Windows-1252. Other code pages then garble only comments.
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
END_OF_FILE_MARKS = "\x1a\x00"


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
            start = raw.peek(512)[:512]
            if start.startswith(_PACKED):
                raise InputError(f"{name} is compressed or binary; give it as plain text")
            encoding = _encoding(start)
            errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
            with io.TextIOWrapper(raw, encoding=encoding, errors=errors) as stream:
                yield stream
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None


def read_text(path: Path, limit: int) -> str:
    with open_text(path, limit) as stream:
        text = stream.read(limit + 1)
    if len(text) > limit:
        raise InputError(f"{path} is longer than the limit of {limit:,} bytes")
    return text.translate(_LEGACY).lstrip("\ufeff").rstrip(END_OF_FILE_MARKS)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark: mostly ASCII text has a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"

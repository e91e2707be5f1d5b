"""Named arrays in an HDF5 file, with checksums; written by all ranks together or by one."""

import faulthandler
import io
import json
import os
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.errors import InputError, StorageError

FORMAT_VERSION = 9
LIBVER = ("v110", "v110")  # from this file format on, HDF5 checksums its own metadata
CLOSE_TIMEOUT = 5  # seconds; see `_fatal_unless_done`

Catalogue = dict[str, tuple[tuple[int, ...], str, int]]  # name: shape, dtype, CRC-32


class Damaged(StorageError):
    """The file is not a whole, unaltered checkpoint."""


def describe(arrays: Mapping[str, Array]) -> Catalogue:
    return {name: (a.shape, a.dtype.str, _checksum(a)) for name, a in arrays.items()}


def header_arrays(header: Mapping[str, Any], catalogue: Catalogue) -> dict[str, Array]:
    """The header as JSON, with every dataset's checksum. Parallel HDF5 takes text as bytes."""
    checksums = {name: entry[2] for name, entry in catalogue.items()}
    text = np.frombuffer(json.dumps({**header, "checksums": checksums}).encode(), dtype=np.uint8)
    return {"header": text, "header_checksum": np.array([_checksum(text)], dtype=np.int64)}


def has_parallel_hdf5() -> bool:
    import h5py

    return bool(h5py.get_config().mpi)


def is_container(path: Path) -> bool:
    """Whether dmet_mpi wrote this file, whole or not."""
    import h5py

    with suppress(OSError, RuntimeError), open(path, "rb") as raw, h5py.File(raw, "r") as file:
        return "format_version" in file.attrs and "header_checksum" in file
    return False


def write_alone(path: Path, parts: Iterable[Mapping[str, Array]]) -> None:
    """Write the arrays of all ranks, holding one rank's at a time."""
    import h5py

    with _ForgivingFile(path) as raw, h5py.File(raw, "w", libver=LIBVER) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for part in parts:
            _fill(file, {name: (a.shape, a.dtype.str, 0) for name, a in part.items()}, part)


def write_together(path: Path, comm: Any, catalogue: Catalogue, own: Mapping[str, Array]) -> None:
    """Collective: every rank creates every dataset, in the same order, and fills its own."""
    import h5py

    try:
        file = h5py.File(path, "w", driver="mpio", comm=comm, libver=LIBVER)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error}") from error
    try:
        file.attrs["format_version"] = FORMAT_VERSION
        _fill(file, catalogue, own)
    except Exception as error:
        message = f"cannot write {path}: {error}"
        with _fatal_unless_done(message):
            file.close()
        raise StorageError(message) from error
    file.close()


def _fill(file: Any, catalogue: Catalogue, own: Mapping[str, Array]) -> None:
    """Create all datasets, then write `own`. h5py's high-level calls take four times as long."""
    from h5py import h5d, h5p, h5s, h5t

    links, options = h5p.create(h5p.LINK_CREATE), h5p.create(h5p.DATASET_CREATE)
    links.set_create_intermediate_group(True)
    options.set_obj_track_times(False)  # the ranks' clocks differ, and their metadata must not
    datasets = {}
    for name, (shape, dtype, _) in catalogue.items():
        kind, space = h5t.py_create(np.dtype(dtype), logical=True), h5s.create_simple(shape)
        datasets[name] = h5d.create(file.id, name.encode(), kind, space, dcpl=options, lcpl=links)
    for name, array in own.items():
        if array.size:
            datasets[name].write(h5s.ALL, h5s.ALL, np.ascontiguousarray(array))


class Reader:
    """A checkpoint whose every checksum was verified. Arrays are read when asked for."""

    def __init__(self, path: Path, header_only: bool = False) -> None:
        self.path = path
        with self._open() as file:
            self.version = version = int(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has checkpoint format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Continue it with the newer dmet_mpi that wrote it."
                )
            text = self._verified(file, "header", int(file["header_checksum"][0]))
            self.header: dict[str, Any] = json.loads(text.tobytes())
            for name, checksum in () if header_only else self.header["checksums"].items():
                self._verified(file, name, checksum)

    def arrays(self, prefix: str, without: str | None = None) -> dict[str, Array]:
        """The arrays below `prefix`, by the rest of their names, except those with `without`."""
        names = [name for name in self.header["checksums"] if name.startswith(prefix)]
        names = [name for name in names if not (without and without in name)]
        with self._open() as file:
            return {name.removeprefix(prefix): np.asarray(file[name][()]) for name in names}

    def rows(self, names: Sequence[str], part: int, parts: int) -> Array:
        """One of some even shares of the rows of these arrays, taken as one below the other."""
        with self._open() as file:
            starts = np.cumsum([0, *(len(file[name]) for name in names)])
            low, high = (np.maximum(starts[-1] * k // parts - starts, 0) for k in (part, part + 1))
            return np.vstack([file[name][low[k] : high[k]] for k, name in enumerate(names)])

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import h5py

        try:
            with open(self.path, "rb") as raw, h5py.File(raw, "r") as file:
                yield file
        except PermissionError as error:
            raise StorageError(f"cannot read {self.path}: {error.strerror}") from error
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            raise Damaged(f"{self.path} is damaged ({error})") from error

    def _verified(self, file: Any, name: str, checksum: int) -> Array:
        array = np.asarray(file[name][()])
        if _checksum(array) != checksum:
            raise Damaged(f"{self.path} is damaged (the checksum of {name} is wrong)")
        return array


def _checksum(array: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


class _ForgivingFile(io.FileIO):
    """Keeps a write error from HDF5, which cannot close a file after one and may then crash."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        if self.failure:  # also in place of whatever HDF5 made of the missing bytes
            raise self.failure

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def _fatal_unless_done(message: str) -> Iterator[None]:
    """Closing is collective, and after an error on one rank it can block for ever, inside C.

    No exception gets out of there. Only faulthandler's timer, which needs no Python, ends the job.
    """
    print(f"error: {message}", file=sys.stderr, flush=True)
    with open(os.devnull, "w") as nowhere:
        faulthandler.dump_traceback_later(CLOSE_TIMEOUT, exit=True, file=nowhere)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()

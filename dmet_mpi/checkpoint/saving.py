"""Saving and finding checkpoints. Either h5py build writes the same layout and reads both."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.checkpoint import container
from dmet_mpi.checkpoint.container import Catalogue, Damaged, Reader
from dmet_mpi.checkpoint.folder import replacing, require_room, scratch, writing
from dmet_mpi.checkpoint.names import CHECKPOINT, DAMAGED, PREVIOUS
from dmet_mpi.checkpoint.ownership import record
from dmet_mpi.common import Array
from dmet_mpi.errors import StorageError
from dmet_mpi.parallel.executor import Executor, task
from dmet_mpi.parallel.worker import Worker

LONGEST_MPIO_PATH = 180  # Open MPI 4.1 crashes on paths of about 260 characters
METADATA_BYTES = 1024  # for each dataset, generously


def newest(folder: Path) -> tuple[Reader | None, list[str]]:
    """The newest whole checkpoint, if there is any, and what was wrong with a newer one."""
    problems: list[str] = []
    for path in (folder / CHECKPOINT, folder / PREVIOUS):
        if path.exists():
            try:
                return Reader(path), [f"{each}; the one before it is used" for each in problems]
            except Damaged as error:
                problems.append(str(error))
    if problems:
        raise StorageError(
            f"{'; '.join(problems)}. No whole checkpoint is left: start anew with --overwrite."
        )
    return None, []


@dataclass(frozen=True)
class Checkpoints:
    folder: Path
    executor: Executor[Worker]
    root_has_all: bool = False  # of the state, so that it can save while the others work

    @cached_property
    def why_through_root(self) -> str | None:
        """Why parallel HDF5 is not in use; None if it is."""
        if self.root_has_all:
            return "it holds all that is saved"
        if not container.has_parallel_hdf5():
            return "h5py is a serial build"
        if self.executor.size == 1:
            return "there is one rank"
        path = self.folder.resolve()
        if len(bytes(path)) > LONGEST_MPIO_PATH or ":" in str(path):  # ROMIO reads it as a prefix
            return "the folder's path is too long for MPI-IO, or has a colon"
        return None if seen_by_all(path, self.executor) else "not every rank sees the folder"

    def describe(self) -> str:
        if self.why_through_root:
            return f"written through the root ({self.why_through_root})"
        return "written by all ranks with parallel HDF5 (mpio)"

    def save(self, header: Mapping[str, Any], arrays: dict[str, Array]) -> None:
        """Save the root's `arrays` and every rank's impurities, keeping the last checkpoint too."""
        by_rank = [] if self.root_has_all else self.executor.call_all(task(_catalogue))
        catalogue = container.describe(arrays)
        for part in by_rank:
            catalogue |= part
        text = container.header_arrays(header, catalogue)
        arrays, catalogue = arrays | text, catalogue | container.describe(text)
        with replacing(self.folder / CHECKPOINT, keep_as=self.folder / PREVIOUS) as path:
            if self.why_through_root:
                container.write_alone(path, self._parts(arrays, by_rank))
            else:
                self._write_together(path.resolve(), catalogue, arrays)

    def set_damaged_aside(self) -> None:
        """Or the next save would keep the damaged file in place of the whole one before it."""
        with writing(self.folder / DAMAGED):
            record(self.folder / DAMAGED)
            (self.folder / CHECKPOINT).replace(self.folder / DAMAGED)

    def _parts(
        self, arrays: dict[str, Array], by_rank: list[Catalogue]
    ) -> Iterator[dict[str, Array]]:
        yield arrays
        for rank in (rank for rank, part in enumerate(by_rank) if part):
            yield self.executor.call({rank: task(_arrays)}, interruptible=False)[rank]

    def _write_together(self, path: Path, catalogue: Catalogue, arrays: dict[str, Array]) -> None:
        # MPI-IO may hang on a full disk, or say nothing of it: so look first, and read back after.
        sizes = (prod(shape) * np.dtype(dtype).itemsize for shape, dtype, _ in catalogue.values())
        require_room(self.folder, sum(sizes) + METADATA_BYTES * (len(catalogue) + 16))
        ranks = range(self.executor.size)
        tasks = {rank: task(_write, path, catalogue, {} if rank else arrays) for rank in ranks}
        self.executor.call(tasks, interruptible=False)
        try:
            Reader(path)
        except Damaged as error:
            raise OSError(
                "it does not read back as written; is the disk or the quota full?"
            ) from error


def seen_by_all(folder: Path, executor: Executor[Worker]) -> bool:
    with writing(folder), scratch(folder) as probe:
        probe.touch()
        return all(executor.call_all(task(_sees, probe)))


def _sees(worker: Worker, path: Path) -> bool:
    return path.exists()


def _arrays(worker: Worker) -> dict[str, Array]:
    return dict(worker.resident.saved(worker.executor.rank))


def _catalogue(worker: Worker) -> Catalogue:
    return container.describe(_arrays(worker))


def _write(worker: Worker, path: Path, catalogue: Catalogue, more: dict[str, Array]) -> None:
    container.write_together(path, worker.executor.comm, catalogue, _arrays(worker) | more)

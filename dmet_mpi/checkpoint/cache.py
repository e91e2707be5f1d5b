"""What a Hamiltonian keeps in the output folder, so that a restart need not compute it again."""

import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dmet_mpi.checkpoint import container
from dmet_mpi.checkpoint.folder import replacing
from dmet_mpi.checkpoint.names import CACHED
from dmet_mpi.common import Cache, Saved
from dmet_mpi.errors import DmetError


@dataclass(frozen=True)
class FolderCache(Cache):
    """One file a name, with the checksums of a checkpoint. A damaged one counts as missing."""

    folder: Path
    fingerprint: str

    def has(self, name: str) -> bool:
        return self._path(name).exists()

    def has_room(self, size: float) -> bool:
        """Most of the free disk is left for the checkpoints, and for scratch if it is there too."""
        return 3 * size <= shutil.disk_usage(self.folder).free

    def load(self, name: str) -> Saved | None:
        with suppress(DmetError):
            return container.Reader(self._path(name)).arrays("cached/") if self.has(name) else None
        return None

    def save(self, name: str, arrays: Saved) -> None:
        named = {f"cached/{key}": array for key, array in arrays.items()}
        with replacing(self._path(name)) as path:
            container.write_alone(
                path, [named | container.header_arrays({}, container.describe(named))]
            )

    def discard(self, prefix: str) -> None:
        for path in self.folder.glob(self._path(f"{prefix}*").name):
            with suppress(OSError):
                path.unlink()

    def _path(self, name: str) -> Path:
        return self.folder / CACHED.replace("*", f"{self.fingerprint[:16]}-{name}")

"""Taking over an output folder for a job. Every refusal comes before the first change to it."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmet_mpi.checkpoint import names, ownership
from dmet_mpi.checkpoint.folder import writing
from dmet_mpi.checkpoint.lock import claimed
from dmet_mpi.checkpoint.names import CHECKPOINT, LOCK, LOG, PREVIOUS, RESULTS, TABLE
from dmet_mpi.errors import LaunchError
from dmet_mpi.input.calculation import Calculation, Input


@dataclass(frozen=True)
class Workplace:
    folder: Path
    source: Input
    restart: bool
    overwrite: bool
    forces: bool

    def claim(self, stack: ExitStack) -> list[str]:
        """Lock the folder until `stack` closes, and return warnings. A job that was started in one
        of its subfolders, or in the folder that it is a part of, must have ended."""
        inner = self.folder.resolve()
        while inner.name in ownership.written(inner.parent):
            if ((inner := inner.parent) / LOCK).exists():
                with claimed(inner):
                    pass
        warnings = stack.enter_context(claimed(self.folder))
        for place in {path.parent for path in self._files()} - {self.folder}:
            if (place / LOCK).exists():
                stack.enter_context(claimed(place))
        return warnings

    def require_usable(self) -> None:
        """Refuse to spoil an earlier run, or a file that is no run's."""
        own = set(ownership.contents(self.folder))
        if not self.overwrite:
            self._require_same_kind(own)
        inputs = self._inputs()
        for path in self._files():
            is_own = path in own or self.restart and path.name in ownership.written(path.parent)
            if not is_own or path.resolve() in inputs:
                ownership.require_free(path)

    def prepare(self) -> None:
        with writing(self.folder):
            if self.overwrite:
                ownership.discard(self.folder, self._inputs())
            for place in (self.folder, *filter(Path.is_dir, ownership.contents(self.folder))):
                ownership.remove_temporaries(place)
            ownership.record(self.folder / LOG)

    def _require_same_kind(self, own: set[Path]) -> None:
        folder, is_scan = self.folder, self.source.scan_key is not None
        saved = [path.relative_to(folder) for path in own if path.name in (CHECKPOINT, PREVIOUS)]
        are_points = {bool(names.POINT.fullmatch(path.parts[0])) for path in saved}
        if not self.restart and (saved or folder / RESULTS in own):
            raise LaunchError(
                f"{folder} holds an earlier run. Continue it with --restart, discard it with "
                "--overwrite, or choose another --output."
            )
        if are_points - {is_scan}:
            raise LaunchError(
                f"scan: {folder} holds {'a single calculation' if is_scan else 'a scan'}, which "
                "this input cannot continue; use --overwrite or another --output"
            )

    def _files(self) -> Iterator[Path]:
        """Those that this job may write, as far as any could be in its way."""
        folder, source = self.folder, self.source
        yield from (folder / name for name in (LOG, RESULTS, *[TABLE] * bool(source.scan_key)))
        for index, calculation in enumerate(source.calculations):
            place = names.point_folder(folder, index) if source.scan_key else folder
            yield from _files_of(calculation, place)
        for place in folder.glob("displaced_*") if self.forces else ():
            if names.DISPLACED.fullmatch(place.name):
                yield from _files_of(source.calculations[0], place)

    def _inputs(self) -> set[Path]:
        """The files that the input names. Its resolved settings have them as absolute paths."""
        values = _leaves(self.source.settings.model_dump(include={"system", "scan"}))
        return {Path(x).resolve() for x in values if isinstance(x, str) and x.startswith("/")}


def _files_of(calculation: Calculation, folder: Path) -> Iterator[Path]:
    if not folder.is_dir():
        yield from [folder] * (folder.exists() or folder.is_symlink())
        return
    yield from (folder / name for name in (CHECKPOINT, PREVIOUS, RESULTS))
    settings = calculation.settings
    for path in folder.iterdir() if settings.output.files else ():
        match = names.EXPORT.fullmatch(path.name)
        if match and path.suffix[1:] in settings.output.files:
            yield from [path] if settings.active or match[1] != "active" else []
    for name, companion in calculation.companions.items():
        yield from _files_of(companion, folder / name)


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, Mapping):
        for branch in tree.values():
            yield from _leaves(branch)
    else:
        yield tree

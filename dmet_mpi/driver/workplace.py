"""Taking over an output folder for a job. Every refusal comes before the first change to it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from dmet_mpi.checkpoint import names, ownership
from dmet_mpi.checkpoint.folder import writing
from dmet_mpi.checkpoint.lock import claimed
from dmet_mpi.checkpoint.names import CHECKPOINT, LOCK, LOG, PREVIOUS, RESULTS, TABLE
from dmet_mpi.errors import LaunchError
from dmet_mpi.input.calculation import Calculation
from dmet_mpi.input.settings.schema import Settings


@dataclass(frozen=True)
class Workplace:
    folder: Path
    settings: Settings
    calculations: Mapping[PurePath, Calculation]  # by their folders within that one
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
        folder, is_scan = self.folder, self.settings.scan is not None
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
        if _kinds(saved) - _kinds(self.calculations) and not is_scan:
            raise LaunchError(
                f'{folder} holds a run that differs from this input in mean_field.start = "search" '
                "or in dmet.accuracy; use --overwrite or another --output"
            )

    def _files(self) -> Iterator[Path]:
        """Those that this job may write, as far as any could be in its way."""
        folder, own = self.folder, (LOG, RESULTS, *[TABLE] * bool(self.settings.scan))
        yield from (folder / name for name in own)
        for place, calculation in self.calculations.items():
            yield from _files_of(folder / place, calculation.settings)
        for path in folder.glob("displaced_*") if self.forces else ():
            yield from (
                _files_of(path, self.settings) if names.DISPLACED.fullmatch(path.name) else ()
            )

    def _inputs(self) -> set[Path]:
        """The files that the input names. Its resolved settings have them as absolute paths."""
        values = _leaves(self.settings.model_dump(include={"system", "scan"}))
        return {Path(x).resolve() for x in values if isinstance(x, str) and x.startswith("/")}


def _kinds(places: Iterable[PurePath]) -> set[tuple[str, ...]]:
    """For each place, the searches and the series that it is a part of."""
    matches = (map(names.LATTICE_PART.match, place.parts) for place in places)
    return {tuple(match[1] for match in each if match) for each in matches}


def _files_of(folder: Path, settings: Settings) -> Iterator[Path]:
    if not folder.is_dir():
        yield from [folder] * (folder.exists() or folder.is_symlink())
        return
    yield from (folder / name for name in (CHECKPOINT, PREVIOUS, RESULTS))
    for path in folder.iterdir() if settings.output.files else ():
        match = names.EXPORT.fullmatch(path.name)
        if match and path.suffix[1:] in settings.output.files:
            yield from [path] if settings.active or match[1] != "active" else []


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, Mapping):
        for branch in tree.values():
            yield from _leaves(branch)
    else:
        yield tree

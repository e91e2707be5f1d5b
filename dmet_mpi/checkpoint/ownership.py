"""Which files of an output folder are a run's. Only those are ever replaced or removed.

Each folder has a list of the files and subfolders that a run wrote into it. A name enters the list
before its file appears, so a kill leaves none of a run's files unlisted.
"""

import json
import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dmet_mpi.checkpoint import names
from dmet_mpi.checkpoint.container import is_container
from dmet_mpi.checkpoint.names import CHECKPOINT, LOCK, LOG, PREVIOUS, RESULTS, WRITTEN
from dmet_mpi.errors import LaunchError


def written(folder: Path) -> list[str]:
    """The names in the folder's list."""
    try:
        listed = (folder / WRITTEN).read_text(encoding="utf-8", errors="replace").splitlines()
    except (FileNotFoundError, NotADirectoryError):
        return list(_without_list(folder))
    return [name for name in listed if "/" not in name and name.strip(".")]


def record(path: Path) -> None:
    """List a file that is about to be written, or a subfolder. It must not be someone else's."""
    listed, is_new = written(path.parent), not (path.parent / WRITTEN).exists()
    if is_new or path.name not in listed:
        if path.name not in listed and not path.is_dir():
            require_free(path)
        with open(path.parent / WRITTEN, "a", encoding="utf-8") as file:
            file.write(
                "".join(f"{name}\n" for name in dict.fromkeys([*listed * is_new, path.name]))
            )


def require_free(path: Path) -> None:
    """An empty file, such as a shell makes for a redirection, has nothing to lose."""
    if os.path.lexists(path) and (not path.is_file() or path.stat().st_size):
        raise LaunchError(
            f"{path} is in the way, and is an input or no file of this folder's run, so it is "
            "not replaced. Move it, or choose another --output."
        )


def contents(folder: Path) -> Iterator[Path]:
    """The files and subfolders of the run in `folder`, each subfolder after what it holds.

    A link is the user's, with all that lies behind it. So is a subfolder in which a job of its own
    was started, which its lock shows.
    """
    for name in written(folder):
        path = folder / name
        if not path.is_symlink() and path.exists() and not (path / LOCK).exists():
            yield from contents(path) if path.is_dir() else ()
            yield path


def discard(folder: Path, inputs: Collection[Path]) -> None:
    """Remove the run in `folder`, but for the next one's `inputs`, given as resolved paths."""
    for path in list(contents(folder)):
        if path.is_dir():
            _forget(path)
            with suppress(OSError):  # it holds files of the user
                path.rmdir()
        elif path.resolve() not in inputs:
            path.unlink()
    _forget(folder)
    (folder / WRITTEN).touch()


def remove_temporaries(folder: Path) -> None:
    """Those that a killed job left. MPI-IO adds endings of its own to their names."""
    for path in folder.glob(names.TEMPORARY + "*"):
        path.unlink()


def _forget(folder: Path) -> None:
    remove_temporaries(folder)
    (folder / WRITTEN).unlink(missing_ok=True)


def _without_list(folder: Path) -> Iterator[str]:
    """Up to checkpoint format 4, runs kept no list. Their files are known by their content."""
    results = _results(folder)
    has_log = _begins(folder / LOG, b"dmet_mpi ")
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    for path in paths:
        name = path.name
        if name in (CHECKPOINT, PREVIOUS, names.DAMAGED):
            is_own = bool(results) or has_log or is_container(path)
        elif re.fullmatch(r"cached-[0-9a-f]{16}-\w+\.h5", name):
            is_own = is_container(path)
        elif name in names.PLOTS:  # matplotlib signs the pictures of other programs
            is_own = bool(results) and _begins(path, b"\x89PNG") and b"Software" not in _head(path)
        elif any(kind.fullmatch(name) for kind in (names.POINT, names.COMPANION, names.DISPLACED)):
            is_own = _was_planned(name, results) and bool(written(path))
        else:
            by_name = {RESULTS: bool(results), LOG: has_log, names.TABLE: "points" in results}
            is_own = by_name.get(name, name in (results.get("files") or ()))
        if is_own:
            yield name


def _was_planned(name: str, results: dict[str, Any]) -> bool:
    """Whether the run had such a subfolder, as far as its results tell."""
    kind, _, number = name.partition("_")
    if not results or kind == "small":
        return True
    if kind == "displaced":
        return bool(results.get("forces")) or not results["converged"]
    listed = (
        results.get("scan_values")
        if kind == "point"
        else results["input"]["system"].get("monomers")
    )
    return int(number) < len(listed or ())


def _results(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, LookupError, TypeError):
        found = json.loads((folder / RESULTS).read_bytes())
        return found if "dmet_mpi" in found["versions"] else {}
    return {}


def _head(path: Path) -> bytes:
    with suppress(OSError), open(path, "rb") as file:
        return file.read(256)
    return b""


def _begins(path: Path, start: bytes) -> bool:
    return _head(path).startswith(start)

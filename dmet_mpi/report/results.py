"""results.json and the scan's table."""

import csv
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dmet_mpi.checkpoint.folder import replacing
from dmet_mpi.checkpoint.names import RESULTS, TABLE
from dmet_mpi.errors import InputError

COLUMNS = (
    "status",
    "energy",
    "energy_per_site",
    "mean_field_energy",
    "n_iterations",
    "verdict",
    "mismatch",
    "gap",
    "holes",
    "occupation_changed",
    "error_estimate",
    "staggered_magnetization",
    "pairing",
    "interaction_energy",
    "order_parameter",
    "quasiparticle_gap",
    "chern_number",
    "z2",
)
NO_COORDINATE = re.compile(
    r".*ener.*|d?e([_(].*|tot.*|corr|pot|kin)?|e?(scf|[ru]?hf|dft|mp2|ccsd.*)|i|index|frame|step",
    re.IGNORECASE,
)


def write_results(folder: Path, record: Mapping[str, Any]) -> None:
    """One top-level key a line: readable, and much faster than indenting every number.
    A scan's table goes with them."""
    encode = json.JSONEncoder(default=lambda array: array.tolist()).encode
    lines = (f" {encode(key)}: {encode(value)}" for key, value in record.items())
    with replacing(folder / RESULTS) as path:
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    if "points" in record:
        _write_table(folder, record["scan_key"], record["points"])


def read_results(folder: Path) -> dict[str, Any]:
    path = folder / RESULTS if folder.is_dir() else folder
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path} is not a results file: {error}") from error
    if not isinstance(record, dict) or not {"iterations", "points"} & record.keys():
        raise InputError(f"{path} is not a results file of dmet_mpi")
    return record


def _write_table(folder: Path, key: str, points: Sequence[Mapping[str, Any]]) -> None:
    with replacing(folder / TABLE) as path, open(path, "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        named = list(points[0].get("parameters", ())) if points else []
        table.writerow(
            [key, *COLUMNS, *(f"comment_{n}" if n in (key, *COLUMNS) else n for n in named)]
        )
        for point in points:
            holes = " / ".join(
                " ".join(map(str, spin)) for spin in point.get("holes") or [] if any(point["holes"])
            )
            row = {**(point.get("observables") or {}), **point, "holes": holes}
            cells = [point["value"], *(row.get(column) for column in COLUMNS)]
            table.writerow(cells + [point.get("parameters", {}).get(name) for name in named])


def along_parameter(scan: Mapping[str, Any]) -> Mapping[str, Any]:
    """A scan over frames with, in place of their numbers, what their comments say was varied."""
    points = scan["points"]
    for name in points[0].get("parameters", ()) if points else ():
        values = [point.get("parameters", {}).get(name) for point in points]
        varies = None not in values and len(set(values)) > len(values) / 2 and len(values) > 1
        if varies and not NO_COORDINATE.fullmatch(name):
            moved = [{**point, "value": value} for point, value in zip(points, values, strict=True)]
            return {**scan, "scan_key": name, "points": moved}
    return scan

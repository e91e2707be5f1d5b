"""The settings that a checkpoint stores, with what an older format lacks filled in."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dmet_mpi.checkpoint import ownership
from dmet_mpi.checkpoint.container import FORMAT_VERSION, Damaged, Reader
from dmet_mpi.checkpoint.names import CHECKPOINT, LOG, PREVIOUS, RESULTS, point_folder

Tables = dict[str, Any]

# The values under which the runs of older formats were made, for the keys that they lack.
LACKING: Tables = {
    "system": {
        "frozen_core": False,
        "pinning": None,
        "twist": None,
        "imaginary": False,
        "relativity": "none",
        "check_basis": False,
    },
    "mean_field": dict.fromkeys(
        ("start", "period", "moments", "magnetic_cell", "wave_vector", "pairing", "pairing_seed")
    ),
    "fit": {"region": "fragment"},
    "bath": {"method": "dmet", "fill": True, "interacting": True},
    "dmet": {"theory": None, "energy": "democratic", "chemical_potential": True},
    "active": {"fade": False, "empty_shells": False},
}
WEAK_WEIGHTS = [[1.57, 0.0, 2.14], [0.18, -19.4, 0.25], [0.5, 0.5, 0.0]]  # of formats 6 to 8
# How the release of format 4 warned when it continued a run of an older format.
UNCHECKED = "the checkpoint is of a release that left a crystal's atoms as typed"


def first_format(reader: Reader) -> int:
    """That of the run's first checkpoint."""
    return int(reader.header.get("first_format", reader.version))


def settings_of(reader: Reader) -> Tables:
    tables = {name: dict(table) for name, table in reader.header["input"].items() if table}
    has_theory = tables["dmet"].get("theory") or "active" in tables
    if reader.version < 9:
        tables["mean_field"]["orbitals"] = None
        if has_theory:
            tables["dmet"]["weak_weights"] = WEAK_WEIGHTS
        if "active" in tables:
            tables["active"]["nevpt2"] = False
    if reader.version < 8:
        tables["dmet"]["stability"] = tables["fit"]["triplet_pairs"] = False
        if "shape" in tables["system"]:
            tables["system"] = {"field": None} | tables["system"]
    if reader.version < 6:
        tables["dmet"]["weak_pairs"] = "mp2" if has_theory else "screened"
    if (
        reader.version < 7
        and tables["dmet"].get("theory")
        and tables["dmet"].get("domains") is None
    ):
        tables["dmet"]["domains"] = _had_domains(reader)
    if reader.version < 5:
        for name in LACKING.keys() - ({"active"} - tables.keys()):
            tables[name] = LACKING[name] | tables.get(name, {})
        _spell_out_defaults(tables, reader)
        fit = tables["fit"]
        if fit["region"] == "impurity" and not tables["mean_field"]["pairing"]:
            fit["smearing_beta"] = fit.get("smearing_beta") or _thermal_beta(reader)
    return tables


def _had_domains(reader: Reader) -> bool | None:
    """Up to format 6, only long molecules got them. None if no clusters are chosen yet."""
    fields = {name.rpartition("/")[2] for name in reader.header["checksums"]}
    return "domain" in fields if "counts" in fields else None


def _spell_out_defaults(tables: Tables, reader: Reader) -> None:
    """Up to format 4, a key that was left open had a meaning that now needs a value of its own."""
    system, has_theory = tables["system"], tables["dmet"]["theory"] or "active" in tables
    kind, fitting = system["kind"], system.get("density_fitting")
    is_unchecked = _began_unchecked(reader)
    if kind in ("crystal", "pyscf"):
        system["as_typed"] = is_unchecked
    rule = "pyscf" if is_unchecked else "free-atom"
    if fitting is True or kind == "crystal" and not fitting:
        system["density_fitting"] = rule
    if has_theory and kind in ("molecule", "pyscf") and not system.get("correlation_fitting"):
        system["correlation_fitting"] = rule
    if kind == "molecule" and system.get("point_charges"):
        system["point_charges_of"] = "all"
    elif kind == "molecule":
        system["point_charges"] = []  # those of a Gaussian input were left out
    if kind == "lattice" and any(system.get(key) is not None for key in ("J", "U_prime")):
        system["sites"] = system.get("sites") or [0] * _orbitals_of_a_cell(system, reader)


def _began_unchecked(reader: Reader) -> bool:
    """Up to format 3, a run had PySCF's auxiliary sets, and a crystal as it was typed. Format 4
    went on with such a run, and recorded that only by a warning in the log and the results."""
    records = (reader.path.with_name(name) for name in (LOG, RESULTS))
    texts = (path.read_text(errors="replace") for path in records if path.is_file())
    return reader.version < 4 or any(UNCHECKED in " ".join(text.split()) for text in texts)


def _orbitals_of_a_cell(system: Tables, reader: Reader) -> int:
    parts = 2 if "state/mean_field/charges" in reader.header["checksums"] else 1  # spin orbitals
    return sum(map(len, reader.header["fragments"])) // math.prod(system["shape"]) // parts


def _thermal_beta(reader: Reader) -> float:
    """The fit over the impurity kept a thermal state, at 1000 over the largest element of the Fock
    matrix between two fragments."""
    mean_field, fragments = reader.arrays("state/mean_field/"), reader.header["fragments"]
    labels = np.repeat(range(len(fragments)), list(map(len, fragments)))
    owners = labels[np.argsort(np.concatenate(fragments))]
    cell = mean_field["translations/orbitals"].reshape(-1, mean_field["fock"].shape[-1])[0]
    return 1000 / (
        float(np.abs(mean_field["fock"][0] * (owners[:, None] != owners[cell])).max()) or 1
    )


@dataclass(frozen=True)
class StoredSettings:
    """Those of the run in a folder. Call this with the index of a scan's point, or with None."""

    folder: Path

    def __call__(self, point: int | None) -> Tables:
        folder = self.folder if point is None else point_folder(self.folder, point)
        own = next(_readers(folder), None)
        return settings_of(own) if own else self._of_the_others

    def begun(self) -> Tables:
        """Those of any calculation that has a checkpoint in this folder or below it."""
        reader = next(_readers(self.folder), None) or self._first_below()
        return settings_of(reader) if reader else {}

    def _first_below(self) -> Reader | None:
        folders = filter(Path.is_dir, ownership.contents(self.folder))
        return next((each for folder in folders for each in _readers(folder)), None)

    @cached_property
    def _of_the_others(self) -> Tables:
        """A calculation that has not begun must match those of its job that have. It needs help
        with that only if they began under the defaults of an older release."""
        reader = self._first_below()
        if not reader or first_format(reader) == FORMAT_VERSION:
            return {}
        tables = settings_of(reader)
        if "shape" not in tables["system"]:  # each frame and each monomer has its own
            tables["system"] |= {"charge": None, "spin": None}
        return tables


def _readers(folder: Path) -> Iterator[Reader]:
    for name in (CHECKPOINT, PREVIOUS):
        with suppress(Damaged):
            yield Reader(folder / name, header_only=True)

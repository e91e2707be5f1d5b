"""What a run returns, and the record of it that results.json holds."""

import platform
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.parallel.crew import JobTime
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.version import __version__

Record = dict[str, Any]

# Every result has these keys of docs/results.md. They are None unless something gives them a value.
KEYS = (
    *("energy", "energy_per_site", "energies", "error_estimate", "mean_field_energy"),
    *("correlation_energies", "error_estimates", "levels", "clusters", "active"),
    *(
        "basis_correction",
        "basis_limit",
        "basis_error",
        "interaction_energy",
        "interaction",
        "forces",
        "files",
    ),
    *("verdict", "mismatch", "gap", "observables", "composition", "geometry", "bands"),
    *("spectra", "solutions", "extrapolation"),
    *("excitation_energies", "excited", "optimization", "thermo"),
)


@dataclass(frozen=True)
class Result:
    """Every key of results.json is an attribute, such as `energy`, `converged` or `iterations`.

    `density`, `rdm1`, `fock` and `potential` are the final matrices (nspin, norb, norb) in the
    local orbitals. A scan's `points` are results themselves.
    """

    record: dict[str, Any]
    matrices: dict[str, Array] = field(default_factory=dict)  # by cell
    translations: Translations | None = None
    points: tuple["Result", ...] = ()

    def __getattr__(self, name: str) -> Any:
        known = vars(self)  # not attribute access: this also runs on a half-unpickled object
        if name in known.get("record", ()):
            return known["record"][name]
        if name in known.get("matrices", ()):
            return known["translations"].expand(known["matrices"][name])
        raise AttributeError(f"this result has no {name!r}")

    def __repr__(self) -> str:
        what = (
            f"{len(self.points)} points" if self.points else f"energy={self.record.get('energy')!r}"
        )
        return f"Result({what}, status={self.status!r})"

    def with_keys(self, **keys: Any) -> "Result":
        """The same with other values for some keys. A `status` also sets `converged`."""
        converged = {"converged": keys["status"] == "converged"} if "status" in keys else {}
        return replace(self, record=self.record | converged | keys)


def empty(status: str) -> Result:
    """The result of a run that has found nothing."""
    lists: Record = {"iterations": [], "holes": [], "warnings": []}
    first = {"converged": status == "converged", "status": status}
    return Result(first | dict.fromkeys(KEYS) | {"n_iterations": 0} | lists)


def provenance(settings: Settings, ranks: int) -> dict[str, Any]:
    loaded = [name for name in ("numpy", "scipy", "pyscf", "h5py", "mpi4py") if name in sys.modules]
    versions = {name: sys.modules[name].__version__ for name in loaded}
    return {
        "input": settings.model_dump(mode="json"),
        "versions": {"dmet_mpi": __version__, "python": platform.python_version(), **versions},
        "ranks": ranks,
    }


@dataclass(frozen=True)
class ImpurityTime:
    fragment: int
    rank: int
    threads: int
    seconds: float
    orbitals: int | None = None  # of the impurity; format 1 lacks it
    ranks: int = 1  # that shared it, from `rank` on


def work_done(
    laps: Mapping[str, float], times: Mapping[int, JobTime], sizes: Mapping[int, int], ranks: int
) -> Record:
    """The fields of an iteration's record that say where its time went."""
    seconds = np.zeros(ranks)
    for each in times.values():
        seconds[each.rank : each.rank + each.ranks] += each.seconds
    return {
        "timings": {**laps, "total": sum(laps.values())},
        "rank_seconds": seconds.tolist(),
        "impurities": [
            ImpurityTime(i, orbitals=sizes.get(i), **vars(times[i])) for i in sorted(times)
        ],
    }

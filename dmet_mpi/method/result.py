"""What a run returns, and the record of it that results.json holds."""

import platform
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.dmet.diagnostics import run_warnings
from dmet_mpi.dmet.loop import Loop
from dmet_mpi.dmet.state import Iteration, State
from dmet_mpi.errors import DmetError
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.properties.observables import observables
from dmet_mpi.symmetry.translations import Translations
from dmet_mpi.systems.base import Hamiltonian
from dmet_mpi.version import __version__

OF_THEORY = ("correlation_energies", "error_estimates", "levels", "clusters", "active")
ADDED_LATER = ("basis_limit", "interaction_energy", "interaction", "forces", "files")
UNKNOWN = (  # of a run that failed
    "energy",
    "energy_per_site",
    "energies",
    "error_estimate",
    "mean_field_energy",
    "verdict",
    "mismatch",
    "gap",
    "observables",
    "composition",
    *OF_THEORY,
    *ADDED_LATER,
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


def describe_run(
    loop: Loop, state: State, status: str, warnings: Sequence[str], job: dict[str, Any]
) -> Result:
    """The result so far. `warnings` and the keys in `job` come from outside the loop."""
    fragmentation = loop.fragmentation
    own = fragmentation.hamiltonian.observables
    iterations = [
        _iteration_record(each, fragmentation.hamiltonian.n_sites) for each in state.iterations
    ]
    last: dict[str, Any] = iterations[-1] if iterations else {}
    gaps = [fit["gap"] for fit in last.get("fits", ()) if fit["gap"] is not None]
    potential = loop.update.correlation_potential(state.update)
    has_bands = loop.rule.finished(state) and (gaps or last["verdict"] != "unmatched")
    high_level = state.high_level if loop.route.has_rdms else None
    record = {
        "converged": status == "converged",
        "status": status,
        "energy": last.get("energy"),
        "energy_per_site": last.get("energy_per_site"),
        "energies": last.get("energies"),
        "error_estimate": last.get("error_estimate"),
        **dict.fromkeys((*OF_THEORY, *ADDED_LATER)),
        **(state.iterations and state.iterations[-1].correlation or {}),
        "mean_field_energy": state.mean_field.energy,
        "n_iterations": len(iterations),
        "verdict": last.get("verdict"),
        "mismatch": last.get("mismatch"),
        "gap": min(gaps, default=None),
        "holes": [fit["holes"] for fit in last.get("fits", ())],
        "warnings": [*warnings, *state.mean_field.warnings, *run_warnings(loop, state, status)],
        "observables": high_level
        and observables(fragmentation, high_level, loop.route.energy, loop.rule.finished(state))
        | {"quasiparticle_gap": min(gaps, default=None)},
        "iterations": iterations,
        "fragments": [
            fragmentation.spins.spatial(each).tolist() for each in fragmentation.fragments
        ],
        "composition": None if loop.route.has_rdms else _composition(fragmentation.hamiltonian),
        "geometry": own.geometry(),
        "bands": own.bands(state.mean_field, state.fock + potential, state.density)
        if has_bands
        else None,
        **job,
    }
    matrices = {"density": state.density, "fock": state.fock, "potential": potential}
    if high_level:
        matrices["rdm1"] = high_level.rdm1
    return Result(record, matrices, fragmentation.cells)


def _composition(hamiltonian: Hamiltonian) -> dict[str, Any]:
    """Of a molecule without its ghosts, or of one cell of a crystal."""
    cells, geometry = hamiltonian.n_unit_cells, hamiltonian.observables.geometry()
    atoms = Counter(name for name in hamiltonian.site_names if "-" not in name)
    return {
        "atoms": {element: count // cells for element, count in atoms.items()},
        "electrons": sum(hamiltonian.nelec) / cells,
        "supercell_volume": geometry and cells * abs(np.linalg.det(geometry["vectors"])),
    }


def failed(error: DmetError) -> Result:
    record: dict[str, Any] = {"converged": False, "status": "failed", "error": str(error)}
    record |= dict.fromkeys(UNKNOWN)
    return Result(record | {"n_iterations": 0, "iterations": [], "holes": [], "warnings": []})


def provenance(settings: Settings, ranks: int) -> dict[str, Any]:
    loaded = [name for name in ("numpy", "scipy", "pyscf", "h5py", "mpi4py") if name in sys.modules]
    versions = {name: sys.modules[name].__version__ for name in loaded}
    return {
        "input": settings.model_dump(mode="json"),
        "versions": {"dmet_mpi": __version__, "python": platform.python_version(), **versions},
        "ranks": ranks,
    }


def _iteration_record(iteration: Iteration, sites: int | None) -> dict[str, Any]:
    record = iteration.as_json()
    del record["correlation"]
    return record | {
        "energy_per_site": iteration.energy / sites if sites else None,
        "mismatch": iteration.mismatch,
        "verdict": iteration.verdict,
        "occupations": [fit.pop("occupations") for fit in record["fits"]],
    }

"""What a run returns, and the record of it that results.json holds."""

import platform
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.diagnosis import run_warnings
from dmet_mpi.embedding.observables import observables
from dmet_mpi.loop import Loop
from dmet_mpi.state import Iteration, State
from dmet_mpi.systems import Translations
from dmet_mpi.version import __version__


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
    loop: Loop,
    state: State,
    status: str,
    warnings: Sequence[str],
    ranks: int,
    timings: dict[str, float],
) -> Result:
    """The result so far. `warnings` are those from outside the mean field and the loop."""
    system = loop.layout.system
    sites = system.norb if system.lattice_shape else None
    iterations = [_iteration_record(iteration, sites) for iteration in state.iterations]
    last: dict[str, Any] = iterations[-1] if iterations else {}
    gaps = [fit["gap"] for fit in last.get("fits", ()) if fit["gap"] is not None]
    record = {
        "converged": status == "converged",
        "status": status,
        "energy": last.get("energy"),
        "energy_per_site": last.get("energy_per_site"),
        "mean_field_energy": state.mean_field.energy,
        "n_iterations": len(iterations),
        "verdict": last.get("verdict"),
        "mismatch": last.get("mismatch"),
        "gap": min(gaps, default=None),
        "holes": [fit["holes"] for fit in last.get("fits", ())],
        "warnings": [
            *warnings,
            *state.mean_field.warnings,
            *run_warnings(loop.layout, state, status),
        ],
        "observables": observables(loop.layout, state.high_level) if state.high_level else None,
        "iterations": iterations,
        "fragments": [fragment.tolist() for fragment in loop.layout.fragments],
        "timings": timings,
        **provenance(loop.settings, ranks),
    }
    matrices = {
        "density": state.density,
        "fock": state.fock,
        "potential": loop.low_level.potential(state.branches),
    }
    if state.high_level:
        matrices["rdm1"] = state.high_level.rdm1
    return Result(record, matrices, loop.layout.cells)


def provenance(settings: Any, ranks: int) -> dict[str, Any]:
    loaded = [name for name in ("numpy", "scipy", "pyscf", "h5py", "mpi4py") if name in sys.modules]
    versions = {name: sys.modules[name].__version__ for name in loaded}
    return {
        "input": settings.model_dump(mode="json"),
        "versions": {"dmet_mpi": __version__, "python": platform.python_version(), **versions},
        "ranks": ranks,
    }


def _iteration_record(iteration: Iteration, sites: int | None) -> dict[str, Any]:
    record = vars(iteration) | {
        "energy_per_site": iteration.energy / sites if sites else None,
        "mismatch": iteration.mismatch,
        "verdict": iteration.verdict,
        "occupations": [fit["occupations"] for fit in iteration.fits],
    }
    record["fits"] = [
        {k: v for k, v in fit.items() if k != "occupations"} for fit in iteration.fits
    ]
    return record

"""The Python interface. These functions raise exceptions; they never exit or take over signals."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dmet_mpi.application import Request, execute
from dmet_mpi.errors import DmetWarning
from dmet_mpi.parallel.launch import world
from dmet_mpi.parallel.signals import StopRequest
from dmet_mpi.parallel.team import Team
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.result import Result
from dmet_mpi.settings import external_calculation, external_settings, load_input
from dmet_mpi.settings.calculation import Input
from dmet_mpi.systems import System

PathLike = str | os.PathLike[str]
FRAGMENT_KEYS = ("atoms", "orbitals", "atoms_per_fragment", "orbitals_per_fragment", "symmetry")
SYSTEM_KEYS = ("localization", "pre_orthogonalization")


def run(
    source: PathLike | Mapping[str, Any],
    *,
    comm: Any = None,
    output: PathLike | None = None,
    restart: bool = False,
    overwrite: bool = False,
    overrides: Sequence[str] = (),
    solver: Any = None,
    verbose: bool = False,
) -> Result:
    """Run an input file, or a dictionary of its tables.

    Every rank of `comm` (default: MPI's world under a launcher) must call this, and every rank gets
    the result or the exception. Files are written only if `output` names a folder. `overrides` are
    `KEY=VALUE` as for `--set`. `solver` replaces the input's: a name, a function or a `Solver`
    class, or a list with one for each fragment.
    """
    request = Request(lambda: load_input(source, overrides), solvers=_solver_list(solver))
    return _execute(request, comm, output, restart, overwrite, verbose)


def from_pyscf(
    mf: Any,
    *,
    solver: Any = "fci",
    fit: str | Mapping[str, Any] = "alm",
    comm: Any = None,
    output: PathLike | None = None,
    restart: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
    **keys: Any,
) -> Result:
    """Run DMET on a converged PySCF RHF, UHF or ROHF object; only the root's is looked at.

    `keys` are those of `[fragments]` (such as `atoms=[[0, 1], [2, 3]]`), `localization` and
    `pre_orthogonalization`, or whole tables (`dmet={"max_iterations": 20}`). `fit` and `solver` are
    methods or tables; for the rest, see `run`.
    """
    systems: list[System] = []

    def read() -> Input:
        from dmet_mpi.systems.external import system_from_pyscf

        tables = _tables(keys, solver, fit)
        system = system_from_pyscf(mf, external_settings(tables["system"]))
        tables["mean_field"] = {**tables.get("mean_field", {}), "method": system.method}
        calculation = external_calculation(tables, system.orbital_sites, system.nelec)
        systems.append(system)
        return Input(calculation.settings, (calculation,))

    own = None if isinstance(solver, Mapping) or _all_names(solver) else _solver_list(solver)
    return _execute(
        Request(read, lambda _: systems[0], own), comm, output, restart, overwrite, verbose
    )


def _tables(keys: Mapping[str, Any], solver: Any, fit: Any) -> dict[str, Any]:
    tables = {
        name: value for name, value in keys.items() if name not in FRAGMENT_KEYS + SYSTEM_KEYS
    }
    tables["system"] = {"kind": "pyscf"} | {key: keys[key] for key in SYSTEM_KEYS if key in keys}
    tables["fragments"] = {
        **tables.get("fragments", {}),
        **{k: keys[k] for k in FRAGMENT_KEYS if k in keys},
    }
    tables["fit"] = fit if isinstance(fit, Mapping) else {"method": fit}
    if isinstance(solver, Mapping) or _all_names(solver):
        tables["solver"] = solver if isinstance(solver, Mapping) else {"method": solver}
    return tables


def _solver_list(solver: Any) -> list[Any] | None:
    return (
        None if solver is None else list(solver) if isinstance(solver, list | tuple) else [solver]
    )


def _all_names(solver: Any) -> bool:
    return all(isinstance(each, str) for each in _solver_list(solver) or ())


def _execute(
    request: Request,
    comm: Any,
    output: PathLike | None,
    restart: bool,
    overwrite: bool,
    verbose: bool,
) -> Result:
    folder = None if output is None else Path(output)
    request = replace(request, output=folder, restart=restart, overwrite=overwrite, verbose=verbose)
    team = Team(world() if comm is None else comm, StopRequest())
    result = execute(request, team, Threads())
    if team.rank == 0 and not verbose:
        for warning in result.warnings:
            warnings.warn(warning, DmetWarning, stacklevel=3)
    return result

"""The Python interface. These functions raise exceptions; they never exit or take over signals."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dmet_mpi.driver.execute import Request, execute
from dmet_mpi.driver.plan import OwnParts
from dmet_mpi.driver.result import Result
from dmet_mpi.embedding.baths.base import Bath
from dmet_mpi.errors import DmetWarning
from dmet_mpi.input import external_calculation, external_settings, load_input
from dmet_mpi.input.build import UpdateFactory, molecule_options
from dmet_mpi.input.calculation import Input
from dmet_mpi.parallel.executor import Executor
from dmet_mpi.parallel.launch import world
from dmet_mpi.parallel.signals import StopRequest
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.parallel.worker import Worker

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
    bath: Bath | None = None,
    update: UpdateFactory | None = None,
) -> Result:
    """Run an input file, or a dictionary of its tables.

    Every rank of `comm` (default: MPI's world under a launcher) must call this, and every rank gets
    the result or the exception. Files are written only if `output` names a folder. `overrides` are
    `KEY=VALUE` as for `--set`. `solver` replaces the input's: a name, a function or a `Solver`
    class, or a list with one for each fragment. So do a `bath` object and an `update` class.
    """
    own, folder = OwnParts(_solver_list(solver), bath, update), _path(output)
    read = partial(load_input, source, overrides)
    return _execute(Request(read, own, folder, restart, overwrite, verbose=verbose), comm)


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
    bath: Bath | None = None,
    update: UpdateFactory | None = None,
    **keys: Any,
) -> Result:
    """Run DMET on a converged PySCF RHF, UHF or ROHF object; only the root's is looked at.

    `keys` are those of `[fragments]` (such as `atoms=[[0, 1], [2, 3]]`), `localization` and
    `pre_orthogonalization`, or whole tables (`dmet={"max_iterations": 20}`). `fit` and `solver` are
    methods or tables; for the rest, see `run`.
    """

    def read() -> Input:
        from dmet_mpi.hamiltonians.pyscf_object import hamiltonian_of

        tables = _tables(keys, solver, fit)
        ours = hamiltonian_of(mf, molecule_options(external_settings(tables["system"])))
        method = "rhf" if ours.given and len(ours.given.density) == 1 else "uhf"
        tables["mean_field"] = {**tables.get("mean_field", {}), "method": method}
        calculation = external_calculation(tables, ours.orbital_sites, ours.nelec, ours)
        return Input(calculation.settings, (calculation,))

    solvers = None if isinstance(solver, Mapping) or _all_names(solver) else _solver_list(solver)
    own, folder = OwnParts(solvers, bath, update), _path(output)
    return _execute(Request(read, own, folder, restart, overwrite, verbose=verbose), comm)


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


def _path(output: PathLike | None) -> Path | None:
    return None if output is None else Path(output)


def _execute(request: Request, comm: Any) -> Result:
    executor = Executor[Worker](world() if comm is None else comm, StopRequest())
    result = execute(request, executor, Threads())
    if executor.rank == 0 and not request.verbose:
        for warning in result.warnings:
            warnings.warn(warning, DmetWarning, stacklevel=3)
    return result

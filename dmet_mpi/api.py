"""The Python interface. These functions raise exceptions; they never exit or take over signals."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dmet_mpi.dmet.baths.base import Bath
from dmet_mpi.dmet.parts import UpdateFactory
from dmet_mpi.errors import DmetWarning, InputError
from dmet_mpi.input import load_input
from dmet_mpi.input.calculation import Calculation, Input
from dmet_mpi.input.pyscf_object import pyscf_calculation
from dmet_mpi.input.settings.bare_accuracy import with_mp2_bath
from dmet_mpi.input.settings.schema import TABLES, FragmentSettings
from dmet_mpi.input.settings.stored import Stored, with_stored
from dmet_mpi.input.systems.lattice.checks import GENERAL_SOLVERS
from dmet_mpi.mean_field.terms import Term
from dmet_mpi.method.own_parts import OwnParts
from dmet_mpi.method.result import Result
from dmet_mpi.parallel.executor import Executor
from dmet_mpi.parallel.launch import world
from dmet_mpi.parallel.signals import StopRequest
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.spelling import match
from dmet_mpi.workflows.base import Workflow
from dmet_mpi.workflows.execute import Request, execute

PathLike = str | os.PathLike[str]
# The keywords of `from_pyscf` that are single keys of a table.
KEYS = {
    "system": ("localization", "pre_orthogonalization", "frozen_core", "correlation_fitting"),
    "fragments": tuple(FragmentSettings.model_fields),
    "dmet": ("theory", "accuracy"),
    "output": ("files",),
}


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
    terms: Sequence[Term] = (),
    forces: bool = False,
    workflow: Callable[[Calculation], Workflow] | None = None,
) -> Result:
    """Run an input file, or a dictionary of its tables.

    Every rank of `comm` (default: MPI's world under a launcher) must call this, and every rank gets
    the result or the exception. Files are written only if `output` names a folder. `overrides` are
    `KEY=VALUE` as for `--set`. `solver` replaces the input's: a name, a function or a `Solver`
    class, or a list with one for each fragment. So do a `bath` object and an `update` class.
    `terms` are added to a molecule's mean field. With `forces`, the result has those too.
    `workflow` is given the input's calculation, and returns a `Workflow` to run in its place.
    """
    own, folder = OwnParts(_solver_list(solver), bath, update, tuple(terms)), _path(output)
    is_general = all(each in GENERAL_SOLVERS for each in own.solvers or ())
    allows_ghf = is_general and not (bath or update)
    read = partial(
        load_input, source, overrides, None, allows_ghf=allows_ghf, has_own_method=own.has_method
    )
    request = Request(
        read, own, folder, restart, overwrite, verbose=verbose, forces=forces, workflow=workflow
    )
    return _execute(request, comm)


def from_pyscf(
    mf: Any,
    *,
    solver: Any = None,
    fit: str | Mapping[str, Any] | None = None,
    comm: Any = None,
    output: PathLike | None = None,
    restart: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
    bath: Bath | str | Mapping[str, Any] | None = None,
    update: UpdateFactory | None = None,
    **keys: Any,
) -> Result:
    """Run DMET on a converged PySCF RHF, UHF or ROHF object; only the root's is looked at.

    `keys` are those of `[fragments]` (as in `atoms=[[0, 1], [2]]`), `theory`, `accuracy`,
    `localization`, `pre_orthogonalization`, `frozen_core`, `correlation_fitting` and `files`, or
    whole tables (`dmet={"max_iterations": 20}`).
    `bath`, `fit` and `solver` are methods or tables; for the rest, see `run`.
    """

    def read(_: object, stored: Stored) -> Input:
        tables = _tables(keys, choices)
        tables = with_mp2_bath(tables) if own.has_method else tables
        calculation = pyscf_calculation(mf, with_stored(tables, stored(None)))
        return Input(calculation.settings, (calculation,))

    solvers = None if isinstance(solver, Mapping) or _all_names(solver) else _solver_list(solver)
    choices = {
        "fit": fit,
        "solver": None if solvers else solver,
        "bath": None if isinstance(bath, Bath) else bath,
    }
    own, folder = OwnParts(solvers, bath if isinstance(bath, Bath) else None, update), _path(output)
    return _execute(Request(read, own, folder, restart, overwrite, verbose=verbose), comm)


def _tables(keys: Mapping[str, Any], choices: Mapping[str, Any]) -> dict[str, Any]:
    """`choices` are tables, or only their methods."""
    names = ["system", *TABLES, *(key for own in KEYS.values() for key in own)]
    tables = {match(name, names) or name: x for name, x in keys.items() if x is not None}
    if len(tables) < sum(x is not None for x in keys.values()):
        raise InputError("from_pyscf: two of the keywords differ only in their spelling; keep one")
    for name, own in KEYS.items():
        given = {key: tables.pop(key) for key in own if key in tables}
        if given := given | ({"kind": "pyscf"} if name == "system" else {}):
            if not isinstance(table := tables.get(name, {}), Mapping):
                raise InputError(f"{name}: must be a dictionary of keys, not {table!r}")
            tables[name] = {**table, **given}
    return tables | {k: v if isinstance(v, Mapping) else {"method": v} for k, v in choices.items()}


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

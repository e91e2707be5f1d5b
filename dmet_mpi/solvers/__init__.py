"""Impurity solvers behind one interface. A solver's module is imported when it is chosen."""

from pkgutil import resolve_name

from dmet_mpi.errors import InputError
from dmet_mpi.solvers.base import (
    SLICES,
    Context,
    Impurity,
    Solution,
    Solver,
    SolverOptions,
    WaveFunction,
)
from dmet_mpi.solvers.custom import SolverFunction, wrap_function
from dmet_mpi.solvers.rdms import spin_square

__all__ = [
    "SLICES",
    "Context",
    "Impurity",
    "Solution",
    "Solver",
    "SolverChoice",
    "SolverOptions",
    "WaveFunction",
    "solver_class",
    "spin_square",
]

SolverChoice = str | type[Solver] | SolverFunction

_CLASSES = {
    "fci": "fci.solver:FciSolver",
    "ccsd": "ccsd.solver:CcsdSolver",
    "mp2": "mp2:Mp2Solver",
    "hf": "hf:HfSolver",
    "dmrg": "dmrg.solver:DmrgSolver",
}


def solver_class(choice: SolverChoice) -> type[Solver]:
    """The solver for a name, a subclass of `Solver`, or a plain function (see `custom`)."""
    if isinstance(choice, str) and choice in _CLASSES:
        return resolve_name(f"{__name__}.{_CLASSES[choice]}")
    if isinstance(choice, type) and issubclass(choice, Solver):
        return choice
    if callable(choice) and not isinstance(choice, type):
        return wrap_function(choice)
    raise InputError(
        f"solver.method: {choice!r} is not a solver. Give one of {', '.join(_CLASSES)}, a subclass"
        " of Solver, or a function f(h1, eri, nelec) that returns (energy, rdm1, rdm2)."
    )

"""Self-consistent density matrix embedding under MPI. Importing this starts no MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dmet_mpi.errors import DmetError, DmetWarning, InputError
from dmet_mpi.version import __version__

if TYPE_CHECKING:
    from dmet_mpi.api import from_pyscf, run
    from dmet_mpi.calculator import Calculator
    from dmet_mpi.dmet.baths.base import Bath, EmbeddingBasis
    from dmet_mpi.dmet.updates.base import Step, Update
    from dmet_mpi.fitting.public import Fit, fit_density
    from dmet_mpi.mean_field.terms import Term
    from dmet_mpi.method.result import Result
    from dmet_mpi.properties.comparison import Difference, compare
    from dmet_mpi.workflows.base import Part, Workflow

__all__ = [
    "Bath",
    "Calculator",
    "Difference",
    "DmetError",
    "DmetWarning",
    "EmbeddingBasis",
    "Fit",
    "InputError",
    "Part",
    "Result",
    "Step",
    "Term",
    "Update",
    "Workflow",
    "__version__",
    "compare",
    "fit_density",
    "from_pyscf",
    "run",
]

# Loaded on first use: the command line sets up threads before numpy is imported.
_HOMES = {
    "run": "api",
    "from_pyscf": "api",
    "Calculator": "calculator",
    "compare": "properties.comparison",
    "Difference": "properties.comparison",
    "Result": "method.result",
    "Bath": "dmet.baths.base",
    "EmbeddingBasis": "dmet.baths.base",
    "Step": "dmet.updates.base",
    "Update": "dmet.updates.base",
    "Part": "workflows.base",
    "Workflow": "workflows.base",
    "Term": "mean_field.terms",
    "Fit": "fitting.public",
    "fit_density": "fitting.public",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dmet_mpi' has no attribute {name!r}")
    return getattr(import_module(f"dmet_mpi.{_HOMES[name]}"), name)

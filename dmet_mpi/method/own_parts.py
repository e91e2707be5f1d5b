"""The parts that a Python caller gives, and how a restart recognises them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from os import PathLike, fspath
from typing import Any

import numpy as np

from dmet_mpi.mean_field.terms import Term
from dmet_mpi.solvers import SolverChoice

DEPTH = 5  # of the objects within a parameter that are looked into; they may refer to each other


@dataclass(frozen=True)
class OwnParts:
    """These stand in place of the input's choices."""

    solvers: Sequence[SolverChoice] | None = None  # one for each fragment, or one for all
    bath: Any = None  # a `Bath`
    update: Any = None  # what makes an `Update`
    terms: Sequence[Term] = ()  # which are added to the mean field

    @property
    def has_method(self) -> bool:
        return bool(self.solvers or self.bath or self.update)

    def parameters(self) -> dict[str, Any]:
        """The parameters of the bath and the terms, and the arguments that `functools.partial` has
        bound to the update and the solvers, in a form that a checkpoint's header can hold."""
        bath = self.bath.restart_parameters() if self.bath else {}
        found = {f"bath.{name}": value for name, value in bath.items()}
        for k, term in enumerate(self.terms):
            found[f"terms[{k}]"] = [name_of(term), term.restart_parameters()]
        solvers = {f"solver[{k}]": each for k, each in enumerate(self.solvers or ())}
        others = {"update": self.update} | solvers
        found |= {name: part for name, part in others.items() if isinstance(part, partial)}
        return {name: _plain(value, DEPTH) for name, value in found.items()}


def name_of(part: Any) -> str:
    """The name of a solver, a bath or an update."""
    return part if isinstance(part, str) else getattr(part, "__name__", type(part).__name__)


def _plain(value: Any, depth: int) -> Any:
    """A value as JSON that is the same in every process. Arrays are hashed."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float | complex):
        return value if isinstance(value, float) and np.isfinite(value) else repr(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        # Six digits of each number, as the last bits differ between machines.
        mantissas, exponents = np.frexp(value.astype(complex).ravel().view(float))
        numbers = np.ldexp(mantissas.round(6), exponents) + 0.0
        return f"array {value.shape} {hashlib.sha256(numbers.tobytes()).hexdigest()[:12]}"
    if isinstance(value, PathLike):
        return fspath(value)
    if not depth or hasattr(value, "__name__"):
        return name_of(value)
    if isinstance(value, partial):
        return _plain([value.func, *value.args, value.keywords], depth)
    if isinstance(value, Mapping):
        return {str(key): _plain(each, depth - 1) for key, each in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(each, depth - 1) for each in value]
    if isinstance(value, set | frozenset):
        return sorted((_plain(each, depth - 1) for each in value), key=repr)
    names = (
        [f.name for f in fields(value)] if is_dataclass(value) else getattr(value, "__dict__", ())
    )
    return [name_of(value), {name: _plain(getattr(value, name), depth - 1) for name in names}]

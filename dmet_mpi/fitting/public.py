"""`fit_density`: the fit on plain arrays, for people with a DMET code of their own."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmet_mpi.common import Array, silent
from dmet_mpi.errors import DmetWarning, InputError
from dmet_mpi.fitting.gradient import Hyperparameters
from dmet_mpi.fitting.methods import METHODS, FitOptions, judge, solve
from dmet_mpi.fitting.problem import Blocks, Problem
from dmet_mpi.fitting.result import Assessment, Branch
from dmet_mpi.numerics.tensors import adjoint, symmetrized

ASYMMETRY = 1e-7  # allowed, relative to the largest element


@dataclass(frozen=True)
class Fit(Assessment):
    """The fitted projector and what was proved of it. docs/fits.md describes the fields."""

    density: Array  # (norb, norb)
    potential: Array  # (norb, norb), block diagonal
    steps: int
    new_branch: bool
    branch: Branch = field(repr=False)


def fit_density(
    fock: ArrayLike,
    blocks: Sequence[ArrayLike] | Array,
    fragments: Sequence[ArrayLike] | Array,
    n_occupied: int,
    method: str = "alm",
    *,
    previous: Fit | None = None,
    tolerance: float | None = None,
    **hyperparameters: Any,
) -> Fit:
    """For one spin, minimise Tr(fock D) over projectors of rank `n_occupied` with these blocks.

    `fragments` are lists of orbital indices that cover each orbital once, and `blocks[x]` is the
    wanted `D[fragments[x]][:, fragments[x]]`. `method` is "alm", "cvx", "ls" or "alm-gradient";
    only the last has hyperparameters. `previous`, a fit of nearby blocks, is the branch to follow.
    If `fock` or a block has a complex type, D is sought among the complex Hermitian projectors.
    Raises `InputError`, a `ValueError`, for bad arguments, and warns if the blocks stay unmatched.
    """
    matrix = _hermitian(fock, "fock")
    indices = _fragments(fragments, len(matrix))
    wanted = _blocks(blocks, indices)
    packing = Blocks(indices, any(map(np.iscomplexobj, [matrix, *wanted])))
    whole = isinstance(n_occupied, Real | np.ndarray) and not isinstance(n_occupied, bool)
    if not whole or np.ndim(n_occupied) or n_occupied not in range(len(matrix) + 1):
        raise InputError(
            f"n_occupied must be a whole number from 0 to {len(matrix)}, not {n_occupied!r}"
        )
    problem = Problem(
        matrix[None].astype(packing.phase.dtype),
        np.ones(1, dtype=int),
        packing,
        packing.join(wanted),
        int(n_occupied),
    )
    branch = None if previous is None else _branch(previous, problem)
    options = _options(method, tolerance, hyperparameters)
    outcome = solve(problem, options, branch, silent)
    assessment = judge(problem, options, outcome)
    if assessment.warning:
        warnings.warn(assessment.warning, DmetWarning, stacklevel=2)
    return Fit(
        **vars(assessment),
        density=outcome.branch.density[0],
        potential=packing.unpack(outcome.branch.potential),
        steps=outcome.steps,
        new_branch=outcome.new_branch,
        branch=outcome.branch,
    )


def _array(value: Any, name: str, kinds: str, what: str) -> Array:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be {what}") from error
    if array.dtype.kind not in kinds or not array.size:
        raise InputError(f"{name} must be {what}")
    return array


def _hermitian(value: Any, name: str) -> Array:
    matrix = _array(value, name, "fiuc", "a matrix of numbers")
    matrix = matrix.astype(complex if np.iscomplexobj(matrix) else float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be one square matrix, not of shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} has elements that are not finite (NaN or infinite)")
    if np.abs(matrix - adjoint(matrix)).max() > ASYMMETRY * np.abs(matrix).max():
        raise InputError(f"{name} is not {'Hermitian' if np.iscomplexobj(matrix) else 'symmetric'}")
    return symmetrized(matrix)


def _fragments(fragments: Any, norb: int) -> list[Array]:
    if not np.iterable(fragments) or not (fragments := list(fragments)):
        raise InputError("fragments must be a list of lists of orbital indices")
    indices = []
    for number, fragment in enumerate(fragments):
        what = f"a list of orbital indices from 0 to {norb - 1}"
        array = _array(fragment, f"fragments[{number}]", "iu", what)
        if array.ndim != 1 or array.min() < 0 or array.max() >= norb:
            raise InputError(f"fragments[{number}] must be {what}")
        indices.append(array.astype(int))
    counts = np.bincount(np.concatenate(indices), minlength=norb)
    for wrong, fault in ((counts > 1, "overlap in"), (counts == 0, "are missing")):
        if wrong.any():
            raise InputError(f"fragments {fault} the orbitals {np.flatnonzero(wrong).tolist()}")
    return indices


def _blocks(blocks: Any, fragments: list[Array]) -> list[Array]:
    if not np.iterable(blocks) or len(blocks := list(blocks)) != len(fragments):
        raise InputError(
            f"blocks must be a list of {len(fragments)} matrices, one for each fragment"
        )
    matrices = [_hermitian(block, f"blocks[{number}]") for number, block in enumerate(blocks)]
    for number, (matrix, fragment) in enumerate(zip(matrices, fragments, strict=True)):
        if len(matrix) != len(fragment):
            raise InputError(
                f"blocks[{number}] has size {len(matrix)}, but its fragment {len(fragment)}"
            )
    return matrices


def _branch(previous: Any, problem: Problem) -> Branch:
    if (
        not isinstance(previous, Fit)
        or previous.branch.density.shape != problem.fock.shape
        or previous.branch.potential.shape != problem.target.shape
        or round(np.trace(previous.density).real) != problem.n_occupied
    ):
        raise InputError("previous must be a fit with the same fragments and n_occupied")
    return previous.branch


def _options(method: Any, tolerance: Any, hyperparameters: dict[str, Any]) -> FitOptions:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    known = {each.name: each.type for each in fields(Hyperparameters)}
    for name, value in {
        **hyperparameters,
        "tolerance": 1.0 if tolerance is None else tolerance,
    }.items():
        if name != "tolerance" and (name not in known or method != "alm-gradient"):
            raise InputError(
                f"{name} is no argument of this method; alm-gradient takes {', '.join(known)}"
            )
        whole = known.get(name) is int
        if not isinstance(value, Integral if whole else Real) or not 0 < float(value) < np.inf:
            kind = "whole number" if whole else "number"
            raise InputError(f"{name} must be a positive {kind}, not {value!r}")
    return FitOptions(method, tolerance, Hyperparameters(**hyperparameters))

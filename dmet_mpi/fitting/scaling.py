"""Units in which the fit needs no tuning."""

from dataclasses import dataclass, replace

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.fitting.problem import Problem
from dmet_mpi.numerics.tensors import adjoint

GRID = 2.0**-36  # see `_rounded`


@dataclass(frozen=True)
class Scaling:
    """f + u = unit * (f' + u') + shift, where f' couples different fragments only.

    The fragment blocks of f add a constant to Tr(f D) of every match, so they are moved into the
    potential. What is left sets the unit. Neither core levels nor the user's units enter.
    """

    unit: float
    own_blocks: Array  # of f, packed, less their mean level

    def scaled(self, potential: Array) -> Array:
        return _rounded((potential + self.own_blocks) / self.unit)

    def unscaled(self, potential: Array) -> Array:
        return potential * self.unit - self.own_blocks


def normalise(problem: Problem) -> tuple[Problem, Scaling]:
    """The problem with f', and with a target of trace N: no projector can do better than that."""
    blocks = problem.blocks
    own = problem.blocks_of(problem.fock)
    coupling = problem.hamiltonian(-own)
    own -= blocks.identity * (own @ blocks.identity / blocks.n)
    square = replace(problem, fock=coupling).objective(adjoint(coupling))
    unit = float(np.sqrt(max(square, 1e-12 * float(own @ own)) / blocks.n)) or 1.0
    missing = problem.n_occupied / problem.n_cells - problem.target @ blocks.identity
    target = problem.target + blocks.identity * (missing / blocks.n)
    if problem.symmetries:
        target = blocks.pack(problem.symmetrized(blocks.unpack(target)))
    fock = problem.symmetrized(_rounded(coupling / unit))
    return replace(problem, fock=fock, target=target), Scaling(unit, own)


def _rounded(values: Array) -> Array:
    """Drop the last bits, which a change of units alters and a non-convex search can magnify."""
    return np.round(values / GRID) * GRID

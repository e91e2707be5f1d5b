"""The one interface of all updates, and the one that changes nothing."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.dmet.state import FitSummary, State
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.fitting.problem import Blocks, Problem
from dmet_mpi.fitting.result import Assessment, Branch, Outcome, assess
from dmet_mpi.mean_field.filling import lowest_determinant

# Whether the loop ends with this iteration, if the update's own measure of change is this.
Settled = Callable[[float], bool]

ORDERED = 0.02  # a difference between the two spins' densities
GIVEN_BACK = 1e-6  # a difference between D and the 1-RDM that the solves' noise explains


@dataclass(frozen=True)
class Step:
    density: Array  # (nspin, norb, ncell): the next D
    fock: Array  # the f that `fits` refer to
    change: float  # the loop has converged once this is below `dmet.density_tolerance`
    fits: list[FitSummary]  # by spin; see `Update.compare`
    saved: Saved = field(default_factory=dict)  # the next step's `state.update`
    warnings: list[str] = field(default_factory=list)
    level_shift: float = 0.0
    tied: bool = False
    plain_steps: bool = False
    refits: int = 0
    # If the run settles here, it keeps the solution in reserve and looks for a better one.
    provisional: bool = False


class NotSmooth(Exception):
    """The iteration has no Jacobian, as when a small change of its unknowns makes D jump."""


class FixedPointMap(ABC):
    """An update whose iteration x -> g(x) can be tested for its stability. The unknowns x are real
    arrays, in a unit in which a change of 0.1 is a moderate one."""

    @abstractmethod
    def unknowns(self, state: State) -> Array | None:
        """Those from which the state's D was made. None if g says nothing there."""

    @abstractmethod
    def allowed(self, state: State) -> Callable[[Array], Array]:
        """The projector on the changes of x that an iteration could make."""

    @abstractmethod
    def at(self, state: State, unknowns: Array, progress: Progress, is_probe: bool) -> State:
        """With the D of these unknowns, and no history. A probe may raise `NotSmooth`."""

    @abstractmethod
    def image(self, state: State, fock: Array, rdm1: Array, progress: Progress) -> Array:
        """g(x), from what `Update.step` is given."""


class Update(ABC):
    """Runs on the root. All that it remembers goes into `Step.saved`, so that it can restart."""

    self_consistent = True
    alternatives: Sequence[str] = ('fit.method = "projected"',)  # advised if the run stalls

    def __init__(self, fragmentation: Fragmentation) -> None:
        self.fragmentation = fragmentation

    @abstractmethod
    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        """`fock` is that of `state.density`, and `rdm1` what the impurities made of it."""

    def correlation_potential(self, saved: Saved) -> Array:
        """The correlation potential u, as (nspin, norb, ncell)."""
        return np.zeros_like(self.fragmentation.mean_field.density)

    def continuation(self, saved: Saved) -> Saved:
        """What the next point of a scan may start from, beside D."""
        return {}

    def warnings(self, state: State) -> list[str]:
        """Warnings on the run as a whole."""
        return []

    def fixed_point_map(self, state: State) -> FixedPointMap | None:
        """That of the state's stage, if its stability can be tested."""
        return self if isinstance(self, FixedPointMap) else None

    @cached_property
    def blocks(self) -> Blocks:
        fragmentation = self.fragmentation
        return Blocks(
            [
                fragmentation.cells.column[fragmentation.fragments[i]]
                for i in fragmentation.cell_fragments
            ],
            fragmentation.cells.is_complex,
        )

    def blocks_of(self, matrices: Array) -> Array:
        """The packed blocks (nspin, m) to fit, with what the trace lacks of N spread evenly.

        Isolated fragments keep the mean field's blocks.
        """
        fragmentation, cells = self.fragmentation, self.fragmentation.cells
        held = np.zeros(self.blocks.n, dtype=bool)
        for index in fragmentation.isolated:
            held[cells.column[fragmentation.fragments[index]]] = True
        matrices = np.where(held, fragmentation.mean_field.density, matrices)
        packed = np.array([self.blocks.pack(matrix[cells.cell]) for matrix in matrices])
        free = self.blocks.identity * ~held[self.blocks.rows]
        missing = fragmentation.nelec / cells.n_cells - packed @ self.blocks.identity
        return packed + np.outer(missing / max(free.sum(), 1), free)

    def without_shifts(self, packed: Array) -> Array:
        """Packed blocks without their trace, for each species that has a Fermi level of its own."""
        for mask in self.fragmentation.spins.species(self.blocks.n):
            shift = mask[:, self.blocks.rows] * self.blocks.identity
            packed = packed - shift * np.vdot(shift, packed) / shift.sum()
        return packed

    def flipped(self, packed: Array) -> Array:
        """The image of packed blocks under the lattice's operation that exchanges the spins."""
        flip, matrices = self.fragmentation.spin_flip, Update.correlation_potential(self, {})
        assert flip is not None
        matrices[:, flip.cells.cell] = list(map(self.blocks.unpack, packed))
        return self.blocks.pack(flip.cells.moved(flip.matrix, matrices)[::-1, flip.cells.cell])

    def alike_in_both_spins(self, state: State) -> Callable[[Array], Array]:
        """The projector on the changes that keep an antiferromagnet's two sublattices alike, and so
        its shared solves. A state without moments may get any."""
        flip, density = self.fragmentation.spin_flip, state.density
        if flip is None or not flip.keeps(density) or np.ptp(density.real, axis=0).max() < ORDERED:
            return lambda change: change
        return lambda change: (change + self.flipped(change)) / 2

    def problems(self, fock: Array, target: Array) -> list[Problem]:
        """The fit of each spin to the packed blocks `target`."""
        cells = self.fragmentation.cells
        return [
            Problem(cells.hermitian_to_k(matrix), cells.weights, self.blocks, packed, int(n))
            for matrix, packed, n in zip(fock, target, self.fragmentation.nelec, strict=True)
        ]

    def ground_state(self, matrices: Array) -> Array:
        """The projector on each channel's N lowest eigenvectors that keeps the translations."""
        return lowest_determinant(self.fragmentation.cells, matrices, self.fragmentation.nelec)

    def compare(self, density: Array, fock: Array, rdm1: Array) -> list[FitSummary]:
        """How a density that was not fitted compares with the blocks of `rdm1`."""
        summaries, cells = [], self.fragmentation.cells
        for problem, matrix in zip(self.problems(fock, self.blocks_of(rdm1)), density, strict=True):
            zero = np.zeros_like(problem.target)
            outcome = Outcome(Branch(cells.hermitian_to_k(matrix), zero, zero), steps=0)
            summaries.append(summary(outcome, assess(problem, outcome, np.inf, ""), "none"))
        return summaries

    def kept(self, state: State, fock: Array, rdm1: Array, gap: float = GIVEN_BACK) -> Step | None:
        """The step that keeps D, if it and the 1-RDM are both ground states of f, and no `gap`
        sets that apart. So it is for free electrons in an open shell, where any new D is worse."""
        excess = abs(np.vdot(fock, rdm1 - state.density).real) / fock.shape[-1]
        change = float(max(excess, np.abs(fock - state.fock).max()))
        if change > GIVEN_BACK / 10:
            return None
        fits = self.compare(state.density, fock, rdm1)
        is_open = any(each.gap is not None and -GIVEN_BACK < each.gap < gap for each in fits)
        return Step(state.density, fock, change, fits) if is_open else None


class OneShot(Update):
    self_consistent = False

    def step(
        self, state: State, fock: Array, rdm1: Array, settled: Settled, progress: Progress
    ) -> Step:
        change = self.blocks.largest(self.blocks_of(rdm1) - self.blocks_of(state.density))
        return Step(
            state.density, state.fock, change, self.compare(state.density, state.fock, rdm1)
        )


def summary(outcome: Outcome, assessment: Assessment, verdict: str) -> FitSummary:
    return FitSummary(
        verdict=verdict,
        mismatch=assessment.mismatch,
        objective=assessment.objective,
        lower_bound=assessment.lower_bound,
        gap=assessment.gap if np.isfinite(assessment.gap) else None,
        holes=assessment.holes,
        occupations=assessment.occupations.round(10).tolist(),
        steps=outcome.steps,
        new_branch=outcome.new_branch,
    )

"""All that the root knows of a run between two steps. A checkpoint holds exactly this."""

from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

from dmet_mpi.common import Array, Saved
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.dmet.chemical_potential import ChemicalPotentialSearch
from dmet_mpi.embedding.electronic_state import HighLevel
from dmet_mpi.embedding.self_energy import SelfEnergy
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method.result import ImpurityTime

VERDICTS = ("none", "least-squares", "aufbau", "non-aufbau", "unmatched")  # from best to worst


@dataclass(frozen=True)
class FitSummary:
    """How one spin's D compares with the blocks; docs/results.md describes the fields."""

    verdict: str
    mismatch: float
    objective: float
    lower_bound: float
    gap: float | None
    holes: list[int]
    occupations: list[float]
    steps: int
    new_branch: bool


@dataclass(frozen=True)
class Stage:
    """The fallbacks that are in force."""

    level_shift: float = 0.0  # eta for the block fit, and the anchor's weight for `projected`
    tied: bool = False
    plain_steps: bool = False  # whether the impurity fit has given up DIIS
    refits: int = 0  # how often another fit has taken over from one that did not settle


@dataclass(frozen=True)
class Iteration:
    """The record of one finished iteration; docs/results.md describes the fields."""

    iteration: int
    energy: float
    energy_change: float | None  # per site for lattices
    density_change: float
    solver_tolerance: float
    uncertainty: float
    chemical_potentials: list[float]
    rounds: int
    fits: list[FitSummary]
    branch_changed: bool
    electron_tolerance: float = 0.0  # as the input asked; formats before 5 do not say
    anchored: bool = False  # whether f has a fixed term, from a checkpoint of format 1
    level_shift: float = 0.0
    tied: bool = False
    plain_steps: bool = False
    refits: int = 0
    provisional: bool = False
    stability: str | None = None  # "stable", "unstable" or "unknown", once a solution is tested
    growth: float | None = None
    energies: dict[str, float | None] = field(default_factory=dict)
    low_level_energy: float | None = None
    error_estimate: float | None = None
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    rank_seconds: list[float] = field(default_factory=list)
    impurities: list[ImpurityTime] = field(default_factory=list)

    @property
    def stage(self) -> Stage:
        return Stage(self.level_shift, self.tied, self.plain_steps, self.refits)

    @property
    def mismatch(self) -> float:
        return max(fit.mismatch for fit in self.fits)

    @property
    def verdict(self) -> str:
        return max((fit.verdict for fit in self.fits), key=VERDICTS.index)


@dataclass(frozen=True)
class Reserve:
    """A run that stalls may tie its fragments. Once it has converged, the solution is stored here
    and the fragments are untied. If the untied run does not converge, this is the result."""

    iteration: int
    density: Array
    fock: Array
    high_level: HighLevel
    update: Saved = field(default_factory=dict)


@dataclass(frozen=True)
class ClusterDensity:
    """The whole correlated 1-RDM of the cluster of one fragment."""

    basis: Array  # (nspin, norb, m)
    rdm1: Array  # (nspin, m, m)


@dataclass(frozen=True)
class State:
    mean_field: MeanField
    density: Array  # (nspin, norb, ncell): the low-level D that the next baths come from
    fock: Array  # the f of the last update
    update: Saved = field(default_factory=dict)  # what the update remembers
    search: ChemicalPotentialSearch | None = None  # of the iteration under way, or about to begin
    bases: dict[int, EmbeddingBasis] = field(default_factory=dict)  # the latest, by fragment
    high_level: HighLevel | None = None
    iterations: tuple[Iteration, ...] = ()
    reserve: Reserve | None = None
    self_energy: SelfEnergy | None = None  # of a lattice that has converged, if it is needed
    # This iteration's, for each fragment of the first cell. Only an update is ever shown any.
    clusters: tuple[ClusterDensity, ...] = ()

    @property
    def stage(self) -> Stage:
        return self.iterations[-1].stage if self.iterations else Stage()

    @property
    def stage_iterations(self) -> list[Iteration]:
        """The iterations since the stage last changed, or an unstable solution was left."""
        latest = reversed(self.iterations)
        same = takewhile(lambda x: x.stage == self.stage and x.stability != "unstable", latest)
        return list(same)[::-1]

    @property
    def departures(self) -> int:
        """The unstable solutions that the present fit has left."""
        own = (x for x in self.iterations if x.refits == self.stage.refits)
        return sum(each.stability == "unstable" for each in own)

    def with_last(self, **fields: Any) -> "State":
        """With other values in the record of the last iteration."""
        *earlier, last = self.iterations
        return replace(self, iterations=(*earlier, replace(last, **fields)))

    def with_reserve_taken(self) -> "State":
        assert self.high_level is not None
        now = len(self.iterations), self.density, self.fock, self.high_level, self.update
        return replace(self, reserve=Reserve(*now))

    def with_reserve_restored(self, reason: str) -> "State":
        """The reserve as the result. Its record takes the place of the last iteration's."""
        assert self.reserve is not None
        arrays, last = dict(vars(self.reserve)), self.iterations[-1]
        solution = self.iterations[arrays.pop("iteration") - 1]
        work = {name: getattr(last, name) for name in ("iteration", "rank_seconds", "impurities")}
        work |= {"warnings": [*solution.warnings, reason], "stability": "unknown"}
        record = replace(
            solution, provisional=False, timings=solution.timings | last.timings, **work
        )
        return replace(self, iterations=(*self.iterations[:-1], record), **arrays)

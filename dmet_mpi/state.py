"""All that the root knows of a run between two steps. A checkpoint holds exactly this."""

from dataclasses import dataclass, field
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.embedding.acceleration import History
from dmet_mpi.embedding.chemical_potential import Search
from dmet_mpi.embedding.partition import HighLevel
from dmet_mpi.fitting.result import Branch
from dmet_mpi.systems import MeanField

VERDICTS = ("none", "aufbau", "non-aufbau", "unmatched")  # from best to worst


@dataclass(frozen=True)
class Change:
    """What one iteration changed."""

    energy: float | None  # per site for lattices; None in the first iteration
    density: float
    uncertainty: float  # of both, where a solver truncates


@dataclass(frozen=True)
class Iteration:
    """The record of one finished iteration; docs/results.md describes its fields."""

    iteration: int
    energy: float
    energy_change: float | None  # per site for lattices
    density_change: float
    solver_tolerance: float
    uncertainty: float
    chemical_potentials: list[float]
    rounds: int
    fits: list[dict[str, Any]]
    branch_changed: bool
    warnings: list[str]
    timings: dict[str, float]
    rank_seconds: list[float]
    impurities: list[dict[str, Any]]
    anchored: bool = False

    @property
    def mismatch(self) -> float:
        return float(max(fit["mismatch"] for fit in self.fits))

    @property
    def verdict(self) -> str:
        return str(max((fit["verdict"] for fit in self.fits), key=VERDICTS.index))


@dataclass(frozen=True)
class State:
    mean_field: MeanField
    density: Array  # (nspin, norb, ncell): the low-level D that the next baths come from
    fock: Array  # the f of the last fit
    target: Array | None = None  # (nspin, m): the packed blocks that `density` was fitted to
    branches: tuple[Branch, ...] = ()  # for each spin, once there has been a fit
    anchor: Array | None = None  # subtracted from f, once the fit has lost its branch too often
    history: History | None = None
    search: Search | None = None  # of the iteration under way, or about to begin
    bases: dict[int, Array] = field(default_factory=dict)  # the latest, by fragment
    high_level: HighLevel | None = None
    iterations: tuple[Iteration, ...] = ()

    @classmethod
    def start(cls, mean_field: MeanField) -> "State":
        return cls(mean_field, mean_field.density, mean_field.fock)

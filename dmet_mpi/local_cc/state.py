"""All that the root knows of a run between two steps. A checkpoint holds exactly this."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmet_mpi.common import Array, Progress
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.local_cc.solve import ClusterSolution, LoadedCluster
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method.result import ImpurityTime


@dataclass(frozen=True)
class LocalCluster:
    """The orbitals in which some fragments are correlated, and what is known of their energy."""

    orbitals: Array  # (nspin, norb, m): the occupied and then the virtual ones of the last level
    counts: Array  # (level, nspin, 2): how many of each kind a level has
    fragment: Array  # the local orbitals whose share of the energy it gives
    members: Array  # the fragments that it stands for
    copies: int  # how often its energy counts
    is_merged: bool  # whether it is a whole molecule, with all its members' orbitals
    mp2: float | None = None  # its share of the whole MP2 energy; None if it holds all pairs itself
    doubt: float = 0.0  # the likely error of that, if it is not from the whole system's MP2
    domain: Array | None = None  # the atoms on which its integrals are made, unless that is all
    solution: ClusterSolution | None = None
    outer: Array = field(default_factory=lambda: np.zeros(3))  # see `Choice`
    faint: float = 0.0
    rung: int = 0  # see `TheoryOptions.at`

    def as_known(self, old: "LocalCluster | None") -> "LocalCluster":
        """The `old` cluster with its solution, if that is this one but for rounding or its rung."""
        if old is None or not np.array_equal(old.members, self.members):
            return self
        is_same = old.rung == self.rung or np.array_equal(old.counts, self.counts)
        return replace(old, rung=self.rung) if is_same and old.is_merged == self.is_merged else self

    def loaded(self, low_level: LowLevel, progress: Progress) -> LoadedCluster:
        return LoadedCluster.of(low_level, self.orbitals, self.fragment, self.domain, progress)


@dataclass(frozen=True)
class Sizes:
    """The fields of a cluster that a nearby geometry keeps, so that its energy makes no step."""

    counts: Array
    members: Array
    is_merged: bool
    rung: int = 0
    domain: Array | None = None


@dataclass(frozen=True)
class Guide:
    """What a nearby calculation has handed on."""

    threshold: float  # that its clusters were chosen by
    sizes: dict[int, Sizes]
    terms: dict[str, Any] = field(default_factory=dict)  # by name; see `EnergyTerm.handed_on`
    is_fixed: bool = False  # whether no cluster may outgrow its size, as for a force


@dataclass(frozen=True)
class Pass:
    """The record of the one pass over all clusters. docs/results.md describes the fields."""

    energy: float
    energies: dict[str, float]
    error_estimate: float
    solver_tolerance: float
    gap: float | None
    correlation: dict[str, Any]  # the further keys of the results
    warnings: list[str]
    timings: dict[str, float]
    rank_seconds: list[float]
    impurities: list[ImpurityTime]


@dataclass(frozen=True)
class LocalState:
    mean_field: MeanField
    guide: Guide | None = None  # until the clusters are chosen
    clusters: dict[int, LocalCluster] = field(default_factory=dict)  # each under a member's index
    terms: dict[str, Any] = field(default_factory=dict)  # each `EnergyTerm`'s state, by its name
    iterations: tuple[Pass, ...] = ()  # the one, once all is solved

    @property
    def has_domains(self) -> bool:
        return any(each.domain is not None for each in self.clusters.values())

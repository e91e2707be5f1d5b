"""The high-level half of an iteration: from the low-level density to the correlated state."""

import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field

from dmet_mpi.common import Array
from dmet_mpi.dmet.baths.base import EmbeddingBasis
from dmet_mpi.dmet.partition import ClusterDensity, HighLevel
from dmet_mpi.dmet.pool import ImpurityPool
from dmet_mpi.dmet.state import Iteration, State
from dmet_mpi.embedding.fragmentation import Fragmentation
from dmet_mpi.embedding.impurity import Embedded
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.parallel.ledger import Ledger


class Stopwatch:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.laps: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, name: str) -> None:
        self._ledger.close(name)
        now = time.perf_counter()
        self.laps[name], self._last = self.laps.get(name, 0.0) + now - self._last, now


@dataclass(frozen=True)
class Correlated:
    """What the clusters of one iteration have given."""

    state: State  # with the `search` that the next iteration starts from
    high_level: HighLevel
    warnings: list[str]
    chemical_potentials: list[float] = field(default_factory=list)
    rounds: int = 1
    clusters: Sequence[ClusterDensity] = ()  # one for each fragment of the first cell


class Clusters(ABC):
    """The clusters of one iteration, as the root sees them."""

    tolerance: float  # of their solves

    @abstractmethod
    def embed(self, state: State) -> dict[int, EmbeddingBasis]:
        """The bases of the low-level state that the ranks hold."""

    @abstractmethod
    def solve(self, state: State) -> Generator[State, None, Correlated]:
        """Yield every state that a checkpoint could hold on the way."""

    @abstractmethod
    def checked(self, record: Iteration, state: State, watch: Stopwatch) -> Iteration:
        """The record with the warnings and the error estimate that only a result needs."""


class Route(ABC):
    """How the clusters are chosen and solved, and how their energies add up."""

    energy: str  # the name of the energy that is the result
    has_rdms = True  # whether there is a correlated 1-RDM, and the observables that go with it
    saves_every_step = False  # whether each state that is yielded is worth a checkpoint

    @abstractmethod
    def clusters(self, fragmentation: Fragmentation, pool: ImpurityPool, slack: float) -> Clusters:
        """`slack` is a factor on the tolerances, for an iteration that is far from the end."""

    @abstractmethod
    def hamiltonians(
        self, fragmentation: Fragmentation, pool: ImpurityPool, state: State, low_level: LowLevel
    ) -> Iterator[tuple[int, Embedded, Array]]:
        """The root builds each solved cluster again: its index, its Hamiltonian, and the one-body
        matrix that it was solved with."""

    def one_body_terms(self, fock: Array, potential: Array) -> list[Array]:
        """What the ranks need of the update's f and u, as the further fields of `LowLevel`."""
        return []

    def continuation(self, state: State) -> dict[int, EmbeddingBasis]:
        """What the next point of a scan takes over of this one's bases."""
        return {}

    def warnings(self, state: State, is_finished: bool) -> list[str]:
        """Warnings on the run as a whole."""
        return []

    def advice(self, fragmentation: Fragmentation) -> list[str]:
        """Inputs to try in place of a run that has stalled."""
        return []

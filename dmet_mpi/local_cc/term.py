"""Something that is added to the result of `dmet.theory`, as an active region is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import NoneType
from typing import Any, Generic, TypeVar

from dmet_mpi.common import Array
from dmet_mpi.embedding.electronic_state import ElectronicState
from dmet_mpi.local_cc.pair_densities import Source
from dmet_mpi.local_cc.pairs import Pairs
from dmet_mpi.local_cc.reference import Reference
from dmet_mpi.local_cc.state import LocalCluster
from dmet_mpi.method.base import ClusterHamiltonian
from dmet_mpi.method.result import Record
from dmet_mpi.report.log import Log

T = TypeVar("T")


class EnergyTerm(ABC, Generic[T]):
    """It is made from the run's `LocalRequirements`. Its state T is a frozen dataclass, which the
    checkpoint holds. It is solved before the clusters, as it is the likelier to fail."""

    name: str  # among the keys of the results
    state_type: type[T]
    initial: T | None = None  # its first state if that needs no pairs, so that a restart may add it
    guide_type: type = NoneType  # of what `handed_on` returns
    sources: Mapping[int, Source] = {}  # the orbitals of whose pairs it needs the natural orbitals
    distinct_parts: Sequence[list[Array]] | None = ()  # see `Requirements`

    @abstractmethod
    def require_room(self) -> None: ...

    @abstractmethod
    def lines(self) -> list[str]: ...

    def check_lines(self) -> list[str]:
        return []

    @abstractmethod
    def first_state(self, reference: Reference, pairs: Pairs, guide: Any) -> T: ...

    def is_current(self, state: T) -> bool:
        """Whether a finished run's state is what the input asks for now."""
        return True

    @abstractmethod
    def solved(self, reference: Reference, state: T, log: Log) -> T:
        """The very `state` if that is solved already."""

    @abstractmethod
    def added_to(self, summary: Record, state: T) -> Record:
        """The keys of the results, with this term's energy, its bar and its warnings among them."""

    def shown_in(
        self, whole: ElectronicState, state: T, clusters: Mapping[int, LocalCluster]
    ) -> ElectronicState:
        return whole

    def sizes(self, state: T) -> dict[int, int]:
        """The number of orbitals in each of its jobs."""
        return {}

    def handed_on(self, state: T) -> Any:
        return None

    def hamiltonians(self, reference: Reference, state: T) -> Iterator[ClusterHamiltonian]:
        yield from ()

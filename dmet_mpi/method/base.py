"""The two things that a method provides: what it will need, and the way to its result.

`driver/` calls these, and never asks which method it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from dmet_mpi.checkpoint.container import Reader
from dmet_mpi.common import Array
from dmet_mpi.embedding.electronic_state import ElectronicState
from dmet_mpi.embedding.held import Held
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.input.calculation import Rungs
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.method.result import Record
from dmet_mpi.method.setup import Setup
from dmet_mpi.parallel.executor import Executor
from dmet_mpi.parallel.machine import Place
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.parallel.worker import Worker
from dmet_mpi.report.log import Log
from dmet_mpi.solvers import Impurity, SolverOptions

S = TypeVar("S")  # a method's state: a frozen dataclass with `mean_field` and `iterations`

# The name of a cluster's files, its Hamiltonian, and the energy of all else.
ClusterHamiltonian = tuple[str, Impurity, float]


@dataclass(frozen=True)
class Ranks:
    """What the root has to work with."""

    executor: Executor[Worker]
    threads: Threads
    places: Sequence[Place]
    log: Log


@dataclass(frozen=True)
class Neighbour:
    """A finished calculation that a nearby one starts from, in a scan or for a force."""

    makeup: tuple[object, ...]  # see `Setup.makeup`
    mean_field: MeanField
    handed_on: Any  # by its method
    label: str = ""
    is_displaced: bool = False  # whether it serves a force, and so must be followed closely
    is_followed: bool = False  # whether its solution is wanted, whatever the mean field here is


class Requirements(ABC):
    """What a calculation will need, worked out before any of it is done. All sizes are in bytes."""

    setup: Setup
    solver_options: SolverOptions
    memory: float  # of the root, and so at most of any rank
    # The sets of local orbitals that are treated alike, for each way of treating one. A symmetry
    # keeps the energy only if it maps each list onto itself. None if no such lists can tell.
    distinct_parts: list[list[Array]] | None
    mean_field_tolerance = 0.0  # see `MeanFieldOptions`

    @abstractmethod
    def require_suitable(self) -> None:
        """Refuse what the chosen parts cannot do."""

    @abstractmethod
    def arrange_integrals(self) -> None:
        """Tell the Hamiltonian how much of its integrals these ranks can keep in memory."""

    @abstractmethod
    def require_room(self) -> None:
        """Refuse what these ranks have no memory for. This changes nothing."""

    @abstractmethod
    def lines(self) -> list[str]:
        """For the head of the log."""

    @abstractmethod
    def check_lines(self) -> list[str]:
        """What `--check` says besides."""


class Method(ABC, Generic[S]):
    """The way from a mean field to a result. It runs on the root, and keeps nothing that a restart
    needs: that is all in its states, and in what the ranks hold."""

    held: type[Held]
    save_interval: float  # the seconds after which a state that is yielded is worth a checkpoint
    ranks_hold_state: bool  # otherwise the root can save alone, while the others work on
    uses_mean_field_integrals: bool  # after the mean field

    @abstractmethod
    def __init__(self, needs: Any, ranks: Ranks, mean_field: MeanField) -> None:
        """`needs` are this method's own `Requirements`."""

    @abstractmethod
    def first_state(self, neighbour: Neighbour | None) -> tuple[S, bool]:
        """The state to begin with, and whether it has taken anything from the neighbour."""

    @abstractmethod
    def restored(self, stored: dict[str, Any], reader: Reader) -> S:
        """The state of a checkpoint, from its nested arrays. The ranks are given their part."""

    @abstractmethod
    def states(self, state: S, keep: Callable[[S], None]) -> Iterator[S]:
        """Go on to the end, and yield every state on the way that a checkpoint could hold. Those
        that arise while the ranks are at work cannot be yielded, and are given to `keep`."""

    @abstractmethod
    def status(self, state: S) -> str:
        """That of docs/results.md: running, converged or not converged."""

    @abstractmethod
    def record(self, state: S, status: str) -> Record:
        """This method's keys of the results."""

    @abstractmethod
    def electronic_state(self, state: S) -> ElectronicState:
        """What the properties are worked out from."""

    @abstractmethod
    def handed_on(self, state: S) -> Any:
        """What a nearby calculation can take over from this converged one."""

    @abstractmethod
    def low_level(self, state: S) -> LowLevel:
        """That of the state's D."""

    @abstractmethod
    def hamiltonians(self, state: S, low_level: LowLevel) -> Iterator[ClusterHamiltonian]:
        """The root builds each solved cluster again."""

    def tightened(self, state: S, rungs: Rungs, neighbour: Neighbour | None) -> S:
        """The state to go on from, if `dmet.target` wants some fragments solved more closely."""
        return state

    def opening_lines(self, state: S) -> list[str]:
        """What the log says after the mean field."""
        return []

    def iteration_lines(self, records: Sequence[Record]) -> list[str]:
        return []

    def revision_lines(self, record: Record) -> list[str]:
        """What the log says when the record of the last iteration has changed."""
        return []

    @abstractmethod
    def summary_lines(self, record: Record) -> list[str]: ...

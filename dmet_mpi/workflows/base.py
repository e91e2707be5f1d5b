"""A workflow names the calculations that it needs (`expand`), and makes one result of theirs
(`combine`). `run_many.py` does all else: folders, restarts, stops, the status, and groups of ranks.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import TYPE_CHECKING

from dmet_mpi.input.calculation import Calculation, Rungs
from dmet_mpi.input.settings.schema import Settings
from dmet_mpi.method.base import Neighbour, Ranks
from dmet_mpi.method.result import Result, empty

if TYPE_CHECKING:
    from dmet_mpi.workflows.site import Site

# The finished calculations of a part, by their folders within its own. Another part of the same
# build can start from them.
Starts = Mapping[PurePath, Neighbour]
HERE = PurePath()


@dataclass(frozen=True)
class Part:
    """One thing that a workflow needs done."""

    name: str  # of its subfolder; one part may have "", and so share the workflow's own folder
    work: "Calculation | Workflow"
    label: str = ""  # how other parts' logs speak of it
    heading: str | None = None  # above its log; by default its folder, and "" for no log at all
    starts: Starts | None = None  # by default, those that the workflow itself was given
    hands_on: bool = True  # whether another calculation may start from it, so that it must be kept
    must_converge: bool = False  # whether the workflow fails at once if it does not
    may_start_anew: bool = False  # whether a checkpoint of other settings is passed over
    # With these the part goes on from its checkpoints, even if it was done with others.
    rungs: Rungs | None = None


@dataclass(frozen=True)
class Outcome:
    result: Result
    starts: Starts = field(default_factory=dict)


Done = Mapping[str, Outcome]  # of the parts that have ended, by their names and in their order


class Workflow(ABC):
    """It is made on the root, and is pickled if a group of ranks is to run it."""

    settings: Settings  # those that its results show
    is_chain = False  # whether each part starts from the last that converged, and so waits for it
    survives_failure = False  # whether a part that fails is a result, and the others go on
    needs_root = False  # whether it derives calculations as it goes, which no group of ranks can

    def prepare(self, site: "Site") -> None:  # noqa: B027
        """Work that the ranks must do before its parts can begin."""

    @abstractmethod
    def expand(self, done: Done) -> Sequence[Part]:
        """The parts that are known so far. It is asked again once they are all done, until it adds
        no more. Those that it gives for an empty `done` are checked before any work begins."""

    @abstractmethod
    def combine(self, done: Done) -> Result:
        """The result, once all parts are done."""

    def analysed(self, result: Result, done: Done, ranks: Ranks) -> Result:
        """The combined result, with whatever more the ranks work out from the parts."""
        return result

    def unfinished(self, done: Done, status: str) -> Result:
        """What the results say until then. The status is running, stopped or failed."""
        return (done[""].result if "" in done else empty(status)).with_keys(status=status)

    def check_lines(self) -> list[str]:
        """What the log and `--check` say of it beforehand."""
        return []

    def progress_lines(self, done: Done) -> list[str]:
        """What the log says after each part."""
        return []

    def summary_lines(self, result: Result) -> list[str]:
        """What it says at the end."""
        return []


def calculations(
    work: Calculation | Workflow, place: PurePath = HERE
) -> Iterator[tuple[PurePath, Calculation]]:
    """All that are known beforehand, each with its folder within that of `work`."""
    if isinstance(work, Calculation):
        yield place, work
        return
    for part in work.expand({}):
        yield from calculations(part.work, place / part.name)


def with_warnings_of(result: Result, others: Mapping[str, Result]) -> Result:
    """With the warnings that only the `others` have, each under the name of its part."""
    more = [
        f"{name}: {warning}"
        for name, each in others.items()
        for warning in each.warnings
        if warning not in result.warnings
    ]
    return result.with_keys(warnings=result.warnings + more)

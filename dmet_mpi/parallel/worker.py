"""One rank, and the tasks that the root can call on it whatever is being computed."""

import time
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from dmet_mpi.common import Progress, silent
from dmet_mpi.errors import DmetError, SolverError, unexpected
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.parallel.executor import WORLD, Executor, Task, task
from dmet_mpi.parallel.group import Cancelled
from dmet_mpi.parallel.machine import Place, this_place
from dmet_mpi.parallel.threads import Threads


class Resident:
    """What a calculation keeps on a rank between its jobs. Each job is called with it."""

    team: Team = ALONE  # the ranks that share the present job
    progress: Progress = staticmethod(silent)

    def name_of(self, index: int) -> str:
        """Of a job, for messages."""
        return f"job {index}"

    def serve(self, progress: Progress) -> None:
        """Answer the other ranks' requests for what only this one holds, until none is left."""


class Worker:
    def __init__(self, executor: "Executor[Worker]", threads: Threads, own: Any = None) -> None:
        """`own` is what the caller gave on this very rank, and so need not be picklable."""
        self.executor, self.threads, self.own = executor, threads, own
        self.resident: Any = Resident()
        self._threads_together = self._threads_alone = 1

    def place(self) -> Place:
        return this_place(tuple(self.threads.user_settings.items()))

    def load_module(self, name: str) -> None:
        import_module(name)

    def close(self) -> None:
        self.resident = Resident()

    @property
    def world(self) -> Team:
        """All ranks, for the tasks that are called in that group."""
        if world := self.executor.groups.get(WORLD):
            world.call_others = self._summon
        return world or ALONE

    def set_threads(self, together: int, alone: int) -> None:
        """For work on the integrals, which all ranks share, and for the time between tasks."""
        self._threads_together, self._threads_alone = together, alone
        self.threads.use(alone)

    def join(self, labels: Sequence[int]) -> None:
        """Share jobs with the ranks that have the same label."""
        self.resident.team = self.executor.join(labels[self.executor.rank])

    def apply(self, each: Task[Any, Any]) -> Any:
        """Run a task on the resident that is no job, and so is neither timed nor interrupted."""
        return each(self.resident)

    def together(self, work: Callable[[], Any]) -> Any:
        """Do `work` with the threads that a rank has while all ranks are busy."""
        self.threads.use(self._threads_together)
        result = work()
        self.threads.use(self._threads_alone)
        return result

    def serve(self, first: Callable[[], Any] = lambda: None) -> Any:
        """Do `first`, and then serve the other ranks for as long as they need it."""
        return self.together(lambda: (first(), self.resident.serve(self.executor.progress))[0])

    def _summon(self, work: Callable[[], Any]) -> Any:
        tasks = dict.fromkeys(range(self.executor.size), task(Worker.serve))
        return self.executor.call(tasks | {0: task(Worker.serve, work)}, group=WORLD)[0]

    def job(
        self, index: int, each: Task[Any, Any], threads: Sequence[int], is_shared: bool
    ) -> tuple[int, int, Any, float] | None:
        """Run one task of a queue. Its first rank returns the index, that rank, the result and the
        seconds. `threads` are those of every rank."""
        team, rank = self.resident.team, self.executor.rank
        self.resident.team = team if is_shared else ALONE
        try:
            found = self.work({index: each}, threads[rank])
        finally:
            self.resident.team = team
        return (index, rank, *found[index]) if found else None

    def work(
        self, batch: Mapping[int, Task[Any, Any]], threads: int | None
    ) -> dict[int, tuple[Any, float]]:
        """Run some jobs, and return the results with their seconds. Without a number of `threads`,
        the jobs need to be served, and all ranks take part."""

        def run() -> dict[int, tuple[Any, float]]:
            results = {}
            for index, each in batch.items():
                start = time.perf_counter()
                results[index] = self._run(index, each), time.perf_counter() - start
            return results

        if threads is None:
            return dict(self.serve(run))
        self.threads.use(threads)
        results = run()
        self.threads.use(self._threads_alone)
        return {} if self.resident.team.rank else results

    def _run(self, index: int, each: Task[Any, Any]) -> Any:
        def progress(text: str) -> None:
            try:
                self.executor.progress(f"{name}: {text}")
            except DmetError as error:
                interruptions.append(error)
                raise

        name = self.resident.name_of(index)
        interruptions: list[BaseException] = []  # these are not this job's fault
        self.resident.progress = progress
        try:
            progress("starting")
            result = each(self.resident)
        except Cancelled:
            raise
        except Exception as error:
            if interruptions:
                raise interruptions[0] from None
            where = f"{name} (rank {self.executor.rank})"
            if isinstance(error, DmetError):
                raise SolverError(f"{where}: {error}") from error
            raise unexpected(error, where) from error
        if interruptions:  # which the task took for its solver's failure
            raise interruptions[0]
        return result


def call_helpers(
    executor: Executor[Worker], work: Callable[..., Any], arguments: tuple[Any, ...]
) -> Any:
    """See `numerics.dense.Helpers`. Within a task, the root is on its own."""
    if executor.size == 1 or executor.is_at_work:
        return work(ALONE, *arguments)
    tasks = dict.fromkeys(range(executor.size), task(_help, None))
    return executor.call(tasks | {0: task(_help, (work, arguments))}, False, WORLD)[0]


def _help(worker: Worker, given: tuple[Callable[..., Any], tuple[Any, ...]] | None) -> Any:
    given = worker.world.shared(given, 0)
    assert given is not None
    found = worker.together(lambda: given[0](worker.world, *given[1]))
    return None if worker.world.rank else found

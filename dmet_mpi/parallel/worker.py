"""What one rank holds, and the tasks that the root can call on it."""

import time
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from dmet_mpi import scratch
from dmet_mpi.active.region import ACTIVE
from dmet_mpi.common import Array
from dmet_mpi.dmet.solved import Solved
from dmet_mpi.dmet.store import ImpurityStore
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.errors import DmetError, InputError, SolverError, unexpected
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.numerics.team import ALONE, Team
from dmet_mpi.parallel.executor import WORLD, Executor, Task, task
from dmet_mpi.parallel.group import Cancelled
from dmet_mpi.parallel.machine import Place, this_place
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.solvers import SolverChoice, SolverOptions, solver_class
from dmet_mpi.systems.base import Hamiltonian


class Worker:
    hamiltonian: Hamiltonian
    mean_field: MeanField
    store: ImpurityStore

    def __init__(
        self, executor: "Executor[Worker]", threads: Threads, own: Sequence[SolverChoice] | None
    ) -> None:
        """`own` are the solvers that the caller gave on this rank: they need not be picklable."""
        self.executor, self.threads, self.own_solvers = executor, threads, own
        self._threads_together = self._threads_alone = 1

    def place(self) -> Place:
        return this_place(tuple(self.threads.user_settings.items()))

    def load_module(self, name: str) -> None:
        import_module(name)

    def open(
        self, hamiltonian: Hamiltonian, names: Sequence[str], n: int, options: SolverOptions
    ) -> None:
        """Begin a calculation of `n` fragments, with these solvers or else with the caller's."""
        if not (solvers := names or self.own_solvers):
            raise InputError(f"solver: rank {self.executor.rank} must be given the root's solver")
        scratch.use(options.scratch)
        self.hamiltonian = hamiltonian
        self.executor.disband()
        self.store = ImpurityStore([solvers[i % len(solvers)] for i in range(n)], options)
        for choice in set(solvers):
            solver_class(choice)  # loads its libraries, so that their threads can be set
        self.threads.use(1)
        self._share_integrals()

    def close(self) -> None:
        for name in ("hamiltonian", "mean_field", "store"):
            vars(self).pop(name, None)

    @property
    def world(self) -> Team:
        """All ranks, for the tasks that are called in that group."""
        return self.executor.groups.get(WORLD, ALONE)

    def begin_correlation(self, in_domains: bool) -> None:
        self.hamiltonian.begin_correlation()
        if not in_domains:
            self._share_integrals()
        self.world.free_unused()

    def unite_integrals(self) -> None:
        self.threads.use(self._threads_together)
        self.hamiltonian.two_body.unite(self.executor.progress)
        self.threads.use(self._threads_alone)

    def _share_integrals(self) -> None:
        if (world := self.executor.groups.get(WORLD)) and self.hamiltonian.two_body.is_sliced:
            world.call_others = self._summon
            self.hamiltonian.two_body.share(world)

    def set_threads(self, together: int, alone: int) -> None:
        """For work on the integrals, which all ranks share, and for the time between tasks."""
        self._threads_together, self._threads_alone = together, alone
        self.threads.use(alone)

    def join(self, labels: Sequence[int]) -> None:
        """Share an impurity with the ranks that have the same label."""
        self.store.team = self.executor.join(labels[self.executor.rank])

    def serve(self, first: Callable[[], Any] | None = None) -> Any:
        """Do `first`, and then help the other ranks to the integrals that they still need."""
        self.threads.use(self._threads_together)
        result = first() if first else None
        self.hamiltonian.two_body.serve(self.executor.progress)
        self.threads.use(self._threads_alone)
        return result

    def _summon(self, work: Callable[[], Any]) -> Any:
        tasks = dict.fromkeys(range(self.executor.size), task(Worker.serve))
        return self.executor.call(tasks | {0: task(Worker.serve, work)}, group=WORLD)[0]

    def take_low_level(
        self, iteration: int, mean_field: MeanField | None, matrices: Sequence[Array] | None
    ) -> None:
        """Only the root is given them, and the mean field only if it is a new one."""
        mean_field, matrices = self.world.shared((mean_field, matrices), 0)
        self.mean_field = mean_field or self.mean_field
        assert matrices is not None
        self.store.low_level = LowLevel(self.hamiltonian, self.mean_field, iteration, *matrices)

    def job(
        self, index: int, each: Task[ImpurityStore, Any], threads: Sequence[int], is_shared: bool
    ) -> tuple[int, int, Any, float] | None:
        """Run one task of a queue. Its first rank returns the index, that rank, the result and the
        seconds. `threads` are those of every rank."""
        team, rank = self.store.team, self.executor.rank
        self.store.team = team if is_shared else ALONE
        try:
            found = self.work({index: each}, threads[rank])
        finally:
            self.store.team = team
        return (index, rank, *found[index]) if found else None

    def work(
        self, batch: Mapping[int, Task[ImpurityStore, Any]], threads: int | None
    ) -> dict[int, tuple[Any, float]]:
        """Run a task for each impurity, and return the results with their seconds. Without a number
        of `threads`, the tasks need the integrals, and all ranks take part."""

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
        return {} if self.store.team.rank else results

    def release(self, index: int) -> list[Solved]:
        """Give an impurity up, returning what its next owner needs."""
        self.store.unload(index)
        return self.store.solved.pop(index, [])

    def adopt(self, index: int, solved: list[Solved]) -> None:
        if solved:
            self.store.solved[index] = solved

    def _run(self, index: int, each: Task[ImpurityStore, Any]) -> Any:
        def progress(text: str) -> None:
            try:
                self.executor.progress(f"{name}: {text}")
            except DmetError as error:
                interruptions.append(error)
                raise

        name = "the active region" if index == ACTIVE else f"fragment {index}"
        interruptions: list[BaseException] = []  # these are not this fragment's fault
        self.store.progress = progress
        try:
            progress(each.function.__name__)
            result = each(self.store)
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

"""What every rank does when the root orders it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dmet_mpi.common import Array
from dmet_mpi.embedding.host import Host, Solved
from dmet_mpi.errors import DmetError, InputError, SolverError, unexpected
from dmet_mpi.parallel.machine import Place, this_place
from dmet_mpi.parallel.team import Team
from dmet_mpi.parallel.threads import Threads
from dmet_mpi.solvers import solver_class
from dmet_mpi.storage import schema
from dmet_mpi.storage.container import Catalogue, describe, write_together


class Service:
    host: Host

    def __init__(self, team: Team, threads: Threads, own_solvers: Sequence[Any] | None) -> None:
        """`own_solvers` are those that the caller gave on this rank: they need not be picklable."""
        self.team, self.threads, self.own_solvers = team, threads, own_solvers

    def place(self) -> Place:
        return this_place()

    def sees(self, path: Path) -> bool:
        return path.exists()

    def open(self, host: Host) -> None:
        """Begin a calculation, with a `host` that owns no impurity. None stands for own solvers."""
        if None in host.solvers:
            if not (own := self.own_solvers):
                raise InputError(f"solver: rank {self.team.rank} must be given the root's solver")
            host = replace(host, solvers=[own[i % len(own)] for i in range(len(host.solvers))])
        self.host = host
        for choice in set(host.solvers):
            solver_class(choice)  # loads its libraries, so that their threads can be set
        self.threads.use(1)

    def integral_share(self) -> Array | None:
        return self.host.system.integral_share(self.team.rank, self.team.size, self.team.progress)

    def take_integrals(self, shares: Sequence[Array]) -> None:
        self.host.system.take_integrals(shares)

    def work(
        self, method: str, batch: Mapping[int, tuple[Any, ...]], threads: int, threads_after: int
    ) -> dict[int, tuple[Any, float]]:
        """Call a method of the host for each impurity. Returns the results with their seconds."""
        self.threads.use(threads)
        results = {}
        for index, arguments in batch.items():
            start = time.perf_counter()
            results[index] = self._one(method, index, arguments), time.perf_counter() - start
        self.threads.use(threads_after)
        return results

    def release(self, index: int) -> list[Solved]:
        """Give an impurity up, returning what its next owner needs."""
        self.host.loaded.pop(index, None)
        return self.host.solved.pop(index, [])

    def adopt(self, index: int, solved: list[Solved]) -> None:
        if solved:
            self.host.solved[index] = solved

    def checkpoint_arrays(self) -> dict[str, Array]:
        return schema.impurity_arrays(self.host.solved)

    def checkpoint_catalogue(self) -> Catalogue:
        return describe(self.checkpoint_arrays())

    def write_checkpoint(
        self, path: Path, catalogue: Catalogue, root_arrays: dict[str, Array]
    ) -> None:
        write_together(path, self.team.comm, catalogue, self.checkpoint_arrays() | root_arrays)

    def _one(self, method: str, index: int, arguments: tuple[Any, ...]) -> Any:
        def progress(text: str) -> None:
            try:
                self.team.progress(f"fragment {index}: {text}")
            except DmetError as error:
                interruptions.append(error)
                raise

        interruptions: list[BaseException] = []  # these are not this fragment's fault
        try:
            progress(method)
            return getattr(self.host, method)(index, *arguments, progress)
        except Exception as error:
            if interruptions:
                raise interruptions[0] from None
            where = f"fragment {index} (rank {self.team.rank})"
            if isinstance(error, DmetError):
                raise SolverError(f"{where}: {error}") from error
            raise unexpected(error, where) from error

"""What every rank holds of a calculation, whatever its method, and the tasks that hand it over."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dmet_mpi import scratch
from dmet_mpi.common import Array, Progress, Saved
from dmet_mpi.embedding.low_level import LowLevel
from dmet_mpi.errors import InputError
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.parallel.crew import Crew
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.worker import Resident, Worker
from dmet_mpi.solvers import SolverChoice, SolverOptions, solver_class
from dmet_mpi.systems.base import Hamiltonian


@dataclass
class Held(Resident):
    hamiltonian: Hamiltonian
    solvers: Sequence[SolverChoice]  # for each fragment
    options: SolverOptions
    low_level: LowLevel = field(init=False)

    def name_of(self, index: int) -> str:
        return f"fragment {index}"

    def serve(self, progress: Progress) -> None:
        self.hamiltonian.two_body.serve(progress)

    def saved(self, rank: int) -> Saved:
        """The arrays that this rank adds to a checkpoint."""
        return {}


def open_calculation(
    worker: Worker,
    kind: type[Held],
    hamiltonian: Hamiltonian,
    names: Sequence[str],
    n_fragments: int,
    options: SolverOptions,
) -> None:
    """Begin a calculation with the solvers of these `names`, or else with the caller's own."""
    if not (solvers := names or worker.own):
        raise InputError(f"solver: rank {worker.executor.rank} must be given the root's solver")
    scratch.use(options.scratch)
    worker.executor.disband()
    each = [solvers[index % len(solvers)] for index in range(n_fragments)]
    worker.resident = kind(hamiltonian, each, options)
    for choice in set(solvers):
        solver_class(choice)  # loads its libraries, so that their threads can be set
    worker.threads.use(1)
    share_integrals(worker)


def share_integrals(worker: Worker) -> None:
    two_body = worker.resident.hamiltonian.two_body
    if worker.world.size > 1 and two_body.is_sliced:
        two_body.share(worker.world)


def share_low_level(crew: Crew, low_level: LowLevel, is_first: bool) -> None:
    """Only the first brings the mean field. The ranks of a node keep one copy of large matrices."""
    mean_field = low_level.mean_field if is_first else None
    matrices = low_level.density, low_level.fock, low_level.model
    own = task(_take_low_level, low_level.iteration, mean_field, matrices)
    crew.call_world(task(_take_low_level, low_level.iteration, None, None), own)


def _take_low_level(
    worker: Worker,
    iteration: int,
    mean_field: MeanField | None,
    matrices: tuple[Array, Array, Array | None] | None,
) -> None:
    held, (mean_field, matrices) = worker.resident, worker.world.shared((mean_field, matrices), 0)
    assert matrices is not None
    mean_field = mean_field or held.low_level.mean_field
    held.low_level = LowLevel(held.hamiltonian, mean_field, iteration, *matrices)

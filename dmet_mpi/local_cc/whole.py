"""The whole molecule in the form of a cluster, for the cheap theories that correct the clusters."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from dmet_mpi.errors import InputError
from dmet_mpi.local_cc.reference import Reference
from dmet_mpi.local_cc.requirements import LocalRequirements
from dmet_mpi.local_cc.tasks import ClusterStore
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.jobs import Job, run_jobs
from dmet_mpi.solvers.factorized.problem import Channel

R = TypeVar("R")

PIECE = 4e8  # bytes of factors that are transformed at a time


def on_whole(
    reference: Reference,
    index: int,
    ranks: int,
    work: Callable[[ClusterStore, list[Channel]], R],
) -> R:
    """Run a job on a team of up to so many ranks, whose members all get the whole molecule."""
    own = task(_shared, work, _channels(reference))
    job = Job(task(_shared, work, None), 1.0, ranks, at_first=lambda: own)
    return run_jobs(reference.crew, {index: job})[index]


def require_room_for_whole(
    needs: LocalRequirements, key: str, work: float = 0.0, root_work: float = 0.0
) -> float:
    """If each rank needs so many bytes for its `work` besides, and the root so many more.
    Returns the bytes that are left."""
    size, ranks = needs.whole, len(needs.setup.places)
    naux, n = needs.hamiltonian.correlation_two_body.n_auxiliary, needs.hamiltonian.norb
    row = needs.options.dtype.itemsize * size.nspin * naux
    work += 3 * row * size.occupied * size.virtual
    common = needs.part_of(row * n**2) * (ranks > 1)
    root_work += work + row * n**2 + 3 * min(PIECE, 8.0 * naux * n**2)
    budget = needs.budget_for(work + common, ranks, root_work)
    if budget.room < 0:
        raise InputError(
            f"{key}: needs the fitted integrals of all {n} orbitals, and with them {budget}. Use a "
            "smaller basis or fewer ranks a node; or set solver.max_memory_gb if there is more."
        )
    return budget.room


def _shared(
    store: ClusterStore,
    work: Callable[[ClusterStore, list[Channel]], R],
    channels: list[Channel] | None,
) -> R:
    channels = store.team.shared(channels, 0)
    assert channels is not None
    return work(store, channels)


def _channels(reference: Reference) -> list[Channel]:
    """In the canonical orbitals."""
    low_level, canonical, options = reference.low_level, reference.canonical, reference.options
    two_body, channels = low_level.hamiltonian.two_body, []
    for spin, orbitals in enumerate(canonical.orbitals()):
        o, v, factors = canonical.occupied[spin], canonical.virtual[spin], np.zeros(0)
        transform = partial(two_body.three_index, low_level.mean_field, spin)
        n = orbitals.shape[1]
        step = int(PIECE / 8 / two_body.n_auxiliary / n) + 1
        for start in range(0, n, step):
            some, end = slice(start, start + step), min(start + step, n)
            piece = transform(
                (orbitals[:, some], orbitals[:, :end]), reference.crew.executor.progress
            ).reshape(-1, end - start, end)
            factors = factors if start else np.empty((len(piece), n, n), options.dtype)
            factors[:, some, :end], factors[:, :end, some] = piece, piece.mT
        coupling = o.orbitals.T @ low_level.fock[spin] @ v.orbitals
        coupling = coupling.astype(options.dtype) if options.has_singles else None
        channels.append(Channel(o.mo_energy, v.mo_energy, factors, None, coupling))
    return channels

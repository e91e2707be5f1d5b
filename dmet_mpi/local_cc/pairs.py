"""The models of all pairs: each gives their MP2 energy, and the clusters of some sources.

A model is a function from the reference and the sources to `Pairs`. The source of a fragment has
that fragment's index, and any other has a negative one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dmet_mpi.common import Array
from dmet_mpi.local_cc.local_pairs import FragmentPairs, LocalPairs
from dmet_mpi.local_cc.options import TheoryOptions
from dmet_mpi.local_cc.pair_densities import Canonical, Source, WholeMp2
from dmet_mpi.local_cc.reference import Reference
from dmet_mpi.local_cc.tasks import ClusterStore
from dmet_mpi.local_cc.weak_pairs import Choice, choices
from dmet_mpi.parallel.executor import task
from dmet_mpi.parallel.jobs import Job, run_jobs
from dmet_mpi.parallel.worker import Worker

# The error of a fragment's share: over the part that its domain misses, and over the share itself
# times the threshold.
OF_MISSED, OF_THRESHOLD = 0.1, 0.1


@dataclass(frozen=True)
class Share:
    """Some fragments' part of all pairs; see the same fields of `LocalCluster`."""

    mp2: float | None
    doubt: float = 0.0


@dataclass(frozen=True)
class Pairs:
    choices: dict[int, Choice]  # of each source
    share: Callable[[Array], Share]  # of some fragments together
    has_domains: bool = False  # whether the clusters' integrals are to be local too


PairModel = Callable[[Reference, Mapping[int, Source]], Pairs]


def no_pairs(reference: Reference, sources: Mapping[int, Source]) -> Pairs:
    return Pairs({}, lambda _: Share(0.0))


def whole_pairs(reference: Reference, sources: Mapping[int, Source]) -> Pairs:
    """The MP2 of the whole system, which all ranks share."""
    crew, canonical, low_level = reference.crew, reference.canonical, reference.low_level
    mp2 = WholeMp2.of(low_level, canonical, reference.options, crew.executor.progress)
    others, own = (task(_whole_mp2, each, sources, reference.options) for each in (None, mp2))
    job = Job(others, cost=1.0, useful_ranks=crew.executor.size, at_first=lambda: own)
    energies, found = run_jobs(crew, {0: job})[0]

    def share(members: Array) -> Share:
        local = np.concatenate([reference.fragmentation.fragments[each] for each in members])
        return Share(float(sum(map(np.vdot, canonical.projectors(local), energies))))

    return Pairs(found, share)


def domain_pairs(reference: Reference, sources: Mapping[int, Source]) -> Pairs:
    """All ranks compress the factors, and each source's pairs then go to a rank of their own."""
    crew, options, fragmentation = reference.crew, reference.options, reference.fragmentation
    tightest = options.at(max(each.rung for each in sources.values()))
    crew.call_world(
        task(_open_pairs, None, tightest), task(_open_pairs, reference.canonical, tightest)
    )
    jobs = {
        index: Job(task(_of_source, each, options), cost=float(len(each.orbitals)))
        for index, each in sources.items()
    }
    found, shares = run_jobs(crew, jobs), np.zeros((len(fragmentation.fragments), 2))
    crew.call_world(task(_close_pairs))
    for index, images in fragmentation.classes(fragmentation.mean_field.density).items():
        if own := found.get(index):
            least = OF_THRESHOLD * options.at(sources[index].rung).threshold * abs(own.energy)
            doubt = OF_MISSED * abs(own.missed) + least
            shares[[image.fragment for image in images]] = own.energy, doubt
    choices = {index: each.choice for index, each in found.items()}
    return Pairs(choices, lambda members: Share(*shares[members].sum(axis=0).tolist()), True)


def _whole_mp2(
    store: ClusterStore, mp2: WholeMp2 | None, sources: Mapping[int, Source], options: TheoryOptions
) -> tuple[list[Array], dict[int, Choice]]:
    """The first member of the team is given `mp2`."""
    shared = store.team.shared(mp2, 0)
    assert shared is not None
    return choices(shared, sources, options, store.progress, store.team)


def _open_pairs(worker: Worker, canonical: Canonical | None, options: TheoryOptions) -> None:
    """The root is given the `canonical` orbitals."""
    store, progress = worker.resident, worker.executor.progress
    shared = worker.world.shared(canonical, 0)
    assert shared is not None
    store.pairs = worker.together(lambda: LocalPairs.of(store.low_level, shared, options, progress))


def _of_source(store: ClusterStore, source: Source, options: TheoryOptions) -> FragmentPairs:
    assert store.pairs is not None
    return store.pairs.of_source(source, options, store.progress)


def _close_pairs(worker: Worker) -> None:
    worker.resident.pairs = None
    worker.world.free_unused()

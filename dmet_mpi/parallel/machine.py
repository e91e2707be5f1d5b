"""The cores and the memory that a rank may use."""

import math
import os
import resource
import socket
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dmet_mpi.parallel.windows import free_for_windows

CORES = ("SLURM_CPUS_ON_NODE", "PBS_NUM_PPN")  # a batch job's share of a node
LATER_RESERVED = 3e8  # addresses for the libraries that a run has yet to load, and their buffers


@dataclass(frozen=True)
class Place:
    """Where a rank runs."""

    node: str
    cores: frozenset[int]  # that its binding allows
    core_limit: int  # of the whole node, by the container or the batch job
    memory: float  # of the whole node, likewise; in bytes
    process_limit: float = math.inf  # the resident bytes that ulimit leaves this rank
    thread_settings: tuple[tuple[str, str], ...] = ()  # the variables that its user has set
    shared_memory: float = math.inf  # the free bytes for MPI's windows

    def with_size(self, cores: int | None, memory: float | None) -> "Place":
        """A place on a node with so many cores and bytes, as far as those are given."""
        place = replace(self, cores=frozenset(range(cores)), core_limit=cores) if cores else self
        return Place(place.node, place.cores, place.core_limit, memory) if memory else place


def this_place(thread_settings: tuple[tuple[str, str], ...] = ()) -> Place:
    count = os.cpu_count() or 1
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(count)
    core_limits = [count, *(n for name in CORES for n in _numbers(os.environ.get(name, "")) if n)]
    core_limits += _pbs_cores()
    memories = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    memories += [n << 20 for n in _numbers(os.environ.get("SLURM_MEM_PER_NODE", "")) if n]
    for folder in _control_groups():
        for name in ("memory.max", "memory.limit_in_bytes"):
            memories += _numbers(_read(folder / name))
        if len(quota := _numbers(_read(folder / "cpu.max"))) == 2:
            core_limits.append(max(quota[0] // quota[1], 1))
    limits = min(core_limits), min(memories), _process_limit()
    return Place(
        socket.gethostname(), frozenset(cores), *limits, thread_settings, free_for_windows()
    )


def _pbs_cores() -> list[int]:
    """PBS lists a node once for each of its ranks, and NCPUS is the threads of one. A job that
    gives neither may have any cores."""
    threads = _numbers(os.environ.get("NCPUS", ""))
    nodes = _read(Path(os.environ.get("PBS_NODEFILE", os.devnull))).split()
    ranks = Counter(node.partition(".")[0] for node in nodes)[
        socket.gethostname().partition(".")[0]
    ]
    return [n * ranks for n in threads if n * ranks]


def _process_limit() -> float:
    """`ulimit -v` and `-d` also count addresses that libraries reserve and never touch."""
    pages, limit = _numbers(_read(Path("/proc/self/statm"))) or [0] * 6, math.inf
    for kind, counted in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            untouched = max(counted - pages[1], 0) * resource.getpagesize()
            limit = min(limit, max(size - untouched - LATER_RESERVED, 0))
    return limit


def core_share(places: Sequence[Place], rank: int, active: Collection[int]) -> int:
    """The threads for `rank` while only the ranks `active` compute, without oversubscription."""
    own = places[rank]
    neighbours = [places[other] for other in active if places[other].node == own.node]
    rivals = sum(not own.cores.isdisjoint(place.cores) for place in neighbours)
    return max(1, min(len(own.cores) // rivals, own.core_limit // len(neighbours)))


def portion(places: Sequence[Place], ranks: range) -> list[Place]:
    """The places of some ranks, with only their share of each node."""
    everyone, own = (Counter(p.node for p in some) for some in (places, (places[r] for r in ranks)))
    return [
        replace(
            place,
            core_limit=own[place.node] * core_share(places, rank, range(len(places))),
            memory=place.memory * own[place.node] / everyone[place.node],
            shared_memory=place.shared_memory * own[place.node] / everyone[place.node],
        )
        for rank, place in zip(ranks, places[ranks.start : ranks.stop], strict=True)
    ]


def _control_groups() -> list[Path]:
    """This process's groups and their parents: of version 2, and of version 1 for the memory."""
    folders = []
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controller, path = line.split(":", 2)
        if controller in ("", "memory"):
            own = Path(path.lstrip("/"))
            folders += [Path("/sys/fs/cgroup", controller, each) for each in (own, *own.parents)]
    return folders


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(text: str) -> list[int]:
    return [int(word) for word in text.split() if word.isdigit()]

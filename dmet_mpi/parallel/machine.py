"""The cores and the memory that a rank may use."""

import os
import socket
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path


@dataclass(frozen=True)
class Place:
    """Where a rank runs."""

    node: str
    cores: frozenset[int]  # that its binding allows
    core_limit: int  # of the whole node, by the container or the batch job
    memory: float  # of the whole node, likewise; in bytes


def this_place() -> Place:
    count = os.cpu_count() or 1
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(count)
    core_limits = [count, *_numbers(os.environ.get("SLURM_CPUS_ON_NODE", ""))]
    memories = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    memories += [n << 20 for n in _numbers(os.environ.get("SLURM_MEM_PER_NODE", "")) if n]
    for folder in _control_groups():
        for name in ("memory.max", "memory.limit_in_bytes"):
            memories += _numbers(_read(folder / name))
        if len(quota := _numbers(_read(folder / "cpu.max"))) == 2:
            core_limits.append(max(quota[0] // quota[1], 1))
    return Place(socket.gethostname(), frozenset(cores), min(core_limits), min(memories))


def core_share(places: Sequence[Place], rank: int, active: Collection[int]) -> int:
    """The threads for `rank` while only the ranks `active` compute, without oversubscription."""
    own = places[rank]
    neighbours = [places[other] for other in active if places[other].node == own.node]
    rivals = sum(not own.cores.isdisjoint(place.cores) for place in neighbours)
    return max(1, min(len(own.cores) // rivals, own.core_limit // len(neighbours)))


def memory_share(places: Sequence[Place], n_active: int) -> float:
    """The least memory that any of the first `n_active` ranks can count on."""
    nodes = Counter(place.node for place in places[:n_active])
    return min(place.memory / nodes[place.node] for place in places[:n_active])


def portion(places: Sequence[Place], ranks: range) -> list[Place]:
    """The places of some ranks, with only their share of each node."""
    everyone, own = (Counter(p.node for p in some) for some in (places, (places[r] for r in ranks)))
    return [
        replace(
            place,
            core_limit=own[place.node] * core_share(places, rank, range(len(places))),
            memory=place.memory * own[place.node] / everyone[place.node],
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

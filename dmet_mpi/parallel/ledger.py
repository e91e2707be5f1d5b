"""Where the ranks' time goes: CPU seconds apart from waiting, and bytes sent, in each phase."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dmet_mpi.common import Array


class Meter:
    """Of this process."""

    def __init__(self) -> None:
        self.sent, self.exchanges, self._idle, self._waits = 0, 0, 0.0, 0

    def reading(self) -> Array:
        """CPU seconds outside of `waiting`, bytes sent, and collective exchanges."""
        return np.array([time.process_time() - self._idle, self.sent, self.exchanges])

    @contextmanager
    def waiting(self) -> Iterator[None]:
        start, self._waits = time.process_time(), self._waits + 1
        try:
            yield
        finally:
            self._waits -= 1
            self._idle += 0 if self._waits else time.process_time() - start


METER = Meter()


@dataclass
class Phase:
    """See `phases` in docs/results.md."""

    seconds: float
    root_alone: float
    slowest: float
    exchanges: float
    cpu_seconds: list[float]
    bytes_sent: list[float]


class Ledger:
    """The root's account. A phase gets its name when it is closed."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._totals: dict[str, Array] = {}
        self._open()

    def add(self, used: Mapping[int, Array]) -> None:
        """What the ranks' meters counted during one call of tasks."""
        for rank, reading in used.items():
            self._ranks[rank] += reading
        self._slowest += max((reading[0] for reading in used.values()), default=0.0)
        self._calls += 1

    def close(self, name: str) -> None:
        root = METER.reading() - self._reading
        alone, self._ranks[0] = root[0] - self._ranks[0, 0], root
        exchanges = self._ranks[:, 2].max() + 2 * self._calls * (self._size > 1)
        numbers = [time.perf_counter() - self._since, alone, self._slowest, exchanges]
        self._totals[name] = self._totals.get(name, 0) + np.append(numbers, self._ranks[:, :2].T)
        self._open()

    def clear(self) -> None:
        """Forget the phases that are closed."""
        self._totals = {}

    def as_json(self) -> dict[str, dict[str, Any]]:
        return {
            name: asdict(Phase(*total[:4].tolist(), *total[4:].reshape(2, -1).round(4).tolist()))
            for name, total in self._totals.items()
        }

    def _open(self) -> None:
        self._since, self._reading = time.perf_counter(), METER.reading()
        self._ranks, self._slowest, self._calls = np.zeros((self._size, 3)), 0.0, 0


class Stopwatch:
    """Closes the ledger's phases, and keeps the wall seconds of those that it has closed."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.laps: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, name: str) -> None:
        self._ledger.close(name)
        now = time.perf_counter()
        self.laps[name], self._last = self.laps.get(name, 0.0) + now - self._last, now

"""The last density of each start of a long mean field, from which a restart goes on."""

import time
from dataclasses import dataclass, field
from itertools import count

from dmet_mpi.common import Array, Cache

PREFIX = "start_"  # of their names in the cache
INTERVAL = 20.0  # seconds; a mean field that ends sooner saves nothing


@dataclass
class SavedSteps:
    """The starts are told apart by their order, which is the same in every run."""

    cache: Cache = field(default_factory=Cache)
    label: str = ""  # of the options that decide what the starts are
    _numbers: "count[int]" = field(default_factory=count)
    _saved: float = field(default_factory=time.monotonic)
    _name: str = ""

    def begin(self, start: Array) -> Array:
        """The density that the next start had come to, or else its own."""
        self._name = f"{PREFIX}{self.label}_{next(self._numbers)}"
        return (self.cache.load(self._name) or {}).get("density", start)

    def keep(self, density: Array) -> None:
        if time.monotonic() - self._saved >= INTERVAL and self.cache.has_room(density.nbytes):
            self.cache.save(self._name, {"density": density})
            self._saved = time.monotonic()

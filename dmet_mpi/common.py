"""Types that every layer shares."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# What a bath or an update keeps from one iteration to the next. A checkpoint holds it as it is.
Saved: TypeAlias = dict[str, Array]

# Every long computation calls this once a step with a few words on where it stands. The call is
# cheap, and may raise `Stopped`: this is how a signal or another rank's failure interrupts work.
Progress: TypeAlias = Callable[[str], None]


def silent(_: str) -> None:
    """The `Progress` that reports nothing and never interrupts."""


def without_cached(owner: Any) -> dict[str, Any]:
    """The attributes to pickle: each rank computes the cached properties that it needs."""
    return {
        name: value
        for name, value in vars(owner).items()
        if not isinstance(getattr(type(owner), name, None), cached_property)
    }


class Cache:
    """Arrays that are costly to compute, kept for a restart. This one keeps nothing."""

    def has(self, name: str) -> bool:
        return False

    def has_room(self, size: float) -> bool:
        return False

    def load(self, name: str) -> Saved | None:
        return None

    def save(self, name: str, arrays: Saved) -> None:
        pass

    def discard(self, prefix: str) -> None:
        """Remove all whose names begin so."""

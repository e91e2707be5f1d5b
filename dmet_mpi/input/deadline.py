"""`--check` answers within seconds, if need be on the first part of a long input."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


class Deadline:
    def __init__(self, seconds: float = float("inf")) -> None:
        """Each part of the input gets so many `seconds`."""
        self._seconds = seconds
        self.cuts: list[str] = []  # what was left unread

    def within(self, items: Iterable[T], what: str) -> Iterator[T]:
        """The first item, and as many more as there is time for."""
        end = time.process_time() + self._seconds
        for count, item in enumerate(items):
            if count and time.process_time() > end:
                self.cuts.append(what.format(f"{count:,}"))
                return
            yield item

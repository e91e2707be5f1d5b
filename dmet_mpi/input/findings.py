"""Collecting faults, so that one reading of an input reports them all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from dmet_mpi.errors import InputError

_LISTED = 8
_QUOTED = 70
_REPORTED = 100


@dataclass
class Findings:
    """The faults and warnings so far."""

    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def collect(self, key: str = "") -> Iterator[None]:
        """Record an `InputError` of the block, under `key`, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.faults += [f"{key}: {fault}" if key else fault for fault in error.faults]

    def raise_faults(self) -> None:
        if self.faults:
            raise InputError(abridged(list(dict.fromkeys(self.faults)), _REPORTED))


def abridged(faults: Sequence[str], most: int = _LISTED) -> list[str]:
    """The first of many faults, and how many are left out."""
    if len(faults) <= most:
        return list(faults)
    return [*faults[:most], f"and {len(faults) - most} more faults"]


def listed(items: Sequence[object]) -> str:
    """The first of many items, for a sentence."""
    text = ", ".join(str(item) for item in items[:_LISTED])
    return text if len(items) <= _LISTED else f"{text} and {len(items) - _LISTED} more"


def quoted(value: object) -> str:
    """A user's value for a message: short, on one line, free of control characters."""
    if isinstance(value, bool):
        return str(value).lower()
    try:
        text = repr(value)
    except ValueError:  # Python does not print integers of thousands of digits
        return "a huge number"
    return text if len(text) <= _QUOTED else f"{text[:_QUOTED]}..."

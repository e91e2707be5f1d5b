"""Collecting faults, so that one reading of an input reports them all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from dmet_mpi.errors import InputError

_ABRIDGED = 8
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


def abridged(faults: Sequence[str], most: int = _ABRIDGED) -> list[str]:
    """The first of many faults, and how many are left out."""
    if len(faults) <= most:
        return list(faults)
    return [*faults[:most], f"and {len(faults) - most} more faults"]

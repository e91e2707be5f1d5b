"""The hash by which a restart recognises its Hamiltonian."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def digest(parts: Iterable[Any]) -> str:
    """A hash of strings and arrays of numbers that ignores the numbers' last bits."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            data = part.encode()
        else:
            # Steps of 1.5e-8, relative for large numbers. The offset keeps zero, and numbers as
            # people type them, away from the edge of a step.
            steps = np.floor(np.arcsinh(np.asarray(part, dtype=float)) * 2**26 + 0.381966)
            data = steps.astype("<i8").tobytes()
        hashed.update(len(data).to_bytes(8, "little") + data)
    return hashed.hexdigest()


def parts_of(value: Any) -> list[Any]:
    """The parts for `digest` of text and numbers in nested lists and dictionaries. Anything else
    raises a `TypeError`."""
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return [len(value), *(part for each in value for part in parts_of(each))]
    if value is None or isinstance(value, str):
        return [repr(value)]
    if (array := np.asarray(value)).dtype.kind not in "biufc":
        raise TypeError(f"a {type(value).__name__} is neither text nor numbers")
    return [array.shape, array.real, array.imag]

"""The hash by which a restart recognises its Hamiltonian."""

import hashlib
from collections.abc import Iterable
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
